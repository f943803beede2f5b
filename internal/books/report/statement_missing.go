package report

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/ledger"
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
	var estimate string
	p := store.Params{}
	query := "SELECT sum(toInt64OrZero(detail['count'])), toString(sum(toDecimal128OrZero(detail['estimate'], 12))) FROM " + s.decisionsOf(p, s.Account, ledger.CallsUnreported)
	return books.Select(ctx, query, p, []any{&calls, &estimate}, func() error {
		if calls > 0 {
			s.Notes = append(s.Notes, fmt.Sprintf("Allowed calls estimated at $%s in all had reported no usage long after their holds expired (calls: %d). "+
				"Unless it was reported later, their usage is not billed. The decisions of type %s give the times.", estimate, calls, ledger.CallsUnreported))
		}
		return nil
	})
}

// The calls that a kill cuts short are taken to have begun in this stretch around the node's last sign of life.
const beforeKill, afterKill = 10 * time.Minute, time.Minute

// noteKills notes the kills in or just after an hour in which the account had usage. A killed node cannot say whose calls it had.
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
	page, err := Usage(ctx, books, Query{From: firstHour(kills[0]), To: lastHour(kills[len(kills)-1]).Add(time.Hour), Window: "hour", Filter: s.filter()})
	active := map[int64]bool{}
	for _, row := range page.Rows {
		active[row.Start.Unix()] = true
	}
	kills = slices.DeleteFunc(kills, func(alive time.Time) bool { return !active[firstHour(alive).Unix()] && !active[lastHour(alive).Unix()] })
	if len(kills) > 0 {
		s.Notes = append(s.Notes, fmt.Sprintf("A node ended without shutting down while this account was active, first at about %s (times: %d). "+
			"Its last checks and its calls in progress may not be billed. The decisions of type %s list each time.",
			kills[0].In(s.From.Location()).Format(time.RFC3339), len(kills), ledger.NodeKilled))
	}
	return err
}
