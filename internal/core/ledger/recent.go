package ledger

import (
	"encoding/binary"
	"encoding/hex"
	"math"
	"math/rand/v2"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tallygate/tallygate/internal/core/wire"
)

// identityHash stands for an Identity in memory. It is 128 bits wide and its seed
// is secret, so two identities do not share one, by chance or by design.
type identityHash = xxh3.Uint128

var identitySeed = rand.Uint64()

func hashIdentity(id Identity) identityHash {
	account := xxh3.HashString128Seed(id.Account, identitySeed)
	hash := xxh3.HashString128Seed(id.ID, account.Lo)
	hash.Hi ^= account.Hi
	return hash
}

// generationSize bounds recentIDs at about twice this, plus what is not yet stored.
const generationSize = 100_000

// recentIDs remembers the latest entries' ids, and so settles most duplicate
// questions without a lookup.
//
// A UUIDv7 starts with the time it was minted. Every counted id with a time above
// floor is in memory, so such an id that is not in memory is new.
type recentIDs struct {
	young, old generation
	// found has the arrival of each id that the current batch's lookup returned.
	found map[identityHash]int64

	floor uint64
	// newest is the latest time in any counted id, which is the floor after a restart.
	newest uint64
	// An id from a clock far ahead would lift the floor above every honest id. The
	// times of such ids are kept as a range instead, within which all are looked up.
	wildFrom, wildTo uint64
}

type generation struct {
	arrived map[identityHash]int64
	newest  uint64
	// through is the fold's position when the generation was closed.
	through wire.Position
}

// mintedAt returns the Unix milliseconds in a UUIDv7, or 0 for any other id.
func mintedAt(id string) uint64 {
	if len(id) != 36 || id[14] != '7' || id[8] != '-' {
		return 0
	}
	var raw [8]byte
	if _, err := hex.Decode(raw[2:6], []byte(id[:8])); err != nil {
		return 0
	}
	if _, err := hex.Decode(raw[6:], []byte(id[9:13])); err != nil {
		raw[6], raw[7] = 0, 0
	}
	return binary.BigEndian.Uint64(raw[:])
}

// knows reports whether memory alone can tell if the id was counted.
func (r *recentIDs) knows(id string, hash identityHash) bool {
	if at := mintedAt(id); at > r.floor && (at < r.wildFrom || at > r.wildTo) {
		return true
	}
	_, ok := r.inMemory(hash)
	return ok
}

func (r *recentIDs) inMemory(hash identityHash) (int64, bool) {
	if arrived, ok := r.young.arrived[hash]; ok {
		return arrived, true
	}
	arrived, ok := r.old.arrived[hash]
	return arrived, ok
}

// counted reports whether the id was counted within the window before now.
func (r *recentIDs) counted(hash identityHash, now int64, window time.Duration) bool {
	arrived, ok := r.inMemory(hash)
	if !ok {
		arrived, ok = r.found[hash]
	}
	return ok && arrived > now-int64(window)
}

// undoneAt stands for the arrival of an id that was undone. It is before any window.
const undoneAt = math.MinInt64

// undo lets an id be counted again.
func (r *recentIDs) undo(id Identity) {
	if r.young.arrived == nil {
		r.young.arrived = map[identityHash]int64{}
	}
	r.young.arrived[hashIdentity(id)] = undoneAt
}

func (r *recentIDs) undone(hash identityHash) bool {
	arrived, ok := r.inMemory(hash)
	if !ok {
		arrived = r.found[hash]
	}
	return arrived == undoneAt
}

func (r *recentIDs) add(id string, hash identityHash, now int64) {
	if r.young.arrived == nil {
		r.young.arrived = map[identityHash]int64{}
	}
	r.young.arrived[hash] = now
	at := mintedAt(id)
	if at <= uint64(max(now, 0)/1e6)+60_000 {
		r.young.newest, r.newest = max(r.young.newest, at), max(r.newest, at)
		return
	}
	if r.wildTo == 0 {
		r.wildFrom = at
	}
	r.wildFrom, r.wildTo = min(r.wildFrom, at), max(r.wildTo, at)
}

// stored forgets the old generation, if it is all stored and the young one is full.
func (r *recentIDs) stored(through, position wire.Position) {
	if len(r.young.arrived) < generationSize || r.old.arrived != nil && r.old.through > through {
		return
	}
	r.floor = max(r.floor, r.old.newest)
	spare := r.old.arrived
	clear(spare)
	r.young.through = position
	r.old, r.young = r.young, generation{arrived: spare}
}
