package ledger

import (
	"strings"

	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/internal/util/meters"
	"github.com/tallygate/tallygate/schema"
)

// The starts of the marks by which a request's price changes only once.
const (
	// requestMark is on an admission, or a check's id, for which an event has changed the price.
	requestMark = "request:"
	// RetryMark is on a check's id each time that it comes again, and is not charged again. Its entry has the retry's model.
	RetryMark = "retry:"
)

// callMarks are what the checks that share an id have in common.
type callMarks struct{ check, changed, retried Identity }

// marksOfCall returns the marks for a prepared event's admission, if its check had an id.
func marksOfCall(account, admission string) (callMarks, bool) {
	id := wire.CheckIDOf(admission)
	if id == "" {
		return callMarks{}, false
	}
	return marksOfCheck(account, id), true
}

func marksOfCheck(account, id string) callMarks {
	return callMarks{Identity{account, id}, Identity{account, requestMark + id}, Identity{account, RetryMark + id}}
}

// noteRetry records that the current check shares the charge of an earlier one. It does so even where
// requests are free, for a later repricing. If the charge is not this check's price, the call's event
// cannot know it, so an entry flags the call.
func (f *Fold) noteRetry(plan *policy.Plan) {
	e := &f.current.Record.Event
	if !mayShareCharge(&f.current.Record) {
		return
	}
	call := marksOfCheck(e.Account, e.ID)
	f.setMark(call.retried).Model = e.Model
	first := f.bookings.wanted[call.check]
	if first == nil || first.void || !f.policy.Prices.ChargesRequests() {
		return
	}
	if due, _ := f.policy.Cost(plan, e.Model, e.Time, &e.Usage); due == first.Cost && !f.isMarked(call.changed) {
		return
	}
	entry := f.newEntry(plan, EntryEvent, Identity{e.Account, IDAt(f.partition, f.current.Position)})
	entry.name(e)
	entry.Unpriced = 1
	doubt(&entry.Usage)
	f.bookings.add(entry)
}

func mayShareCharge(r *wire.Record) bool {
	return r.Kind == wire.KindCheck && r.Copy == nil && strings.HasPrefix(r.Event.ID, wire.CheckPrefix)
}

// retriedChecks returns the ids of the inputs' checks that may share the charge of an earlier one.
// The inputs' ids must have been looked up.
func (f *Fold) retriedChecks(inputs []Input) (ids []Identity) {
	if !f.policy.Prices.ChargesRequests() {
		return nil
	}
	seen := map[identityHash]bool{}
	for i := range inputs {
		in := &inputs[i]
		if in.Err != nil || !mayShareCharge(&in.Record) {
			continue
		}
		if seen[in.identity] || f.recent.counted(in.identity, in.Arrived, f.policy.DedupeWindow) {
			ids = append(ids, Identity{in.Record.Event.Account, in.Record.Event.ID})
		}
		seen[in.identity] = true
	}
	return ids
}

// doubt flags an event until an operator clears the flag.
func doubt(u *schema.Usage) {
	_ = u.Set(meters.DoubtfulRequests, schema.Units(1)) // only a whole meter can be refused
}

// settleRequest returns what the current event adds to its check's price. Where it may add
// nothing, it shortens the admission, so that repricing adds nothing either.
//
// It flags a request whose price changed during the call, and a failure or a change among attempts that
// share one charge: another attempt may have succeeded at the check's price, and a success need not be reported.
func (f *Fold) settleRequest(plan *policy.Plan) fixed.Dec {
	e := &f.current.Record.Event
	if f.policy.RequestInDoubt(plan, e) {
		doubt(&e.Usage)
	}
	difference := f.policy.RequestDifference(plan, e)
	if difference.IsZero() {
		return difference
	}
	call, hasID := marksOfCall(e.Account, e.Admission)
	applies := f.markOnce()
	switch {
	case !applies || !hasID:
	case wire.Failed(e) && f.isMarked(call.retried), f.isMarked(call.changed):
		applies = false
		doubt(&e.Usage)
	case wire.Failed(e):
		f.clearMark(call.check, e.ID) // nothing is paid now, so a retry must pay
	default:
		if f.isMarked(call.retried) {
			doubt(&e.Usage)
		}
		f.setMark(call.changed)
	}
	if !applies {
		e.Admission, difference = wire.ShortAdmission(e.Admission), fixed.Dec{}
	}
	return difference
}

// unmark lets another event pay the difference to its check's price, if a void one had paid it.
func (f *Fold) unmark(void *booking) {
	if void.Difference.IsZero() {
		return
	}
	f.clearMark(Identity{void.Account, requestMark + wire.ShortAdmission(void.Ref)}, void.ID)
	if call, hasID := marksOfCall(void.Account, void.Ref); hasID {
		f.clearMark(call.changed, void.ID)
	}
}
