package books

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// Standing says how an event's id is in the books already.
type Standing string

const (
	// Same is the same event, and Different another under its id.
	Same      Standing = "same"
	Different Standing = "different"
	// OtherHistory is the same event, but that only one of the two is history.
	OtherHistory Standing = "other_history"
	// Voided was taken back by a command, which leaves its id used.
	Voided Standing = "voided"
)

// ImportPreview is what sending some events would do.
type ImportPreview struct {
	// Counted has the events that are not new.
	Counted []Counted `json:"counted"`
	// Cost is of all the events, and NewCost of the new ones, on their accounts' present plans.
	Cost    schema.Money `json:"cost"`
	NewCost schema.Money `json:"new_cost"`
	// Unpriced counts the new events with usage that has no price.
	Unpriced int64 `json:"unpriced"`
	// Alike has the other imports that seem to have booked new events under other ids.
	Alike []Alike `json:"alike,omitempty"`
}

// Counted is an event whose id is in the books.
type Counted struct {
	Index    int      `json:"index"`
	Standing Standing `json:"standing"`
}

// Alike is an import, and how many of its events have the account, time and size of a new one.
type Alike struct {
	Import       string `json:"import"`
	Events       int64  `json:"events"`
	FirstRelease bool   `json:"first_release,omitempty"`
}

// PreviewImport compares an import's events with the books, and prices them. An event with no time is
// the same as one of any time. Looking for events that are alike reads all of their span of time.
func (b *Books) PreviewImport(ctx context.Context, id string, events []schema.Event, findAlike bool) (ImportPreview, error) {
	preview := ImportPreview{Counted: []Counted{}}
	now, timeless, ids := time.Now(), make([]bool, len(events)), make([]ledger.Identity, len(events))
	for i := range events {
		timeless[i] = events[i].Time.IsZero()
		if err := wire.Prepare(&events[i], now); err != nil {
			return preview, &wire.BatchError{Index: i, Err: err}
		}
		ids[i] = ledger.Identity{Account: events[i].Account, ID: events[i].ID}
	}
	p, err := b.Policy(ctx)
	if err != nil {
		return preview, err
	}
	plans, err := b.plansOf(ctx, p, events)
	if err != nil {
		return preview, err
	}
	booked, err := b.lastBookings(ctx, ids)
	if err != nil {
		return preview, err
	}
	var fresh []*schema.Event
	for i := range events {
		e := &events[i]
		cost, priced := p.EventCost(plans[e.Account], e)
		preview.Cost = preview.Cost.Add(schema.Money(cost))
		standing := booked[ids[i]].standingOf(e, timeless[i], now.Add(-p.DedupeWindow))
		if standing != "" {
			preview.Counted = append(preview.Counted, Counted{i, standing})
			continue
		}
		preview.NewCost, fresh = preview.NewCost.Add(schema.Money(cost)), append(fresh, e)
		if !priced {
			preview.Unpriced++
		}
	}
	if findAlike && len(fresh) > 0 {
		preview.Alike, err = b.alike(ctx, id, fresh)
	}
	return preview, err
}

func (b *Books) plansOf(ctx context.Context, p *policy.Policy, events []schema.Event) (map[string]*policy.Plan, error) {
	plans := map[string]*policy.Plan{}
	var accounts []wire.Subject
	for i := range events {
		if account := events[i].Account; plans[account] == nil {
			plans[account], accounts = p.Default, append(accounts, wire.Subject{Account: account})
		}
	}
	rows, err := b.Store.Subjects(ctx, accounts)
	if err != nil {
		return nil, err
	}
	for _, row := range rows {
		state, err := subject.Decode(row.State)
		if err != nil {
			return nil, err
		}
		plans[row.Subject.Account] = state.Standing.PlanIn(p)
	}
	return plans, nil
}

// lastBooking is the newest entry that used an id, and was not undone.
type lastBooking struct {
	ledger.Entry
	void bool
}

func (b *Books) lastBookings(ctx context.Context, ids []ledger.Identity) (map[ledger.Identity]*lastBooking, error) {
	// Most ids are new, and this lookup is the one that is quick to show it.
	used, err := b.Store.Entries(ctx, ids, -1)
	if err != nil || len(used) == 0 {
		return nil, err
	}
	ids = nil
	for _, earlier := range used {
		ids = append(ids, earlier.Identity)
	}
	entries, err := b.Store.Booked(ctx, ids)
	slices.SortFunc(entries, func(x, y ledger.Entry) int { return cmp.Compare(x.Position, y.Position) })
	last := map[ledger.Identity]*lastBooking{}
	for _, e := range entries {
		id := ledger.Identity{Account: e.Account, ID: e.ID}
		switch {
		case e.Kind == ledger.EntryUndo:
			delete(last, id)
		case e.Kind != ledger.EntryVoid:
			last[id] = &lastBooking{Entry: e}
		case last[id] != nil:
			last[id].void = true
		}
	}
	return last, err
}

// standingOf returns "" for a new event. An id that arrived before the duplicate window is free
// for another event, but the same one is still not new.
func (booked *lastBooking) standingOf(e *schema.Event, timeless bool, window time.Time) Standing {
	if booked == nil {
		return ""
	}
	// A key's labels are laid over an event's own, and may have changed since.
	sameLabels := e.Key != "" || maps.Equal(booked.Labels, e.Labels)
	same := (timeless || booked.Time == e.Time.UnixNano()) && booked.Key == e.Key && booked.User == e.User && booked.Model == e.Model &&
		booked.Endpoint == e.Endpoint && sameLabels && maps.Equal(maps.Collect(booked.Usage.All()), maps.Collect(e.Usage.All()))
	switch {
	case !same && booked.Arrived <= window.UnixNano():
		return ""
	case booked.void:
		return Voided
	case !same:
		return Different
	case booked.History != e.History:
		return OtherHistory
	}
	return Same
}

// likeness is what any reading of a row agrees on. Readings differ in what they take for input,
// so that only tells apart the rows that have no output.
type likeness struct {
	account             string
	time, input, output int64
}

func likenessOf(account string, at int64, u *schema.Usage) likeness {
	if u.OutputTokens != 0 {
		return likeness{account, at, 0, u.OutputTokens}
	}
	return likeness{account, at, u.InputTokens, 0}
}

func (b *Books) alike(ctx context.Context, id string, events []*schema.Event) ([]Alike, error) {
	ids, err := b.Store.ImportedAt(ctx, events)
	if err != nil || len(ids) == 0 {
		return nil, err
	}
	live, err := ledger.Live(ctx, b.Store, ids)
	models := map[likeness][]string{}
	for _, e := range events {
		if like := likenessOf(e.Account, e.Time.UnixNano(), &e.Usage); like.input+like.output > 0 {
			models[like] = append(models[like], e.Model)
		}
	}
	counts := map[Alike]int64{}
	for _, e := range live {
		other := Alike{Import: e.Import}
		if e.Import == "" {
			other = Alike{Import: e.ID[:min(len(e.ID), importIDLength)], FirstRelease: true}
		}
		// The first release read no export's model unaided.
		found := models[likenessOf(e.Account, e.Time, &e.Usage)]
		if other.Import != id && (slices.Contains(found, e.Model) || other.FirstRelease && len(found) > 0) {
			counts[other]++
		}
	}
	var all []Alike
	for other, count := range counts {
		other.Events = count
		all = append(all, other)
	}
	slices.SortFunc(all, func(x, y Alike) int { return cmp.Compare(x.Import, y.Import) })
	return all, err
}

// importIDLength is the length of the digest that starts an id that an import made.
const importIDLength = 24
