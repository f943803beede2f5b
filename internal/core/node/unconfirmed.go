package node

import (
	"cmp"
	"slices"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

// unconfirmed is a change that this node has sent and has not yet seen pushed back.
type unconfirmed struct {
	subject.Change
	op   op
	seq  uint64
	sent int64
	// former is the id of the earlier run that seq belongs to, or zero.
	former uint64
}

type op uint8

const (
	opChange   op = iota
	opMoveHold    // the hold Stamp now ends at Expires
	opReturn      // the lease on Limit is given back
)

func (p *unconfirmed) apply(e *cachedSubject, caller *subject.Caller, now int64) {
	switch p.op {
	case opChange:
		if p.Limit.Kind == policy.Credit && e.state.Behind(caller.Policy, p.sent) {
			catchUp(&e.state, caller.Policy, p.sent)
		}
		count := e.state.Counter(p.Limit.Counter)
		p.Apply(count, p.Advance(caller, count, now), now) // the fold reports what has no place
	case opMoveHold:
		e.state.MoveHold(p.Stamp, p.At, p.Expires)
	case opReturn:
		e.state.Counter(p.Limit.Counter).Return(p.Stamp.Node)
	}
}

type tracking bool

const (
	applyChanges   tracking = true
	alreadyApplied tracking = false
)

// track makes a sent record unconfirmed on each subject that its partition counts it for.
func (c *lockedCall) track(r *wire.Record, cost fixed.Dec, mode tracking) {
	concerns := func(scope wire.Scope) bool {
		return r.Copy == nil && !scope.Shared() || r.Copy != nil && r.Copy.Scope == scope
	}
	if hold, held := wire.HoldOf(r.Event.Admission); held && r.Kind != wire.KindCheck {
		p := unconfirmed{Change: subject.Change{Stamp: hold, At: r.Event.Time.UnixNano()}, op: opMoveHold, seq: r.Stamp.Seq}
		if r.Kind == wire.KindRenew {
			p.Expires = r.Hold.Expires.UnixNano()
		}
		for scope := range wire.ScopeLabel {
			if concerns(scope) && c.rules.Counted[scope] {
				c.pend(c.lookUp(&r.Event, scope), p, mode)
			}
		}
		for _, name := range c.rules.Labels {
			if concerns(wire.ScopeLabel) {
				c.pend(c.lookUpLabel(&r.Event, name), p, mode)
			}
		}
	}
	if r.Kind != wire.KindEvent && r.Kind != wire.KindCheck {
		return
	}
	var selection policy.Selection
	for _, l := range c.caller.Plan.Limits {
		if !selection.Applies(l, &r.Event) || !l.Kind.HasCounter() || !concerns(l.Scope) {
			continue
		}
		if change := c.caller.Change(l, r, cost, c.now); !change.Empty() {
			c.pend(c.lookUpFor(&r.Event, l), unconfirmed{Change: change, seq: r.Stamp.Seq}, mode)
		}
	}
}

func (c *lockedCall) pend(e *cachedSubject, p unconfirmed, mode tracking) {
	if e == nil || c.isPushed(e, p.seq) {
		return // the push overtook us
	}
	p.sent, p.former = cmp.Or(c.formerTime, c.now), c.former
	if mode == applyChanges {
		p.apply(e, &c.caller, c.now)
		c.changed = true
	} else if count := e.state.Find(p.Limit.Counter); count != nil && e.unsent > 1 && count.KeepsUnsent(p.Limit, p.At) {
		count.NoteSent(p.Used)
	}
	if p.op == opChange && c.nearlyFills(e, p.Limit) {
		c.node.sink.Hurry()
	}
	if len(e.unconfirmed) >= 64 && len(e.unconfirmed) == cap(e.unconfirmed) {
		e.compact(c.rules.Policy, c.now)
		e.unconfirmed = slices.Grow(e.unconfirmed, len(e.unconfirmed)/2)
	}
	e.unconfirmed = append(e.unconfirmed, p)
}

func (c *lockedCall) nearlyFills(e *cachedSubject, l *policy.Limit) bool {
	count := e.state.Find(l.Counter)
	return count != nil && !l.Shadow && counter.NearlyFull(count.Committed(), counter.TermsAt(l, c.caller.Max(l, l.Max, c.now)).Burst)
}

func (c *lockedCall) isPushed(e *cachedSubject, seq uint64) bool {
	if c.former != 0 {
		return c.node.stamps.includes(e, wire.Stamp{Node: c.former, Seq: seq})
	}
	return seq <= e.seen
}

// overdue is the age at which an unconfirmed record shows that pushes have stopped.
const overdue = int64(counter.LeaseTTL)

// compact bounds what is unconfirmed while no pushes come. Among overdue records it
// drops those that no longer count, and merges those of one slot into the last.
// A push that includes only some of a merged record then counts the rest twice
// until the next one, which errs toward refusing.
//
// Draws on a lease and its return are kept, because a request that was sent before
// them may yet renew it. They are few: with no pushes, the lease runs out.
func (e *cachedSubject) compact(p *policy.Policy, now int64) {
	if len(e.unconfirmed) == 0 || e.unconfirmed[0].sent > now-overdue {
		return
	}
	type slot struct {
		limit *policy.Limit
		end   int64
	}
	last, holdEnds := map[slot]*unconfirmed{}, map[wire.Stamp]int64{}
	for i := len(e.unconfirmed) - 1; i >= 0; i-- {
		it := &e.unconfirmed[i]
		if _, moved := holdEnds[it.Stamp]; it.op == opMoveHold && !moved {
			holdEnds[it.Stamp] = it.Expires
		}
		if it.op != opChange || it.sent > now-overdue || it.Admitted && it.Limit.Strict {
			continue
		}
		if end, moved := holdEnds[it.Stamp]; moved {
			it.Expires = end
		}
		if it.Expires <= now {
			it.Held = fixed.Dec{}
		}
		key := slot{it.Limit, counter.SlotEnd(it.Limit, it.At)}
		if later := last[key]; key.end <= now {
			it.Used = fixed.Dec{}
		} else if later != nil {
			later.Used, it.Used = later.Used.Add(it.Used), fixed.Dec{}
		} else if !it.Used.IsZero() {
			last[key] = it
		}
	}
	e.unconfirmed = slices.DeleteFunc(e.unconfirmed, func(it unconfirmed) bool {
		return it.op == opChange && it.Empty() || it.op == opMoveHold && it.sent < now-overdue-int64(p.HoldTTL)
	})
}
