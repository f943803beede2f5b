package reprice

import (
	"context"
	"fmt"
	"maps"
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
	// left has, by model, the corrections that the request's filters leave out.
	left map[string]fixed.Dec
	// lowered has the first event of each account whose cost falls.
	lowered map[string]wire.Position
	// lateRises has the accounts with a cost that rises after the included credit of its time has expired.
	lateRises map[string]bool
	cutBefore map[string]fixed.Dec
	// The price of a request is in both its check and its event. These say where either has changed.
	checksBefore, eventsWithin, checksWithin, eventsAfter bool
}

// beside takes an event that is just outside a range which starts at from.
func (d *doubts) beside(e *event, change *wire.Correction, from time.Time) {
	if e.Time.Before(from) {
		d.checksBefore = d.checksBefore || e.isCheck && !change.Cost.IsZero()
	} else {
		d.eventsAfter = d.eventsAfter || !change.Difference.IsZero()
	}
}

func newDoubts() doubts {
	return doubts{lostPlans: map[string]int64{}, left: map[string]fixed.Dec{}, lowered: map[string]wire.Position{}, lateRises: map[string]bool{}}
}

func (d *doubts) leave(e *event, change fixed.Dec) {
	if !change.IsZero() {
		d.left[e.Model] = d.left[e.Model].Add(change)
	}
}

func (d *doubts) note(e *event, plan *policy.Plan, correction *wire.Correction) {
	change := correction.Cost
	d.checksWithin, d.eventsWithin = d.checksWithin || e.isCheck, d.eventsWithin || !correction.Difference.IsZero()
	if first, found := d.lowered[e.Account]; change.Negative() && (!found || wire.Position(e.position) < first) {
		d.lowered[e.Account] = wire.Position(e.position)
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
	for _, model := range slices.Sorted(maps.Keys(d.left)) {
		say("--model or --unpriced-only leaves out events of the model %q, which the policy would correct by $%s", model, d.left[model])
	}
	for _, account := range slices.Sorted(maps.Keys(d.lateRises)) {
		say("%s pays the higher cost from its present credit, and not from the included credit of the usage's time, which has expired", account)
	}
	if d.checksBefore && d.eventsWithin || d.checksWithin && d.eventsAfter {
		say("an edge of the range may lie between a check and its event, whose request then has the wrong price; run again with a range that is a day wider at that edge")
	}
	// A failed call's check falls and its event rises, which gives nothing back.
	netLowered := map[string]wire.Position{}
	for _, line := range j.Lines {
		if line.After.Cmp(line.Before) < 0 {
			netLowered[line.Account] = d.lowered[line.Account]
		}
	}
	refunded, err := j.books.RefundedSince(ctx, netLowered)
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
