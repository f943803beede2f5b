package books

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// Import is what an import has in the books, less what has been voided.
type Import struct {
	Events int64        `json:"events"`
	Cost   schema.Money `json:"cost"`
	// Warnings are of the accounts for which voiding these events may return money twice, or has left credit unused.
	Warnings []string `json:"warnings,omitempty"`
}

// ofImport is the condition on the entries of an import. Those of format 1 do not name
// theirs, but where it made their ids, those start with its own.
func ofImport(p store.Params, id string) string {
	return "(import = " + p.Text(id) + " OR startsWith(if(kind = 'correction', ref, id), " + p.Text(id+"-") + "))"
}

// Import sums what an import has in the books.
func (b *Books) Import(ctx context.Context, id string) (sum Import, err error) {
	ctx, err = b.Store.Current(ctx)
	if err != nil {
		return sum, err
	}
	var cost string
	p := store.Params{}
	err = b.Store.Select(ctx, `SELECT toInt64(countIf(kind = 'event')) - toInt64(countIf(kind IN ('void', 'undo'))), toString(sum(cost))
		FROM tg_entries FINAL WHERE `+ofImport(p, id), p, []any{&sum.Events, &cost}, func() (err error) {
		sum.Cost, err = schema.ParseMoney(cost)
		return err
	})
	if err == nil {
		sum.Warnings, err = b.importReturned(ctx, id)
	}
	return sum, err
}

func (b *Books) importReturned(ctx context.Context, id string) ([]string, error) {
	var account string
	var position, arrived int64
	p, since, first := store.Params{}, map[string]wire.Position{}, int64(math.MaxInt64)
	query := "SELECT account, min(position), toUnixTimestamp64Nano(min(arrived)) FROM tg_entries WHERE kind = 'event' AND cost > 0 AND " + ofImport(p, id) + " GROUP BY account"
	err := b.Store.Select(ctx, query, p, []any{&account, &position, &arrived}, func() error {
		since[account], first = wire.Position(position), min(first, arrived)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return b.Returned(ctx, since, first)
}

// Undone is the result of undoing one page of an import.
type Undone struct {
	Import
	// Next is the cursor of the next page, and is empty on the last.
	Next string `json:"next,omitempty"`
}

const undoPage = 10_000

// Undo voids the next page of what an import booked, and returns once that is in the books.
// Events that the import found already counted are not its own, and stay. It is safe to repeat.
func (b *Books) Undo(ctx context.Context, id, cursor, note string) (done Undone, err error) {
	if err := b.Settle(ctx); err != nil {
		return done, err
	}
	current, err := b.Store.Current(ctx)
	if err != nil {
		return done, err
	}
	var ids []ledger.Identity
	var last ledger.Identity
	last.ID, last.Account, _ = strings.Cut(cursor, "\n")
	p := store.Params{}
	err = b.Store.Select(current, fmt.Sprintf("SELECT DISTINCT id, account FROM tg_entries WHERE kind = 'event' AND %s AND id >= %s AND (id, account) > (%[2]s, %s) ORDER BY id, account LIMIT %d",
		ofImport(p, id), p.Text(last.ID), p.Text(last.Account), undoPage), p, []any{&last.ID, &last.Account}, func() error {
		ids = append(ids, last)
		return nil
	})
	if err != nil || len(ids) == 0 {
		return done, err
	}
	live, err := ledger.Live(current, b.Store, ids)
	if err != nil {
		return done, err
	}
	live = slices.DeleteFunc(live, func(e ledger.Entry) bool { return e.Import != id && !strings.HasPrefix(e.ID, id+"-") })
	if cursor == "" && len(live) > 0 {
		if done.Warnings, err = b.importReturned(current, id); err != nil {
			return done, err
		}
	}
	var records []*wire.Record
	for _, e := range live {
		undo := &wire.Correction{Corrects: e.ID, Undo: true, Booked: &e.Position, Note: note}
		records = append(records, &wire.Record{Kind: wire.KindCorrection, Event: schema.Event{ID: wire.NewID(), Account: e.Account}, Correction: undo})
		done.Events, done.Cost = done.Events+1, done.Cost.Add(schema.Money(e.Cost))
	}
	if len(ids) == undoPage {
		done.Next = last.ID + "\n" + last.Account
	}
	if err := b.Topic.Send(ctx, records...); err != nil {
		return done, err
	}
	return done, b.Settle(ctx)
}
