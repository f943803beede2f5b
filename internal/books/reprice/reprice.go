// Package reprice prices stored events again, and books each difference as a correction.
package reprice

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/books"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/meters"
	"github.com/tallygate/tallygate/internal/util/table"
	"github.com/tallygate/tallygate/schema"
)

// Request says which events to price again.
type Request struct {
	// From and To bound the events' own times. To is exclusive.
	From, To time.Time
	// Account and Model are filters, unless they are empty.
	Account, Model string
	// UnpricedOnly leaves alone the events that have a price, even a wrong one.
	UnpricedOnly bool
	// ClearDoubts changes no cost. It only takes the flag off events whose request the operator has settled.
	ClearDoubts bool
	DryRun      bool
	Note        string
	// PageSize is how many events are in memory at once. Zero means 50,000.
	PageSize int
}

// Line is the corrections to one account's use of one model.
type Line struct {
	Account string `json:"account"`
	Model   string `json:"model"`
	Events  int64  `json:"events"`
	// Before and After are the cost of those events, with any earlier corrections.
	Before schema.Money `json:"before"`
	After  schema.Money `json:"after"`
	// Priced counts the events that gain a price, and Unpriced those that lose one.
	Priced   int64 `json:"priced"`
	Unpriced int64 `json:"unpriced"`
}

// Summary is what Run did, or in a dry run would do.
type Summary struct {
	Lines     []Line       `json:"lines"`
	Examined  int64        `json:"examined"`
	Corrected int64        `json:"corrected"`
	Change    schema.Money `json:"change"`
	// StillUnpriced counts the examined events that the policy in force cannot price.
	StillUnpriced int64    `json:"still_unpriced"`
	Warnings      []string `json:"warnings,omitempty"`
}

// patience bounds each wait for Kafka or for the aggregators.
const patience = 5 * time.Minute

type job struct {
	Request
	Summary
	books  *books.Books
	policy *policy.Policy
	lines  map[[2]string]Line
	doubts doubts
	calls  calls
}

// Run returns once the corrections are in the books. After an error, run it again:
// what was corrected is not corrected twice.
func Run(ctx context.Context, books *books.Books, request Request) (Summary, error) {
	if !request.From.Before(request.To) {
		return Summary{}, errors.New("the range is empty: to must be after from")
	}
	if err := wire.CheckName("note", request.Note); err != nil {
		return Summary{}, err
	}
	request.UnpricedOnly = request.UnpricedOnly || request.ClearDoubts
	j := &job{Request: request, books: books, lines: map[[2]string]Line{}, doubts: newDoubts()}
	j.PageSize = cmp.Or(j.PageSize, 50_000)
	_, err := books.Store.Books(ctx)
	if err == nil {
		err = patiently(ctx, books.Settle)
	}
	if err != nil {
		return Summary{}, err
	}
	// A replica that lacked an earlier correction would have it made again.
	current, err := books.Store.Current(ctx)
	if err != nil {
		return Summary{}, err
	}
	if j.policy, err = books.Policy(current); err != nil {
		return Summary{}, err
	}
	if j.doubts.cutBefore, err = j.cuts(current); err != nil {
		return Summary{}, err
	}
	if err = j.findRetries(current); err != nil {
		return Summary{}, err
	}
	err = j.eachPage(current, func(events []event) error {
		if err := j.findShared(current, events); err != nil {
			return err
		}
		var records []*wire.Record
		for i := range events {
			if r := j.correct(&events[i]); r != nil && !j.DryRun {
				records = append(records, r)
			}
		}
		// Rises go first, since a fall is cut to what its account has spent.
		slices.SortStableFunc(records, func(a, b *wire.Record) int { return b.Correction.Cost.Cmp(a.Correction.Cost) })
		return patiently(ctx, func(ctx context.Context) error { return books.Topic.Send(ctx, records...) })
	})
	if err != nil {
		return Summary{}, err
	}
	if !j.DryRun {
		if err := patiently(ctx, books.Settle); err != nil {
			return Summary{}, fmt.Errorf("the corrections are in the log, but not yet in the books: %w", err)
		}
	}
	return j.summary(ctx)
}

func patiently(ctx context.Context, wait func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return wait(ctx)
}

// noPolicy is the plan of the events that came before any policy.
const noPolicy = "default"

// planOf returns the plan that an event was first priced on, or nil if the policy has it no more.
func (j *job) planOf(e *event) *policy.Plan {
	if plan := j.policy.Plans[e.plan]; plan != nil || e.plan != noPolicy {
		return plan
	}
	return j.policy.Default
}

// correct returns the record that brings an event to its price, or nil if it needs none.
func (j *job) correct(e *event) *wire.Record {
	inRange, plan := !e.Time.Before(j.From) && e.Time.Before(j.To), j.planOf(e)
	if plan == nil && inRange && j.asksFor(e, e.Model) && !e.void {
		j.doubts.lostPlans[e.plan]++
	}
	if plan == nil || e.undone {
		return nil
	}
	if sure := j.chargeOnce(e, plan); !sure && inRange && !j.ClearDoubts {
		j.doubts.unsure[e.Account] = append(j.doubts.unsure[e.Account], e.ID)
	}
	if e.doubtful() && e.unpriced <= 0 {
		j.doubts.settled[e.Account] = true
	}
	change, priced := j.changeTo(e, plan)
	switch {
	case !inRange:
		if e.isCheck == e.Time.Before(j.From) { // a check comes before its event
			j.doubts.left.add(e, &change)
		}
		return nil
	case !j.asksFor(e, j.modelOf(e, plan, &change)):
		j.doubts.leave(e, &change, j.UnpricedOnly)
		return nil
	}
	needed := !change.Cost.IsZero() || !change.Difference.IsZero() || change.Unpriced != 0
	if needed || !e.void {
		j.Examined++
	}
	if !priced {
		j.StillUnpriced++
	}
	if !needed {
		return nil
	}
	j.tally(e, &change)
	j.doubts.note(e, plan, &change)
	r := &wire.Record{Kind: wire.KindCorrection, Event: e.Event, Correction: &change}
	r.Event.ID, r.Event.Admission, r.Event.Usage = e.nextCorrectionID(), "", schema.Usage{NoRequest: true}
	return r
}

// modelOf returns the model under which a correction is made. One that makes up for the price
// of its check must not be made without that check's own.
func (j *job) modelOf(e *event, plan *policy.Plan, change *wire.Correction) string {
	if change.Difference.IsZero() {
		return e.Model
	}
	check, _ := wire.CheckedAs(e.Admission)
	if charged, _ := j.policy.Cost(plan, check.Model, e.Time, &schema.Usage{Requests: 1}); charged.IsZero() {
		return e.Model
	}
	return check.Model
}

func (j *job) asksFor(e *event, model string) bool {
	return (j.Model == "" || model == j.Model) && (!j.UnpricedOnly || e.unpriced > 0 && !e.void)
}

// changeTo returns how an event's cost differs from its price on a plan.
func (j *job) changeTo(e *event, plan *policy.Plan) (change wire.Correction, priced bool) {
	change = wire.Correction{Corrects: e.ID, Note: j.Note}
	event := e.Event
	if e.doubtful() && (j.ClearDoubts || e.unpriced <= 0) { // a doubt that was cleared stays so
		event.Usage.Other = maps.Clone(event.Usage.Other)
		delete(event.Usage.Other, meters.DoubtfulRequests)
	}
	cost, priced := j.policy.EventCost(plan, &event)
	difference := j.policy.RequestDifference(plan, &event)
	switch {
	case j.ClearDoubts && !e.doubtful():
		return change, e.void || e.unpriced <= 0
	case j.ClearDoubts:
	case e.void:
		change.Difference = ledger.RebateChange(e.difference, difference)
		change.Cost = change.Difference
		return change, true
	default:
		change.Cost, change.Difference = cost.Sub(e.cost), difference.Sub(e.difference)
	}
	switch {
	case priced && e.unpriced > 0:
		change.Unpriced = -1
	case !priced && e.unpriced <= 0:
		change.Unpriced = 1
	}
	return change, priced
}

func (j *job) tally(e *event, change *wire.Correction) {
	before := e.cost
	if e.void {
		before = e.difference // all that its void has left
	}
	line := j.lines[[2]string{e.Account, e.Model}]
	line.Account, line.Model, line.Events = e.Account, e.Model, line.Events+1
	line.Before, line.After = line.Before.Add(schema.Money(before)), line.After.Add(schema.Money(before.Add(change.Cost)))
	line.Priced, line.Unpriced = line.Priced+int64(max(-change.Unpriced, 0)), line.Unpriced+int64(max(change.Unpriced, 0))
	j.lines[[2]string{e.Account, e.Model}] = line
	j.Corrected, j.Change = j.Corrected+1, j.Change.Add(schema.Money(change.Cost))
}

// nextCorrectionID is the same in two runs that see the same corrections, so the fold keeps one.
func (e *event) nextCorrectionID() string {
	id := e.idPrefix() + strconv.Itoa(e.corrections+1)
	if strings.HasPrefix(e.ID, wire.CheckPrefix) {
		// A failed call's retry is booked under the same id, and may arrive in the same millisecond.
		id += ":" + strconv.FormatInt(e.Time.UnixNano(), 10)
	}
	return id
}

const ownPrefix = "reprice:"

// idPrefix starts the id of each correction to the event. It is a digest, since an
// event's id may be as long as an id can be, and it covers the arrival, since an id
// may be used again after the dedupe window. It is stored: it must never change.
func (e *event) idPrefix() string {
	digest := sha256.Sum256(fmt.Appendf(nil, "%d %s", e.arrived, e.ID))
	return fmt.Sprintf("%s%x:", ownPrefix, digest[:16])
}

func (j *job) summary(ctx context.Context) (Summary, error) {
	j.Lines = slices.AppendSeq([]Line{}, maps.Values(j.lines))
	slices.SortFunc(j.Lines, func(a, b Line) int { return cmp.Or(cmp.Compare(a.Account, b.Account), cmp.Compare(a.Model, b.Model)) })
	var err error
	j.Warnings, err = j.warnings(ctx)
	return j.Summary, err
}

// Table lays out the lines.
func (s Summary) Table() table.Table {
	t := table.Table{Columns: slices.Concat(table.Text("account", "model"), table.Values("events", "before", "after", "change", "priced", "unpriced"))}
	for _, l := range s.Lines {
		t.Rows = append(t.Rows, []string{
			l.Account, l.Model, fmt.Sprint(l.Events), l.Before.String(), l.After.String(), l.After.Sub(l.Before).String(), fmt.Sprint(l.Priced), fmt.Sprint(l.Unpriced),
		})
	}
	return t
}
