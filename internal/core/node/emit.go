package node

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/clock"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// outgoing is records that go to the sink together.
type outgoing struct {
	records  []wire.Record
	pointers []*wire.Record
}

var outgoingPool = sync.Pool{New: func() any { return new(outgoing) }}

func newOutgoing() *outgoing { return outgoingPool.Get().(*outgoing) }

func (o *outgoing) reset() {
	clear(o.records)
	o.records = o.records[:0]
}

func (o *outgoing) free() {
	o.reset()
	outgoingPool.Put(o)
}

func (o *outgoing) send(n *Node) error {
	o.pointers = o.pointers[:0]
	for i := range o.records {
		o.pointers = append(o.pointers, &o.records[i])
	}
	return n.send(o.pointers...)
}

// addWithCopies adds a record for its account, if it has one, and a copy for its
// address and its origin if a limit counts them.
func (c *lockedCall) addWithCopies(out *outgoing, r *wire.Record, cost fixed.Dec) {
	var counted [wire.Scopes]bool
	if r.Event.IP != "" || r.Event.Origin != "" {
		// A hold may be in any limit that applied to its check, whatever the event says.
		_, endsHold := wire.HoldOf(r.Event.Admission)
		var selection policy.Selection
		for _, l := range c.caller.Plan.Limits {
			applies := selection.Applies(l, &r.Event) && l.Kind.HasCounter()
			if l.Scope.Shared() && applies && (endsHold || r.Hold != nil || l.Meter.Amount(&r.Event.Usage, cost).Positive()) {
				counted[l.Scope] = c.lookUp(&r.Event, l.Scope) != nil
			}
		}
	}
	if r.Event.Account != "" {
		out.records = append(out.records, *r)
		// Addresses are personal data, and the books have no use for them.
		out.records[len(out.records)-1].Event.IP = ""
	}
	for scope := wire.ScopeIP; scope.Shared(); scope++ {
		if counted[scope] {
			copied := *r
			copied.Event.Labels, copied.Copy = nil, &wire.Copy{Scope: scope, Plan: c.caller.Plan.Name, Cost: cost}
			if asked := r.Event.Labels[policy.LimitedAs]; asked != "" {
				copied.Event.Labels = map[string]string{policy.LimitedAs: asked}
			}
			out.records = append(out.records, copied)
		}
	}
}

// Emit sends all the events or none, and counts them on this node at once.
func (n *Node) Emit(events []schema.Event, now int64) error {
	out := newOutgoing()
	defer out.free()
	at := time.Unix(0, n.pastEdge(n.rules.Load(), now))
	for i := range events {
		r := wire.Record{Kind: wire.KindEvent, Event: events[i], OwnTime: events[i].Time.IsZero() || clock.IsReading(events[i].Time)}
		err := wire.Prepare(&r.Event, at)
		if err == nil {
			err = n.labelByKey(&r.Event, events[i].Admission)
		}
		if err != nil {
			if len(events) > 1 {
				return &wire.BatchError{Index: i, Err: err}
			}
			return err
		}
		if r.Event.ID == "" {
			r.Event.ID = wire.NewID()
		}
		n.add(out, &r, now)
	}
	return n.sendAndTrack(out, now)
}

// MayOvertake reports whether an event gives back some of the price of a check that may not
// have been sent yet. The fold returns only money that was spent, so Flush must come first.
func (n *Node) MayOvertake(events []schema.Event, now int64) bool {
	rules := n.rules.Load()
	if !rules.chargesRequests {
		return false
	}
	return slices.ContainsFunc(events, func(e schema.Event) bool {
		_, sentAlone := wire.HoldOf(e.Admission)
		return e.Admission != "" && !sentAlone && wire.Prepare(&e, time.Unix(0, now)) == nil && rules.RequestDifference(rules.Default, &e).Negative()
	})
}

// MoveHold makes the hold of an admission last for holdFor from now, or for the
// policy's time if that is zero. With cancel, it ends the hold instead.
func (n *Node) MoveHold(admission string, cancel bool, holdFor time.Duration, now int64) error {
	if _, held := wire.HoldOf(admission); !held {
		if wire.IsAdmission(admission) {
			return nil
		}
		return &schema.FieldError{Field: "admission", Problem: "is not the admission of a verdict"}
	}
	r := wire.Record{Kind: wire.KindCancel, Event: schema.Event{Admission: admission}}
	if err := errors.Join(wire.CheckHoldFor(holdFor), wire.PrepareAnonymous(&r.Event, time.Unix(0, now))); err != nil {
		return err
	}
	if !cancel {
		r.Kind, r.Hold = wire.KindRenew, &wire.Hold{Expires: r.Event.Time.Add(cmp.Or(holdFor, n.Policy().HoldTTL))}
	}
	out := newOutgoing()
	defer out.free()
	n.add(out, &r, now)
	return n.sendAndTrack(out, now)
}

// Command sends a command. The merged checks need not go first: they say nothing
// that a command reads.
func (n *Node) Command(c *schema.Command) error {
	if err := wire.CheckCommand(c); err != nil {
		return err
	}
	return n.send(&wire.Record{Kind: wire.KindCommand, Command: c})
}

// Report sends a report that must not be lost.
func (n *Node) Report(r *wire.Report) error {
	return n.send(&wire.Record{Kind: wire.KindReport, Report: r})
}

// Knows reports whether the node has met a key of an account lately.
func (n *Node) Knows(account, key string) bool {
	hash := hashAccount(account)
	s := n.shardOf(hash)
	s.Lock()
	defer s.Unlock()
	return s.subjects.get(hashWithin(hash, wire.ScopeKey, key)) != nil
}

func (n *Node) add(out *outgoing, r *wire.Record, now int64) {
	if r.Event.IP == "" && r.Event.Origin == "" && r.Event.Account != "" {
		out.records = append(out.records, *r)
		return
	}
	var c lockedCall
	c.begin(n, &r.Event, now)
	defer c.end()
	c.addWithCopies(out, r, c.cost(r))
}

func (c *lockedCall) cost(r *wire.Record) fixed.Dec {
	cost, _ := c.rules.EventCost(c.caller.Plan, &r.Event)
	return cost
}

func (n *Node) sendAndTrack(out *outgoing, now int64) error {
	if err := out.send(n); err != nil {
		return err
	}
	repeated := false
	for i := range out.records {
		r := &out.records[i]
		if r.Copy == nil { // its copies follow it
			repeated = r.Kind == wire.KindEvent && n.repeats(&r.Event)
		}
		if repeated {
			r.Kind = wire.KindCancel // all that the fold will do with it
		}
		var c lockedCall
		c.begin(n, &r.Event, now)
		c.track(r, c.cost(r), applyChanges)
		c.end()
	}
	return nil
}

// recentEvents has hashes of the last events emitted here. The fold would correct a
// retry that was counted twice, but only after it may have refused a caller.
type recentEvents struct{ young, old map[uint64]struct{} }

const recentEventCount = 16_384

func (n *Node) repeats(e *schema.Event) bool {
	hash := xxh3.HashStringSeed(e.ID, xxh3.HashStringSeed(e.Account, seed))
	n.sending.Lock()
	defer n.sending.Unlock()
	r := &n.sending.emitted
	_, young := r.young[hash]
	if _, old := r.old[hash]; young || old {
		return true
	}
	if r.young == nil || len(r.young) >= recentEventCount {
		r.young, r.old = r.old, r.young
		if r.young == nil {
			r.young = map[uint64]struct{}{}
		}
		clear(r.young)
	}
	r.young[hash] = struct{}{}
	return false
}
