package node

import (
	"sync"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
)

// Outdate says that a whole snapshot of a partition has been applied. A snapshot
// leaves out what has become empty, so the next Sweep empties any older state: a
// node that was cut off may have missed the end of a ban.
func (n *Node) Outdate(partition int, before wire.Position) {
	n.snapshots.Store(uint16(partition), before)
}

// Sweep frees the subjects that have become the same as new ones, so that it
// forgives none, and has idle leases given back. It returns how many subjects remain.
func (n *Node) Sweep(now int64) (subjects int) {
	p := n.Policy()
	n.sweepShards(now, false)
	n.keys.sweep(now)
	snapshots, epoch := map[uint16]wire.Position{}, 0
	for partition, position := range n.snapshots.Range {
		snapshots[partition.(uint16)] = position.(wire.Position)
		epoch = max(epoch, position.(wire.Position).Epoch())
	}
	return n.filter(func(e *cachedSubject) bool {
		snapshot, ok := snapshots[e.partition]
		outdated := ok && e.through < snapshot
		if e.through.Epoch() < epoch {
			// The subject may now be in another partition, whose offsets this one's would outrank.
			snapshot, outdated = wire.NoPosition, true
		}
		if outdated && e.through != wire.NoPosition {
			e.rebase(n.id, subject.State{}, subject.NewCaller(p, nil, nil), &arrival{partition: e.partition, through: snapshot, now: now})
		}
		e.compact(p, now)
		if e.through == wire.NoPosition && e.unsent == 0 && len(e.unconfirmed) == 0 {
			e.state.Standing = nil // the included credit of an account that was only asked about
		}
		seen := cachedSubject{state: e.state, packed: e.packed}
		seen.unpack()
		if !e.atRest() || seen.state.Idle(p) > now || seen.state.Standing != nil && e.touched > now-subject.KeepEmptied {
			return true
		}
		if e.scope.Shared() {
			n.shared.count[e.scope]--
		} else if e.scope == wire.ScopeLabel {
			n.labelValues.remove(e)
		}
		return false
	})
}

// filter calls keep for every subject, under its lock, which it lets go of now and
// then. It removes those that keep rejects, and returns how many remain.
func (n *Node) filter(keep func(*cachedSubject) bool) (kept int) {
	n.walking.Lock()
	defer n.walking.Unlock()
	walk := func(lock sync.Locker, subjects *table[*cachedSubject]) {
		lock.Lock()
		defer lock.Unlock()
		subjects.filter(func(e **cachedSubject) bool { return keep(*e) }, func() {
			lock.Unlock()
			lock.Lock()
		})
		kept += subjects.count
	}
	for i := range n.shards {
		walk(&n.shards[i], &n.shards[i].subjects)
	}
	walk(&n.shared, &n.shared.subjects)
	return kept
}

// sweepShards has idle leases given back by the next Flush, and frees the room that a burst
// left behind. With all, it does so for every lease, and ends every pass.
func (n *Node) sweepShards(now int64, all bool) {
	for i := range n.shards {
		s := &n.shards[i]
		s.Lock()
		for _, d := range s.leases {
			if all || d.usedAt <= now-int64(counter.LeaseTTL) {
				n.giveBack(s, d, now)
			}
		}
		if all {
			n.countPasses(s, true, now, func() {})
		}
		if len(s.merged) == 0 {
			s.merged = nil
			s.trimPasses()
		}
		s.Unlock()
	}
}
