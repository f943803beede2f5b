package reprice

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/internal/util/meters"
	"github.com/tallygate/tallygate/schema"
)

// event is a stored event or batch of checks. Its cost, difference and unpriced include its corrections.
type event struct {
	schema.Event
	position, arrived int64
	plan              string
	cost, difference  fixed.Dec
	unpriced          int8
	corrections       int
	// An event that is undone is void too.
	void, undone bool
	isCheck      bool
}

// doubtful reports whether the fold could not tell the price of the event's request.
func (e *event) doubtful() bool {
	return !e.void && e.Usage.Other[meters.DoubtfulRequests] != schema.Quantity{}
}

// eachPage reads the events in the order of the table's key, so each page starts
// where the last ended, and reads nothing again.
func (j *job) eachPage(ctx context.Context, handle func([]event) error) error {
	last := event{position: -1}
	for {
		events, err := j.eventsAfter(ctx, &last)
		if err == nil && len(events) > 0 {
			err = j.addCorrections(ctx, events)
		}
		if err != nil {
			return fmt.Errorf("reading events: %w", err)
		}
		if len(events) == 0 {
			return nil
		}
		if err := handle(events); err != nil {
			return err
		}
		last = events[len(events)-1]
	}
}

// selected is the condition on an event, and so on its corrections, which have its names and time.
// It takes in more than was asked for, since the summary tells of other models that need a correction,
// and of calls whose check and event lie on two sides of the range's edge.
func (j *job) selected(p store.Params) string {
	nanos := func(t time.Time) int64 { return int64(t.Sub(time.Unix(0, 0))) } // which saturates
	from, to := j.From, j.To
	if j.policy.Prices.ChargesRequests() {
		from, to = from.Add(-wire.MaxHold), to.Add(wire.MaxHold)
	}
	sql := "time >= " + p.Instant(max(nanos(from), 0)) + " AND time < " + p.Instant(max(nanos(to), 0))
	if j.Account != "" {
		sql += " AND account = " + p.Text(j.Account)
	}
	return sql
}

func (j *job) eventsAfter(ctx context.Context, last *event) (events []event, err error) {
	p := store.Params{}
	where := fmt.Sprintf("kind IN ('event', 'check') AND %s AND id >= %s AND (id, account, position) > (%[2]s, %s, %s)",
		j.selected(p), p.Text(last.ID), p.Text(last.Account), p.Int(last.position))
	if j.UnpricedOnly {
		// What has the price of a request is read too, so that the summary can tell of it.
		where += fmt.Sprintf(" AND (unpriced = 1 OR %t AND (kind = 'check' OR "+keepsItsCheck+") OR id IN (SELECT ref FROM tg_entries WHERE kind = 'correction' AND unpriced = 1 AND %s))",
			j.policy.Prices.ChargesRequests(), j.selected(p))
	}
	var (
		e                event
		u                = &e.Usage
		at               int64
		other            map[string]string
		cost, difference string
	)
	err = j.books.Store.Select(ctx, `SELECT id, account, position, toUnixTimestamp64Nano(arrived), toUnixTimestamp64Nano(time), key, user, model, endpoint, labels, plan, ref,
			requests, input_tokens, cache_read_tokens, cache_write_tokens, output_tokens, CAST(other, 'Map(String, String)'), toString(cost), toString(difference), unpriced, toBool(kind = 'check')
		FROM tg_entries WHERE `+where+` ORDER BY id, account, position LIMIT `+p.Int(int64(j.PageSize)), p,
		[]any{
			&e.ID, &e.Account, &e.position, &e.arrived, &at, &e.Key, &e.User, &e.Model, &e.Endpoint, &e.Labels, &e.plan, &e.Admission,
			&u.Requests, &u.InputTokens, &u.CacheReadTokens, &u.CacheWriteTokens, &u.OutputTokens, &other, &cost, &difference, &e.unpriced, &e.isCheck,
		},
		func() (err error) {
			if n := len(events) - 1; n >= 0 && events[n].position == e.position && events[n].Account == e.Account {
				return nil // a replay wrote it again
			}
			e.Time, u.Other = time.Unix(0, at), nil
			for meter, text := range other {
				amount, err := schema.ParseQuantity(text)
				if err == nil {
					err = u.Set(meter, amount)
				}
				if err != nil {
					return err
				}
			}
			e.cost, e.difference, err = parseAmounts(cost, difference)
			events = append(events, e)
			return err
		})
	return events, err
}

// addCorrections also counts those that another producer wrote, and finds which events are void.
func (j *job) addCorrections(ctx context.Context, events []event) error {
	type identity struct {
		account, id string
		time        int64
	}
	byIdentity := make(map[identity][]*event, len(events))
	for i := range events {
		e := &events[i]
		key := identity{e.Account, e.ID, e.Time.UnixNano()}
		byIdentity[key] = append(byIdentity[key], e)
	}
	var (
		key                        identity
		id, kind, cost, difference string
		position                   int64
		unpriced                   int8
	)
	p := store.Params{}
	return j.books.Store.Select(ctx, `SELECT DISTINCT account, ref, toUnixTimestamp64Nano(time), id, position, toString(cost + cut), toString(difference), unpriced, toString(kind) AS name
		FROM tg_entries PREWHERE kind IN ('correction', 'void', 'undo') WHERE ref BETWEEN `+p.Text(events[0].ID)+` AND `+p.Text(events[len(events)-1].ID)+` AND `+j.selected(p),
		p, []any{&key.account, &key.id, &key.time, &id, &position, &cost, &difference, &unpriced, &kind}, func() error {
			amount, toCheck, err := parseAmounts(cost, difference)
			for _, e := range slices.Backward(byIdentity[key]) {
				if e.position > position {
					continue // the id was booked again after this
				}
				if kind != "correction" {
					e.void, e.undone = true, kind == "undo"
					break
				}
				if !strings.HasPrefix(id, ownPrefix) || strings.HasPrefix(id, e.idPrefix()) {
					e.cost, e.unpriced, e.corrections = e.cost.Add(amount), e.unpriced+unpriced, e.corrections+1
					e.difference = e.difference.Add(toCheck)
					break
				}
			}
			return err
		})
}

func parseAmounts(costText, differenceText string) (cost, difference fixed.Dec, err error) {
	cost, badCost := fixed.Parse(costText)
	difference, badDifference := fixed.Parse(differenceText)
	return cost, difference, cmp.Or(badCost, badDifference)
}
