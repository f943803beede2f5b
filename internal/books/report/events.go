package report

import (
	"context"
	"fmt"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/ledger"
)

// EventQuery asks for a page of one account's events.
type EventQuery struct {
	Account string
	// From and To bound the events' own times. To is exclusive.
	From, To time.Time
	Limit    int
	// Cursor is the Next of the page before.
	Cursor string
}

// EventPage has events, the latest first, and those checks that had a cost of their own.
type EventPage struct {
	Events []ledger.Fate
	// Next is the cursor of the next page, and is empty on the last.
	Next string
}

// eventPlace is where an event stands in the order of the pages.
type eventPlace struct {
	Time, Position int64
	ID             string
}

// Events returns one page of the events that retention has kept.
func Events(ctx context.Context, books *store.Store, q EventQuery) (page EventPage, err error) {
	// A replica that lags would show a void event as standing.
	ctx, err = books.Proved(ctx)
	if err != nil {
		return page, err
	}
	places, err := eventPlaces(ctx, books, q)
	if err != nil || len(places) == 0 {
		return page, err
	}
	if len(places) > q.Limit {
		places = places[:q.Limit]
		page.Next = encodeCursor(places[q.Limit-1])
	}
	ids := make([]ledger.Identity, len(places))
	for i, place := range places {
		ids[i] = ledger.Identity{Account: q.Account, ID: place.ID}
	}
	fates, err := ledger.Fates(ctx, books, ids)
	if err != nil {
		return EventPage{}, fmt.Errorf("reading what became of events: %w", err)
	}
	byPlace := map[eventPlace]ledger.Fate{}
	for _, fate := range fates {
		byPlace[eventPlace{fate.Time, int64(fate.Position), fate.ID}] = fate
	}
	for _, place := range places {
		// Retention may have removed it between the two reads.
		if fate, kept := byPlace[place]; kept {
			page.Events = append(page.Events, fate)
		}
	}
	return page, nil
}

// eventPlaces returns one more than the limit, if there is a next page.
func eventPlaces(ctx context.Context, books *store.Store, q EventQuery) (places []eventPlace, err error) {
	p := store.Params{}
	from, to := span(q.From, q.To)
	where := "account = " + p.Text(q.Account) + " AND time >= " + p.Instant(from) + " AND time < " + p.Instant(to)
	if q.Cursor != "" {
		var after eventPlace
		if !decodeCursor(q.Cursor, &after) {
			return nil, errCursor
		}
		where += fmt.Sprintf(" AND (at, position, id) < (%s, %s, %s)", p.Int(after.Time), p.Int(after.Position), p.Text(after.ID))
	}
	// A replay may have stored a row twice. FINAL would read every account's rows.
	sql := `SELECT toUnixTimestamp64Nano(time) AS at, position, id FROM tg_entries WHERE (kind = 'event' OR kind = 'check' AND cost != 0) AND ` + where +
		` ORDER BY at DESC, position DESC, id DESC LIMIT 1 BY position, id LIMIT ` + p.Int(int64(q.Limit)+1)
	var place eventPlace
	err = books.Select(ctx, sql, p, []any{&place.Time, &place.Position, &place.ID}, func() error {
		places = append(places, place)
		return nil
	})
	return places, err
}
