package reprice

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

// doubts collects what an operator should know of a run, beyond its corrections.
type doubts struct {
	// lostPlans counts the events of each plan that the policy no longer has.
	lostPlans map[string]int64
	// filtered has, by model, the corrections that the request's filters leave out.
	filtered map[string]fixed.Dec
	// unsure has, by account, the ids of the checks and events whose request's price cannot be told.
	unsure map[string][]string
	// settled has the accounts with a doubt that was cleared, and requests those with a request that changes price.
	settled, requests map[string]bool
	// firstLowered is when the first event arrived whose cost falls.
	firstLowered int64
	// lowered has the first event of each account whose cost falls.
	lowered map[string]wire.Position
	// lateRises has the accounts with a cost that rises after the included credit of its time has expired.
	lateRises map[string]bool
	cutBefore map[string]fixed.Dec
	// made and left say which changes to the prices of requests are made, and which are left out.
	made, left halves
}

// halves has the models of the checks whose requests change price. That price is in both a check and its event.
type halves struct{ inChecks, inEvents map[string]bool }

func newHalves() halves { return halves{map[string]bool{}, map[string]bool{}} }

func (h halves) add(e *event, change *wire.Correction) {
	if e.isCheck && !change.Cost.IsZero() {
		h.inChecks[e.Model] = true
	} else if !change.Difference.IsZero() {
		check, _ := wire.CheckedAs(e.Admission)
		h.inEvents[check.Model] = true
	}
}

// meets reports whether one of h's checks may be that of one of other's events.
func (h halves) meets(other halves) bool {
	for model := range h.inChecks {
		if other.inEvents[model] {
			return true
		}
	}
	return false
}

func newDoubts() doubts {
	return doubts{
		lostPlans: map[string]int64{}, filtered: map[string]fixed.Dec{}, unsure: map[string][]string{},
		settled: map[string]bool{}, requests: map[string]bool{}, firstLowered: math.MaxInt64,
		lowered: map[string]wire.Position{}, lateRises: map[string]bool{}, made: newHalves(), left: newHalves(),
	}
}

// leave takes a change that a filter leaves out. With unpricedOnly, all that was read of priced events is their requests.
func (d *doubts) leave(e *event, change *wire.Correction, unpricedOnly bool) {
	d.left.add(e, change)
	amount := change.Cost
	if unpricedOnly && e.unpriced <= 0 && !e.isCheck {
		amount = change.Difference
	}
	if !amount.IsZero() {
		d.filtered[e.Model] = d.filtered[e.Model].Add(amount)
	}
}

func (d *doubts) note(e *event, plan *policy.Plan, correction *wire.Correction) {
	change := correction.Cost
	d.made.add(e, correction)
	if !change.IsZero() && (e.isCheck || e.doubtful()) {
		d.requests[e.Account] = true
	}
	if change.Negative() {
		d.firstLowered = min(d.firstLowered, e.arrived)
		if first, found := d.lowered[e.Account]; !found || wire.Position(e.position) < first {
			d.lowered[e.Account] = wire.Position(e.position)
		}
	}
	included := &plan.Credits
	if change.Positive() && included.Terms != 0 && !included.Rollover && included.Every.End(e.arrived) <= time.Now().UnixNano() {
		d.lateRises[e.Account] = true
	}
}

// cuts returns, by account, how much of the corrections to the range's events was not booked.
func (j *job) cuts(ctx context.Context) (map[string]fixed.Dec, error) {
	var account, amount string
	p, cuts := store.Params{}, map[string]fixed.Dec{}
	query := "SELECT account, toString(-sum(cut)) FROM tg_entries FINAL WHERE kind = 'correction' AND cut != 0 AND " + j.selected(p) + " GROUP BY account"
	return cuts, j.books.Store.Select(ctx, query, p, []any{&account, &amount}, func() (err error) {
		cuts[account], err = fixed.Parse(amount)
		return err
	})
}

func (j *job) warnings(ctx context.Context) (warnings []string, err error) {
	d := &j.doubts
	say := func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }
	for _, plan := range slices.Sorted(maps.Keys(d.lostPlans)) {
		say("%d events are left as they are: they were priced on plan %q, which the policy no longer has", d.lostPlans[plan], plan)
	}
	for _, model := range slices.Sorted(maps.Keys(d.filtered)) {
		say("--model or --unpriced-only leaves out events of the model %q, which the policy would correct by $%s", model, d.filtered[model])
	}
	for _, account := range slices.Sorted(maps.Keys(d.lateRises)) {
		say("%s pays the higher cost from its present credit, and not from the included credit of the usage's time, which has expired", account)
	}
	if d.made.meets(d.left) || d.left.meets(d.made) {
		say("a filter or an edge of the range may lie between a check and its event, whose request then has the wrong price; " +
			"run again without --unpriced-only or --model, and with a range that is a day wider at each edge")
	}
	for _, account := range slices.Sorted(maps.Keys(d.unsure)) {
		ids := d.unsure[account]
		say("%s has retried calls, or calls with several events, whose requests may now have the wrong price; "+
			"refund or bill the difference for these, unless you already have (%d in all): %q", account, len(ids), ids[:min(len(ids), 10)])
	}
	for _, account := range slices.Sorted(maps.Keys(d.settled)) {
		if d.requests[account] {
			say("%s has doubtful requests that were cleared, and this corrects its requests; take back whatever you had refunded or billed for those", account)
		}
	}
	// A failed call's check falls and its event rises, which gives nothing back.
	netLowered := map[string]wire.Position{}
	for _, line := range j.Lines {
		if line.After.Cmp(line.Before) < 0 {
			netLowered[line.Account] = d.lowered[line.Account]
		}
	}
	refunded, err := j.books.Returned(ctx, netLowered, d.firstLowered)
	if err != nil {
		return nil, err
	}
	warnings = append(warnings, refunded...)
	cuts, err := j.cuts(ctx)
	if err != nil {
		return nil, err
	}
	for _, account := range slices.Sorted(maps.Keys(cuts)) {
		if cut := cuts[account].Sub(d.cutBefore[account]); cut.Positive() {
			say("$%s of the corrections to these events was not booked, since %s has no more spend to give back", cut, account)
		}
	}
	retention, err := j.books.Store.Retention(ctx)
	if oldest := time.Now().Add(-retention.Entries); retention.Entries != 0 && j.From.Before(oldest.Add(wire.MaxAhead)) {
		say("events that arrived before %s may be past retention, and those cannot be priced again", oldest.UTC().Format(time.RFC3339))
	}
	return warnings, err
}
