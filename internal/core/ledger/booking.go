package ledger

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/tallygate/tallygate/internal/core/credit"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// booking is an event or check in the books, with the corrections to it so far.
type booking struct {
	// Entry is as it was first booked, but for Cost, Difference and Unpriced, which include the corrections.
	Entry
	paid credit.Paid
	void bool
	// earlier is the booking that had the id before, if any.
	earlier *booking
}

// at returns the newest booking of b's id that has this time, or nil. It accepts a nil b.
func (b *booking) at(time int64) *booking {
	for b != nil && b.Time != time {
		b = b.earlier
	}
	return b
}

// bookings finds the events that records correct or void.
type bookings struct {
	// wanted has the ids that the current batch asks about, and nil for each that is not booked.
	wanted map[Identity]*booking
	// The source has the entries up to stored, and unstored those of the Writes taken since.
	stored   wire.Position
	unstored [][]Entry
}

func (b *bookings) taken(entries []Entry) {
	if len(entries) > 0 {
		b.unstored = append(b.unstored, entries)
	}
}

func (b *bookings) forget(through wire.Position) {
	b.stored = through
	b.unstored = slices.DeleteFunc(b.unstored, func(entries []Entry) bool { return entries[len(entries)-1].Position <= through })
}

// add takes in an entry, if it is about a wanted id. Entries must come in order.
func (b *bookings) add(e *Entry) {
	if len(b.wanted) == 0 {
		return
	}
	id := Identity{e.Account, e.ID}
	if e.Kind == EntryCorrection {
		id.ID = e.Ref
	}
	newest, wanted := b.wanted[id]
	booked := newest.at(e.Time)
	switch {
	case !wanted:
	case e.Kind == EntryEvent || e.Kind == EntryCheck:
		booked = &booking{Entry: *e, earlier: newest}
		booked.paid.Add(e.payment(), int64(e.Position))
		b.wanted[id] = booked
	case booked == nil:
	case e.Kind == EntryCorrection:
		booked.Cost, booked.Unpriced = booked.Cost.Add(e.Cost).Add(e.Cut), booked.Unpriced+e.Unpriced
		booked.Difference = booked.Difference.Add(e.Difference)
		booked.paid.Add(e.payment(), int64(e.Position))
	case e.Kind.Voids():
		booked.void = true
	}
}

func (e *Entry) payment() credit.Payment {
	p := credit.Payment{Draws: e.Draws, Owed: e.Owed, Billable: e.Cost.Sub(e.Covered).Sub(e.Owed)}
	if len(e.Draws) == 0 && !e.Covered.IsZero() { // an entry of format 1
		p.Draws = []credit.Draw{{Grant: credit.OpeningGrant.ID, Until: credit.Never, Amount: e.Covered}}
	}
	return p
}

// targetOf returns the id of the event that a record corrects or voids, if it does.
func targetOf(r *wire.Record) (Identity, bool) {
	switch {
	case r.Kind == wire.KindCorrection:
		return Identity{r.Event.Account, r.Correction.Corrects}, true
	case r.Kind == wire.KindCommand && r.Command.Type == schema.VoidEvent:
		return Identity{r.Command.Account, r.Command.Event}, true
	}
	return Identity{}, false
}

// fetchBookings finds the events that the inputs correct, void or retry, as they stand before them.
func (f *Fold) fetchBookings(ctx context.Context, inputs []Input) error {
	b := &f.bookings
	ids := f.retriedChecks(inputs)
	for i := range inputs {
		if id, ok := targetOf(&inputs[i].Record); ok && inputs[i].Err == nil {
			ids = append(ids, id)
		}
	}
	b.wanted = nil
	if len(ids) == 0 {
		return nil
	}
	b.wanted = map[Identity]*booking{}
	for _, id := range ids {
		b.wanted[id] = nil
	}
	found, err := f.source.Booked(ctx, slices.Collect(maps.Keys(b.wanted)))
	if err != nil {
		return fmt.Errorf("looking up the events to correct: %w", err)
	}
	b.addStored(found)
	for _, entries := range append(slices.Clip(b.unstored), f.writes.Entries) {
		for i := range entries {
			b.add(&entries[i])
		}
	}
	return nil
}

func (b *bookings) addStored(found []Entry) {
	order := func(x, y Entry) int {
		return cmp.Or(cmp.Compare(x.Position, y.Position), cmp.Compare(x.Account, y.Account), cmp.Compare(x.ID, y.ID))
	}
	slices.SortFunc(found, order)
	found = slices.CompactFunc(found, func(x, y Entry) bool { return order(x, y) == 0 }) // a replay may have stored one twice
	for i := range found {
		if found[i].Position <= b.stored {
			b.add(&found[i])
		}
	}
}

// Live returns the newest booking of each of these ids that has one and is not void, with
// its corrections in its Cost. It is for readers outside the fold.
func Live(ctx context.Context, source Source, ids []Identity) (live []Entry, err error) {
	fates, err := Fates(ctx, source, ids)
	for _, fate := range fates {
		if !fate.Void && !fate.Reused {
			live = append(live, fate.Entry)
		}
	}
	return live, err
}

func (e *Entry) names() *schema.Event {
	return &schema.Event{Account: e.Account, Key: e.Key, User: e.User, Model: e.Model, Endpoint: e.Endpoint, Labels: e.Labels}
}
