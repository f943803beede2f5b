package report

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

// noteMissing says where usage may never have reached the books. It goes by the time of each
// decision and not of the usage, so that a closed statement gains no note.
func (s *Statement) noteMissing(ctx context.Context, books *store.Store) error {
	return cmp.Or(s.noteUnreported(ctx, books), s.noteKills(ctx, books))
}

func (s *Statement) decisionsOf(p store.Params, account string, kind ledger.DecisionType) string {
	from, to := span(s.From, s.To)
	return fmt.Sprintf("tg_decisions FINAL WHERE account = %s AND type = %s AND time >= %s AND time < %s",
		p.Text(account), p.Text(string(kind)), p.Instant(from), p.Instant(to))
}

func (s *Statement) noteUnreported(ctx context.Context, books *store.Store) error {
	var calls int64
	var estimate, first, last string
	p := store.Params{}
	query := "SELECT sum(toInt64OrZero(detail['count'])), toString(sum(toDecimal128OrZero(detail['estimate'], 12))), " +
		"min(detail['first']), max(detail['last']) FROM " + s.decisionsOf(p, s.Account, ledger.CallsUnreported)
	return books.Select(ctx, query, p, []any{&calls, &estimate, &first, &last}, func() error {
		if calls > 0 {
			s.Notes = append(s.Notes, fmt.Sprintf("Allowed calls estimated at $%s in all had reported no usage long after their holds expired (calls: %d, expired from %s to %s). "+
				"Unless it was reported later, their usage is not billed. The decisions of type %s say more.", estimate, calls, first, last, ledger.CallsUnreported))
		}
		return nil
	})
}

// The calls that a kill cuts short are taken to have begun in this stretch around the node's last sign of life.
const beforeKill, afterKill = 10 * time.Minute, time.Minute

// noteKills notes the kills in or just after an hour in which the account had requests. A killed node cannot say whose calls it had.
func (s *Statement) noteKills(ctx context.Context, books *store.Store) error {
	var kills []time.Time
	var text string
	p := store.Params{}
	err := books.Select(ctx, "SELECT detail['last_alive'] FROM "+s.decisionsOf(p, "", ledger.NodeKilled), p, []any{&text}, func() error {
		alive, err := time.Parse(time.RFC3339Nano, text)
		kills = append(kills, alive)
		return err
	})
	if err != nil || len(kills) == 0 {
		return err
	}
	slices.SortFunc(kills, time.Time.Compare)
	firstHour := func(alive time.Time) time.Time { return alive.Add(-beforeKill).Truncate(time.Hour) }
	lastHour := func(alive time.Time) time.Time { return alive.Add(afterKill).Truncate(time.Hour) }
	requests, err := s.requestsByHour(ctx, books, firstHour(kills[0]), lastHour(kills[len(kills)-1]).Add(time.Hour))
	kills = slices.DeleteFunc(kills, func(alive time.Time) bool {
		return !requests[firstHour(alive).Unix()].Positive() && !requests[lastHour(alive).Unix()].Positive()
	})
	if len(kills) > 0 {
		s.Notes = append(s.Notes, fmt.Sprintf("A node ended without shutting down, around an hour in which this account had requests (times: %d, the first at about %s). "+
			"Its last checks and its calls in progress may not be billed. The decisions of type %s list each time.",
			len(kills), kills[0].In(s.From.Location()).Format(time.RFC3339), ledger.NodeKilled))
	}
	return err
}

// requestsByHour returns the account's requests by the Unix time of their hour. It leaves out
// what came after a month was closed, or a closed statement could gain or lose a note.
func (s *Statement) requestsByHour(ctx context.Context, books *store.Store, from, to time.Time) (map[int64]fixed.Dec, error) {
	page, err := Usage(ctx, books, Query{From: from, To: to, Window: "hour", Filter: s.filter(), Limit: MaxLimit})
	if err != nil {
		return nil, err
	}
	requests := map[int64]fixed.Dec{}
	for _, row := range page.Rows {
		requests[row.Start.Unix()] = fixed.Dec(row.Requests)
	}
	var hour, late int64
	p := store.Params{}
	query := fmt.Sprintf(`SELECT toInt64(toUnixTimestamp(toStartOfHour(time))) AS hour, toInt64(sum(requests))
		FROM (SELECT time, requests FROM tg_entries PREWHERE toInt64(moved_to) != 0 WHERE account = %s AND time >= %s AND time < %s LIMIT 1 BY id, position)
		GROUP BY hour`, p.Text(s.Account), p.Instant(from.UnixNano()), p.Instant(to.UnixNano()))
	err = books.Select(ctx, query, p, []any{&hour, &late}, func() error {
		requests[hour] = requests[hour].Sub(fixed.Int(late))
		return nil
	})
	return requests, err
}
