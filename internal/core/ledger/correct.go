package ledger

import (
	"fmt"
	"slices"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// correct applies the current correction: a change to an event's cost, or its undoing.
func (f *Fold) correct(plan *policy.Plan) {
	r := &f.current.Record
	c := r.Correction
	booked := f.bookings.wanted[Identity{r.Event.Account, c.Corrects}]
	if c.Undo {
		if booked == nil || booked.void || c.Booked != nil && *c.Booked != booked.Position {
			f.writes.Duplicates++
			return
		}
		f.void(booked, EntryUndo, c.Note)
		return
	}
	booked = booked.at(r.Event.Time.UnixNano()) // the id may have been used again
	cost, difference, unpriced := c.Cost, c.Difference, c.Unpriced
	if booked != nil && booked.void {
		difference = RebateChange(booked.Difference, booked.Difference.Add(difference))
		cost, unpriced = difference, 0
		if cost.IsZero() {
			f.writes.Duplicates++
			return
		}
	}
	entry := f.entryOfRecord(plan, EntryCorrection)
	entry.Difference, entry.Unpriced, entry.Ref, entry.Reason = difference, unpriced, c.Corrects, c.Note
	if booked == nil {
		// Retention has removed the event, so the record is all that is known of it.
		booked = &booking{Entry: *entry}
	}
	f.adjust(entry, booked, cost)
}

// RebateChange returns the change to the cost of a void event when the difference to its check's price
// changes. Such an event keeps only a difference that lowers the price, which must follow the check's own
// correction. One that had raised the price has left that to another event.
func RebateChange(before, after fixed.Dec) fixed.Dec {
	if before.Positive() {
		return fixed.Dec{}
	}
	return fixed.Min(after, fixed.Dec{}).Sub(before)
}

// void takes an event's usage and cost back.
func (f *Fold) void(booked *booking, kind EntryKind, note string) {
	id := Identity{booked.Account, booked.ID}
	if kind == EntryUndo {
		f.recent.undo(id)
	}
	entry := f.newEntry(f.policy.Default, kind, id)
	entry.Time, entry.Labels, entry.Plan, entry.Ref, entry.Reason = booked.Time, booked.Labels, booked.Plan, booked.ID, note
	entry.Key, entry.User, entry.Model, entry.Endpoint = booked.Key, booked.User, booked.Model, booked.Endpoint
	entry.Unpriced, entry.Estimated = -booked.Unpriced, booked.Estimated
	for meter, amount := range booked.Usage.All() {
		_ = entry.Usage.Set(meter, schema.Quantity(fixed.Dec(amount).Neg())) // what was whole stays so
	}
	if booked.Difference.Negative() {
		// The event lowered its request's price, and a void must not raise that again.
		f.adjust(entry, booked, booked.Cost.Sub(booked.Difference).AtLeastZero().Neg())
		return
	}
	f.adjust(entry, booked, booked.Cost.Neg())
	f.unmark(booked)
}

// adjust books an entry that changes an event, in the funds, the tier and the event's counters.
func (f *Fold) adjust(entry *Entry, booked *booking, cost fixed.Dec) {
	in := f.current
	f.eachSubject(&wire.Record{Kind: wire.KindEvent, Event: *booked.names()}, func(id wire.Subject) {
		if id.Scope != wire.ScopeAccount {
			in.addSubject(f.subjects[id])
			f.catchUp(f.subjects[id])
		}
	})
	lifetime := f.funds().Lifetime()
	entry.History, entry.Import = booked.History, booked.Import
	f.book(entry, cost, booked.paid)

	caller := f.caller(f.standing(wire.ScopeAccount).PlanIn(f.policy))
	caller.Labels = booked.Labels
	for _, id := range f.countersOf(booked, caller.Plan) {
		l := caller.LimitOf(id)
		if l == nil || in.subjectOf(l) == nil || wasReset(in.subjectOf(l), id, booked.Position) {
			continue
		}
		change := subject.Change{Limit: l, At: booked.Time, Used: caller.Amount(l, booked.Model, &entry.Usage, cost, in.Arrived)}
		if l.Kind != policy.Calendar {
			change.At = min(booked.Time, booked.Arrived)
		}
		if !change.Empty() {
			f.change(in.subjectOf(l), &caller, &change)
		}
	}
	f.bookings.add(entry)
	f.retier(lifetime)
}

// countersOf returns the counters that have an event's use.
func (f *Fold) countersOf(booked *booking, plan *policy.Plan) []policy.CounterID {
	ids := slices.Clone(booked.Counters)
	if len(ids) == 0 { // format 1 did not keep them
		f.eachLimit(plan, booked.names(), func(_ *tracked, l *policy.Limit) {
			if l.Window > 0 {
				ids = append(ids, l.Counter)
			}
		})
	}
	for _, h := range f.policy.Handovers {
		if booked.Position < h.Position && h.Covers(plan.Name) && !slices.Contains(ids, h.To) {
			ids = append(ids, h.To)
		}
	}
	return ids
}

// wasReset reports whether a counter was cleared after a position.
func wasReset(t *tracked, id policy.CounterID, since wire.Position) bool {
	return t.state.Standing != nil && slices.ContainsFunc(t.state.Standing.Resets, func(r subject.Reset) bool {
		return r.Counter == id && since < r.Position
	})
}

// resetLimit clears a limit's count. The books keep the usage.
func (f *Fold) resetLimit(c *schema.Command, t *tracked) error {
	plan := f.standing(wire.ScopeAccount).PlanIn(f.policy)
	l := plan.Limit(c.Limit)
	switch {
	case l == nil:
		return fmt.Errorf("limit: plan %s has no limit named %q", plan.Name, c.Limit)
	case l.Window == 0:
		return fmt.Errorf("limit: %s is a %s limit, which has no window to reset", l.Name, l.Kind)
	case l.Scope.Shared():
		return fmt.Errorf("limit: %s counts by %s across accounts, so no account can reset it", l.Name, l.Scope)
	case l.Scope == wire.ScopeAccount && l.Scope != t.id.Scope:
		return fmt.Errorf("limit: %s counts the whole account, so give no key, user or label", l.Name)
	case f.current.subjectOf(l) != t || c.Key != "" && c.User != "":
		return fmt.Errorf("limit: %s counts by %s, so give the %s to reset, and nothing else", l.Name, l.ScopeName(), l.Scope)
	case l.Scope != wire.ScopeAccount && t.state.Find(l.Counter) == nil:
		return fmt.Errorf("%s: %s has never counted this %[1]s", l.Scope, l.Name)
	}
	t.state.Counter(l.Counter).Clear()
	st := f.stand(t)
	st.Resets = slices.DeleteFunc(st.Resets, func(r subject.Reset) bool { return r.Counter == l.Counter })
	until := f.current.Arrived + int64(max(l.Window, l.Fill)+2*wire.MaxAhead)
	if l.Kind == policy.Bucket {
		until = counter.Never // its debt can outlast any window
	}
	st.Resets = append(st.Resets, subject.Reset{Counter: l.Counter, Position: f.current.Position, Until: until})
	return nil
}
