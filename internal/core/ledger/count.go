package ledger

import (
	"slices"
	"strconv"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

func (f *Fold) caller(plan *policy.Plan) subject.Caller {
	return subject.Caller{Policy: f.policy, Plan: plan, Account: f.standing(wire.ScopeAccount), Key: f.standing(wire.ScopeKey), Labels: f.current.Record.Event.Labels}
}

// count moves the counters of the current event or check, which costs cost. It returns those
// in which a correction could later find it.
func (f *Fold) count(plan *policy.Plan, cost fixed.Dec) []policy.CounterID {
	in := f.current
	r := &in.Record
	settled := false
	if r.Kind == wire.KindEvent && r.Event.Admission != "" {
		f.moveHold(0)
	} else if r.Hold != nil {
		if settled = f.nodes.wasSettled(holdOf(r)); !settled {
			f.noteExpiredCheck()
		}
	}
	caller := f.caller(plan)
	f.counting = f.counting[:0]
	f.eachLimit(plan, &r.Event, func(t *tracked, l *policy.Limit) {
		change := caller.Change(l, r, cost, in.Arrived)
		if settled {
			change.Expires = 0 // it still draws on the lease
		}
		placed := counter.Counted
		if !change.Empty() {
			placed = f.change(t, &caller, &change)
		}
		// With the month's spend the list is never empty, which is how an entry of format 1 is told.
		if placed == counter.Counted && l.Window > 0 || l.Counter == policy.MonthSpend {
			f.counting = append(f.counting, l.Counter)
		}
	})
	if !slices.Equal(f.counting, f.counters) {
		f.counters = slices.Clone(f.counting)
	}
	return f.counters
}

// eachLimit calls visit for each limit that counts a call with e's names, and its subject.
func (f *Fold) eachLimit(plan *policy.Plan, e *schema.Event, visit func(*tracked, *policy.Limit)) {
	var selection policy.Selection
	consider := func(l *policy.Limit) {
		if t := f.current.subjectOf(l); selection.Applies(l, e) && t != nil && l.Kind.HasCounter() {
			visit(t, l)
		}
	}
	for _, l := range plan.Limits {
		consider(l)
	}
	for _, l := range plan.Carried {
		consider(l)
	}
	for _, retired := range f.policy.Retired {
		if f.current.Arrived < retired.Until {
			consider(retired.Limit)
		}
	}
}

func (f *Fold) change(t *tracked, caller *subject.Caller, change *subject.Change) counter.Placement {
	l, now := change.Limit, f.current.Arrived
	f.changed(t, routine)
	count := t.state.Counter(l.Counter)
	terms := change.Advance(caller, count, now)
	hadRoom := count.Committed().Less(terms.Burst)
	placed := change.Apply(count, terms, now)
	if placed == counter.Dropped {
		f.writes.Unplaced++
	}
	if l.Kind == policy.Credit {
		count.Used = fixed.Dec{} // the balance has fallen instead
	}
	if hadRoom != count.Committed().Less(terms.Burst) {
		f.push.add(t, urgent)
	} else if l.Strict || l.MinKeys > 0 {
		f.push.add(t, routine)
	}
	f.weigh(t, change.Used.Add(change.Held), count.Committed(), terms.Burst)
	used := count.Used
	if l.Kind == policy.Concurrent {
		used = count.Held()
	}
	if len(l.Thresholds) > 0 && !l.Scope.Shared() && !l.Shadow && slices.Contains(caller.Plan.Limits, l) {
		f.alert(t, l, used, terms.Burst)
	}
	return placed
}

// alertPause is the least time between alerts of one threshold, so that a limit
// with a short window does not raise one in each.
const alertPause = time.Hour

// alert announces the thresholds of l that use has reached.
func (f *Fold) alert(t *tracked, l *policy.Limit, used, most fixed.Dec) {
	now := f.current.Arrived
	reached := 0
	for _, percent := range l.Thresholds {
		if !most.Positive() || most == policy.Unlimited || used.Less(most.MulDiv(uint64(percent), 100)) {
			break
		}
		reached = percent
	}
	if reached == 0 && t.state.Standing == nil {
		return
	}
	st, id := f.stand(t), l.Counter
	if l.Kind == policy.Held {
		id = policy.CounterID(xxh3.HashString(l.Name)) // it has no counter to go by
	}
	i := slices.IndexFunc(st.Alerts, func(a subject.Alert) bool { return a.Counter == id })
	if i < 0 {
		if reached == 0 {
			return
		}
		i, st.Alerts = len(st.Alerts), append(st.Alerts, subject.Alert{Counter: id, Until: now + int64(max(l.Window, alertPause))})
	}
	alert := &st.Alerts[i]
	if l.Kind == policy.Calendar && l.Window >= alertPause {
		// Use only rises within such a window, so a lower share means a higher limit
		// or a refund, and the thresholds above it are news again.
		alert.Until, alert.Percent = l.Calendar.End(now), min(alert.Percent, reached)
	}
	for _, percent := range l.Thresholds {
		if alert.Percent < percent && percent <= reached {
			alert.Percent = percent
			f.decide(t, Threshold, l.Name, map[string]string{
				"percent": strconv.Itoa(percent), "used": used.String(), "max": most.String(), "meter": l.Meter.Name,
			})
		}
	}
}

// holdOf returns the hold that a record opens or names.
func holdOf(r *wire.Record) earlyHold {
	hold := earlyHold{hold: r.Stamp}
	if r.Copy != nil {
		hold.scope = r.Copy.Scope
	}
	if r.Copy != nil || r.Kind != wire.KindCheck {
		hold.hold, _ = wire.HoldOf(r.Event.Admission)
	}
	return hold
}

// moveHold renews the hold that the current record names, or ends it if expires is zero.
func (f *Fold) moveHold(expires int64) {
	in := f.current
	hold, found := holdOf(&in.Record), false
	if hold.hold.Node == 0 {
		return
	}
	f.moveOverdue(hold.hold, expires)
	for t := range in.allSubjects {
		if f.moveHoldOf(t, hold.hold, expires) {
			found = true
			f.changed(t, routine)
		}
	}
	if !found && expires == 0 {
		f.nodes.settledEarly(hold, in.Arrived)
	}
}

// moveHoldOf is subject.State's MoveHold, which also weighs the room that comes free.
func (f *Fold) moveHoldOf(t *tracked, hold wire.Stamp, expires int64) (found bool) {
	in := f.current
	caller := f.caller(f.standing(wire.ScopeAccount).PlanIn(f.policy))
	for i := range t.state.Counters {
		count := &t.state.Counters[i]
		before := count.Committed()
		if !count.MoveHold(hold, in.Record.Event.Time.UnixNano(), expires) {
			continue
		}
		found = true
		// The copy of a record for an address does not come with its account's terms.
		if l := caller.LimitOf(count.ID); l == nil || l.Strict || t.id.Scope.Shared() {
			f.push.add(t, routine)
		} else {
			f.weigh(t, before.Sub(count.Committed()), before, counter.TermsAt(l, caller.Max(l, l.Max, in.Arrived)).Burst)
		}
	}
	return found
}

// lease answers a node's request for a lease, or takes one back.
func (f *Fold) lease(request *wire.Lease) {
	in := f.current
	t, node := in.subjects[request.Subject.Scope], in.Record.Stamp.Node
	f.changed(t, urgent)
	if request.Need.IsZero() && request.Want.IsZero() {
		if count := t.state.Find(policy.CounterID(request.Counter)); count != nil {
			count.Return(node)
		}
		return
	}
	caller := f.caller(f.standing(wire.ScopeAccount).PlanIn(f.policy))
	caller.Labels = t.id.Labels()
	for _, l := range caller.Plan.Limits {
		if l.Counter == policy.CounterID(request.Counter) && l.Strict && in.subjectOf(l) == t {
			count := t.state.Counter(l.Counter)
			count.Grant(node, caller.Advance(l, count, in.Arrived), request.Need, request.Want, in.Arrived, f.policy.HoldTTL)
		}
	}
}
