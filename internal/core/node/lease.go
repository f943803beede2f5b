package node

import (
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

const (
	// LeaseRetry is the pause before a node asks again for a lease that it was refused.
	LeaseRetry = 10 * time.Millisecond
	// leaseAhead is how much demand, in time, a node asks to have in hand.
	leaseAhead = 2 * time.Second
	// askAgain is how long a request may go unanswered before another is sent.
	askAgain = time.Second
	// recallGrace lets the checks that were waiting for a lease use it before it
	// goes back. Without it, two nodes could pass the last of a budget to and fro.
	recallGrace = 2 * time.Millisecond
)

type leaseKey struct {
	cached  *cachedSubject
	counter policy.CounterID
}

// leaseDemand is a node's own view of one lease. The lease itself is in the pushed state.
type leaseDemand struct {
	key     leaseKey
	subject wire.Subject
	limit   *policy.Limit

	// asked is the Seq of a request that has had no answer, or zero.
	asked   uint64
	askedAt int64
	// need and want are those of the last request, and granted is what it brought.
	need, want, granted fixed.Dec
	// drawn and unmet are what checks have taken and lacked since that request.
	drawn, unmet fixed.Dec
	usedAt       int64
	// changed is closed when it is worth checking again.
	changed chan struct{}

	// returnAt is when the lease is to go back, or zero. Once it is frozen, no check draws on it.
	returnAt int64
	frozen   bool
	// sealed is set once the merged checks that drew on it are being sent.
	sealed bool
}

func (d *leaseDemand) notify() {
	close(d.changed)
	d.changed = make(chan struct{})
}

// lease makes sure that this node's leases cover the check. If not, it asks for
// what is missing and returns something to wait on.
func (c *runningCheck) lease() (wait <-chan struct{}) {
	for i := range c.shard.limits {
		it := &c.shard.limits[i]
		if !it.limit.Strict || it.need.IsZero() || it.terms.Max == policy.Unlimited {
			continue
		}
		d := c.demandOf(it)
		it.demand, d.usedAt = d, c.now
		lease := it.count.Lease(c.node.id)
		if lease != nil && c.unleased(it).Negative() {
			// The limit fell, or a call cost more than its estimate: the leases no longer fit.
			d.frozen = true
			c.node.giveBack(c.shard, d, c.now)
		}
		if lease != nil && !d.frozen && c.now < lease.Expires && !lease.Left.Less(it.need) {
			continue
		}
		d.unmet, wait = d.unmet.Add(it.need), d.changed
		refused := d.granted.Less(d.need)
		if elapsed := time.Duration(c.now - d.askedAt); !d.frozen && (d.asked == 0 && (!refused || elapsed >= LeaseRetry) || elapsed >= askAgain) {
			c.ask(d, it.need)
		}
	}
	return wait
}

// unleased is the room left to lease, as the fold sees it: one key's standing does
// not change the leases of a limit that it shares.
func (c *runningCheck) unleased(it *appliedLimit) fixed.Dec {
	if c.caller.Key == nil || it.limit.Scope == wire.ScopeKey {
		return it.count.Unleased(it.terms)
	}
	account := c.caller
	account.Key = nil
	return it.count.Unleased(counter.TermsAt(it.limit, account.Max(it.limit, it.limit.Max, c.now)))
}

func (c *runningCheck) demandOf(it *appliedLimit) *leaseDemand {
	key := leaseKey{it.cached, it.limit.Counter}
	d := c.shard.leases[key]
	if d == nil {
		id, _ := it.limit.SubjectOf(&c.event)
		d = &leaseDemand{key: key, subject: id, limit: it.limit, askedAt: c.now, changed: make(chan struct{})}
		c.shard.leases[key] = d
		it.cached.leased++
	}
	return d
}

// drew notes an admission, and renews the lease before it runs low or out of time.
func (c *runningCheck) drew(it *appliedLimit) {
	d, lease := it.demand, it.count.Lease(c.node.id)
	d.drawn = d.drawn.Add(it.need)
	low := !d.granted.Less(lease.Left.Add(lease.Left)) || lease.Expires-c.now < int64(counter.LeaseTTL/2)
	// With nothing left to lease, asking would only recall the leases of nodes that are using them.
	if low && d.asked == 0 && d.returnAt == 0 && !c.unleased(it).Add(lease.Left).Less(it.need) {
		c.ask(d, it.need)
	}
}

// ask requests enough for the recent rate of use, but at most eight times the last
// request, so that one burst does not take a large slice.
func (c *runningCheck) ask(d *leaseDemand, need fixed.Dec) {
	ahead := d.drawn.MulDiv(uint64(leaseAhead), uint64(max(c.now-d.askedAt, 1)))
	want := fixed.Max(fixed.Max(need.MulDiv(4, 1), d.unmet), fixed.Min(ahead, d.want.MulDiv(8, 1)))
	r := &wire.Record{Kind: wire.KindLease, Lease: &wire.Lease{Subject: d.subject, Counter: uint32(d.key.counter), Need: need, Want: want}}
	if c.node.send(r) == nil {
		d.asked, d.askedAt, d.need, d.want = r.Stamp.Seq, c.now, need, want
		d.drawn, d.unmet = fixed.Dec{}, fixed.Dec{}
	}
}

// leasesPushed looks for answers and recalls in a subject's new state.
func (n *Node) leasesPushed(s *shard, e *cachedSubject, now int64) {
	if e.leased == 0 {
		return
	}
	for i := range e.state.Counters {
		count := &e.state.Counters[i]
		d := s.leases[leaseKey{e, count.ID}]
		if d == nil {
			continue
		}
		lease := count.Lease(n.id)
		if d.asked != 0 && d.asked <= e.seen {
			d.asked, d.granted = 0, (fixed.Dec{})
			if lease != nil {
				d.granted = lease.Left.Add(d.drawn)
			}
		}
		if lease != nil && lease.Recalled {
			n.giveBack(s, d, now+int64(recallGrace))
		}
		if d.asked == 0 {
			d.notify()
		}
	}
}

// giveBack has Flush return a lease at the given time.
func (n *Node) giveBack(s *shard, d *leaseDemand, at int64) {
	if d.returnAt == 0 {
		d.returnAt, s.returning = at, append(s.returning, d)
	}
	d.returnAt = min(d.returnAt, at)
	n.wake(s)
}

// freezeReturns stops checks from drawing on the leases that are due to go back.
// Every draw must be in the log before the return, or the fold would lease the
// same room to another node. So Flush freezes, then seals, then returns.
func (s *shard) freezeReturns(now int64) {
	for _, d := range s.returning {
		if d.returnAt <= now {
			d.frozen, d.sealed = true, true
		}
	}
}

func (n *Node) returnFrozen(s *shard, now int64) {
	s.returning = slices.DeleteFunc(s.returning, func(d *leaseDemand) bool {
		if !d.sealed {
			return false
		}
		r := &wire.Record{Kind: wire.KindLease, Lease: &wire.Lease{Subject: d.subject, Counter: uint32(d.key.counter)}}
		if n.send(r) != nil {
			return false
		}
		c := lockedCall{node: n, rules: n.rules.Load(), now: now}
		c.pend(d.key.cached, unconfirmed{Change: subject.Change{Limit: d.limit, Stamp: r.Stamp}, op: opReturn, seq: r.Stamp.Seq}, applyChanges)
		delete(s.leases, d.key)
		d.key.cached.leased--
		close(d.changed)
		return true
	})
}

// Retire sends the merged checks and gives back every lease, before a node stops.
// It reports whether the sink took them all. Like Flush, it is for one goroutine.
func (n *Node) Retire(now int64) bool {
	n.sweepShards(now, true)
	_, more := n.Flush(now)
	return !more
}
