package ledger

import (
	"fmt"

	"github.com/tallygate/tallygate/internal/core/credit"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

func makesEntry(kind wire.Kind) bool {
	return kind == wire.KindEvent || kind == wire.KindCheck || kind == wire.KindDenial || kind == wire.KindCorrection
}

// standing returns that of the current record's subject in a scope, or nil.
func (f *Fold) standing(scope wire.Scope) *subject.Standing {
	if t := f.current.subjects[scope]; t != nil {
		return t.state.Standing
	}
	return nil
}

// enter books an event, check, denial or correction, unless it is a duplicate.
func (f *Fold) enter(resent bool) {
	in := f.current
	r, e := &in.Record, &in.Record.Event
	plan := f.standing(wire.ScopeAccount).PlanIn(f.policy)
	// An id that was undone is free again, but not for a copy of the record that had it.
	if f.recent.counted(in.identity, in.Arrived, f.policy.DedupeWindow) || resent && f.recent.undone(in.identity) {
		f.writes.Duplicates++
		// A retried call is billed once, but each attempt had a check of its own: that
		// counts against rate limits, and its hold must end.
		if r.Kind == wire.KindCheck && !resent {
			f.count(plan, fixed.Dec{})
			f.noteRetry(plan)
		} else if r.Kind == wire.KindEvent {
			f.moveHold(0)
		}
		return
	}
	switch r.Kind {
	case wire.KindCorrection:
		f.correct(plan)
	case wire.KindDenial:
		entry := f.entryOfRecord(plan, EntryDenial)
		entry.Denied, entry.Reason = e.Usage.Requests, r.Denial.Reason
		if r.Denial.Shadow {
			entry.Kind = EntryShadow
		} else {
			f.denied(plan)
		}
	default:
		f.enterUsage(plan)
	}
}

func (f *Fold) enterUsage(plan *policy.Plan) {
	r, e := &f.current.Record, &f.current.Record.Event
	difference := f.settleRequest(plan)
	entry := f.entryOfRecord(plan, EntryEvent)
	if r.Kind == wire.KindCheck {
		entry.Kind = EntryCheck
	}
	entry.Usage, entry.Ref, entry.Estimated, entry.History = e.Usage, e.Admission, e.Estimated, e.History
	entry.Import, entry.Difference = e.Import, difference
	cost, priced := f.policy.EventCost(plan, e)
	f.assess("", cost)
	f.book(entry, cost, credit.Paid{})
	// An event from one node can overtake its check from another, and find too little spend
	// to give the request's price back from. Repricing then finishes the job.
	if !priced || entry.Cost != cost {
		entry.Unpriced = 1
	}
	entry.Counters = f.count(plan, entry.Cost)
	f.bookings.add(entry)
	f.promote()
}

// entryOfRecord adds an entry with the id, names and time of the current record.
func (f *Fold) entryOfRecord(plan *policy.Plan, kind EntryKind) *Entry {
	in := f.current
	e := &in.Record.Event
	f.recent.add(e.ID, in.identity, in.Arrived)
	entry := f.newEntry(plan, kind, Identity{e.Account, e.ID})
	entry.name(e)
	return entry
}

// name gives an entry the time and the names of an event.
func (e *Entry) name(from *schema.Event) {
	e.Time, e.Labels = from.Time.UnixNano(), from.Labels
	e.Key, e.User, e.Model, e.Endpoint = from.Key, from.User, from.Model, from.Endpoint
}

// markOf returns the identity of what a record may do only once, other than be billed:
// count against an address or origin, or pay the difference to its check's price.
func (f *Fold) markOf(r *wire.Record) (Identity, bool) {
	e := &r.Event
	if r.Kind == wire.KindEvent && r.Copy != nil && e.ID != "" {
		// No account has a control character. The address is left out, as personal data.
		return Identity{fmt.Sprintf("\x01%d %s %s", f.partition, r.Copy.Scope, e.Account), e.ID}, true
	}
	if short := wire.ShortAdmission(e.Admission); short != e.Admission && f.policy.Prices.ChargesRequests() {
		return Identity{e.Account, requestMark + short}, r.Copy == nil
	}
	return Identity{}, false
}

// markOnce reports whether the current record is the first with its mark, and stores that.
func (f *Fold) markOnce() bool {
	in := f.current
	id, marked := f.markOf(&in.Record)
	if !marked {
		return true
	}
	if f.recent.counted(in.mark, in.Arrived, f.policy.DedupeWindow) {
		return false
	}
	f.setMark(id)
	return true
}

func (f *Fold) setMark(id Identity) *Entry {
	f.recent.add(id.ID, hashIdentity(id), f.current.Arrived)
	entry := f.newEntry(f.policy.Default, EntryMark, id)
	entry.Time = f.current.Arrived
	return entry
}

// clearMark lets an id be used again, on account of an event.
func (f *Fold) clearMark(id Identity, event string) {
	f.recent.undo(id)
	entry := f.newEntry(f.policy.Default, EntryMark, id)
	entry.Time, entry.Ref = f.current.Arrived, event
}

// isMarked is for an id that fetch has asked about.
func (f *Fold) isMarked(id Identity) bool {
	return f.recent.counted(hashIdentity(id), f.current.Arrived, f.policy.DedupeWindow)
}

// newEntry adds an entry for the current record. The pointer is good until the next.
func (f *Fold) newEntry(plan *policy.Plan, kind EntryKind, id Identity) *Entry {
	in := f.current
	f.writes.Entries = append(f.writes.Entries, Entry{Position: in.Position, Arrived: in.Arrived, Kind: kind, ID: id.ID, Account: id.Account, Plan: plan.Name})
	return &f.writes.Entries[len(f.writes.Entries)-1]
}
