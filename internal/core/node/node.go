// Package node is the cache that checks are answered from. For each subject it
// has the fleet's last pushed state, plus what this node has done since.
//
// It has no clock, goroutine or connection: the enforcer gives it those, and
// simulate and the tests drive the same code by hand. Times are Unix nanoseconds.
package node

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/chans"
)

// Sink takes a node's records toward the log. It must keep their order, and not block.
type Sink interface {
	// Append takes all the records or none, and keeps no pointer to them.
	Append(...*wire.Record) error
	// Full reports whether Append would fail.
	Full() bool
	// Hurry says that other nodes need the records so far as soon as can be.
	Hurry()
}

// DefaultMaxShared bounds the addresses, and the origins, that a node counts apart.
const DefaultMaxShared = 250_000

const shardCount = 64

// Node is one process's cache. It is safe for concurrent use.
type Node struct {
	id        uint64
	sink      Sink
	maxShared int
	rules     atomic.Pointer[rules]
	// doubt is nil while the whole cache is trusted.
	doubt atomic.Pointer[doubt]
	// edge is the latest start of a calendar window that the node has seen.
	edge atomic.Int64
	// serial numbers the verdicts that need an id.
	serial atomic.Uint64
	// work is signalled when Flush has something to do.
	work chan struct{}

	// An account's subjects share a shard, so that one lock makes a check atomic.
	// Locks are taken in this order: a shard, shared, sending.
	shards [shardCount]shard
	shared struct {
		sync.Mutex
		subjects table[*cachedSubject]
		count    [wire.Scopes]int
	}
	sending struct {
		sync.Mutex
		seq     uint64
		emitted recentEvents
	}

	keys        keyIndex
	labelValues labelValues

	// walking lets one goroutine at a time remove subjects.
	walking sync.Mutex

	// books is that of the last batch. Only Apply uses it.
	books uint64
	// snapshots has, for each partition, the position that Outdate was last given.
	snapshots sync.Map
	stamps    pushedStamps
	// recountedRepeat is set if the last event that Recount was given is a retry.
	recountedRepeat bool
}

// rules is the policy, with what a check derives from it.
type rules struct {
	*policy.Policy
	// span is the longest aligned time that no window or rollup has an edge in.
	span            int64
	chargesRequests bool
	// hasHeaders is set if an allowed verdict can have any.
	hasHeaders bool
	// unreadable is set if there is a policy, but this node has never had one that it could read.
	unreadable bool
}

type shard struct {
	sync.Mutex
	subjects table[*cachedSubject]
	// spareRoutes are those of passes that have ended, so that a new one allocates nothing.
	spareRoutes []*route
	passes      table[pass]
	// merged has the checks that no record carries yet. The first has the serial
	// number firstMerged, and those before sealed are done with.
	merged      []mergedChecks
	firstMerged uint64
	sealed      int
	leases      map[leaseKey]*leaseDemand
	// returning has the leases that Flush is to give back.
	returning []*leaseDemand
	// dirty lets Flush pass over a shard without its lock.
	dirty atomic.Bool
	// limits is scratch space for the check that holds the lock.
	limits []appliedLimit
}

// cachedSubject is what the node knows of one subject.
type cachedSubject struct {
	// state is the pushed state, with unconfirmed and the merged checks applied.
	state subject.State
	// packed, if it is set, is the state encoded, and stands in for it.
	packed string
	// unconfirmed has this node's records that the pushed state lacks.
	unconfirmed []unconfirmed
	// through and seen are the position and this node's last Seq in the pushed state.
	through wire.Position
	seen    uint64
	// touched is the time of the last push or merged check.
	touched int64
	// reserved is the room, in requests, that passes have set aside or used uncounted.
	reserved int64
	// newestMerged is the serial number of the newest group of checks that has this as its leaf, and
	// unsent counts the groups that touch it at all.
	newestMerged uint64
	unsent       int32
	// leased counts the subject's members of its shard's leases.
	leased uint8
	// partition is the one that the pushed state came from.
	partition uint16
	scope     wire.Scope
}

// subjectHash stands for a subject, which saves storing and comparing its names.
// It is 128 bits wide and its seed is secret, so two subjects do not share one.
type subjectHash = xxh3.Uint128

var seed = rand.Uint64()

func hashAccount(account string) subjectHash { return xxh3.HashString128Seed(account, seed) }

func hashWithin(account subjectHash, scope wire.Scope, id string) subjectHash {
	if scope == wire.ScopeAccount {
		return account
	}
	hash := xxh3.HashString128Seed(id, account.Lo+uint64(scope))
	hash.Hi ^= account.Hi
	return hash
}

// noAccount is the hash that addresses and origins are within.
var noAccount = hashAccount("")

// New returns an empty node. Its id must not be zero, nor ever be used again.
func New(id uint64, sink Sink, maxShared int) *Node {
	n := &Node{id: id, sink: sink, maxShared: maxShared, work: make(chan struct{}, 1)}
	for i := range n.shards {
		s := &n.shards[i]
		s.subjects.resize(fewestCells)
		s.passes.resize(fewestCells)
		s.spareRoutes = []*route{{}, {}, {}, {}}
		s.leases, s.firstMerged = map[leaseKey]*leaseDemand{}, 1
	}
	n.shared.subjects.resize(fewestCells)
	n.setPolicy(policy.Empty())
	return n
}

func (n *Node) setPolicy(p *policy.Policy) {
	span := time.Minute
	for _, l := range p.Counters {
		if l.Kind == policy.Calendar {
			for rest := l.Window; rest != 0; {
				span, rest = rest, span%rest
			}
		}
	}
	n.rules.Store(&rules{Policy: p, span: int64(span), chargesRequests: p.Prices.ChargesRequests(), hasHeaders: len(p.Responses.Headers) > 0 || p.Responses.IETF})
}

// Policy returns the policy in force.
func (n *Node) Policy() *policy.Policy { return n.rules.Load().Policy }

// Work is signalled when Flush should be called.
func (n *Node) Work() <-chan struct{} { return n.work }

func (n *Node) wake(s *shard) {
	if s.dirty.Load() {
		return
	}
	s.dirty.Store(true)
	chans.Nudge(n.work)
}

func (n *Node) shardOf(account subjectHash) *shard { return &n.shards[account.Hi%shardCount] }

// send stamps records and appends them to the sink. Sequence numbers must reach
// the sink in order, so both happen under one lock.
func (n *Node) send(records ...*wire.Record) error {
	n.sending.Lock()
	defer n.sending.Unlock()
	for _, r := range records {
		n.sending.seq++
		r.Stamp = wire.Stamp{Node: n.id, Seq: n.sending.seq}
		if r.Kind == wire.KindCheck && r.Copy != nil && r.Hold != nil {
			// A hold goes by the stamp of its check's first record.
			r.Event.Admission = wire.Admission(nil, records[0].Stamp, true)
		}
	}
	return n.sink.Append(records...)
}
