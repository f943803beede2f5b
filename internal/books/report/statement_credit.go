package report

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/credit"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

// readCredit adds the account's journal to the statement.
// The state has the journal's last line, and gives the expiries and renewals that no record has prompted yet.
func (s *Statement) readCredit(ctx context.Context, books *store.Store, state *subject.State, p *policy.Policy) error {
	funds := &state.Standing.Funds
	last := funds.LastMove()
	state.CatchUp(p, time.Now().UnixNano())
	moves := funds.TakeMoves()
	if len(moves) == 0 && last.Number > 0 {
		moves = append(moves, last)
	}
	var m credit.Move
	var amount string
	params := store.Params{}
	from, to := span(s.From, s.To)
	// Lines are summed where they lie on the same sides of the month's edges.
	sides := func(column string) string {
		return fmt.Sprintf("%s >= %s, %[1]s >= %[3]s", column, params.Instant(from), params.Instant(to))
	}
	err := books.Select(ctx, `SELECT kind, toUnixTimestamp64Nano(min(time)), toUnixTimestamp64Nano(min(statement_time)), toString(sum(amount))
		FROM tg_moves FINAL WHERE account = `+params.Text(s.Account)+` AND number < `+params.Int(last.Number)+`
		GROUP BY kind, `+sides("time")+`, `+sides("statement_time"),
		params, []any{(*string)(&m.Kind), &m.At, &m.For, &amount}, func() (err error) {
			m.Amount, err = fixed.Parse(amount)
			moves = append(moves, m)
			return err
		})
	s.Summary = credit.Summarize(moves, from, to, fixed.Dec(s.Total))
	for _, m := range moves {
		if m.Kind == credit.MoveUntraced && from < m.At+int64(wire.MaxAhead) {
			s.Notes = append(s.Notes, fmt.Sprintf("Credit paid $%s for events from before %s that retention has removed. Any of that which belongs "+
				"to this month is missing from credits_applied, and is wrongly in amount_due.", m.Amount, time.Unix(0, m.At).UTC().Format(time.RFC3339)))
		}
	}
	return cmp.Or(err, s.noteUnusedCredit(ctx, books))
}

// noteUnusedCredit says where spend may be due only because a mistake had used up the account's credit.
// Money goes back to where it came from, and does not pay what has become billable meanwhile.
func (s *Statement) noteUnusedCredit(ctx context.Context, books *store.Store) error {
	if !s.AmountDue.Positive() {
		return nil
	}
	p := store.Params{}
	from, to := span(s.From, s.To)
	var beforeClose, duringText, afterText string
	if s.Closed {
		beforeClose = fmt.Sprintf(`AND position < (SELECT min(position) FROM commands
			WHERE account = %s AND refusal = '' AND type = 'close_month' AND JSONExtractString(command, 'month') = %s)`, p.Text(s.Account), p.Text(s.Month))
	}
	query := fmt.Sprintf(`SELECT toString(-sumIf(covered, arrived < %[3]s)), toString(-sumIf(covered, arrived >= %[3]s))
		FROM (SELECT covered, arrived FROM tg_entries PREWHERE kind IN ('correction', 'void', 'undo')
			WHERE account = %[1]s AND covered < 0 AND arrived >= %[2]s AND least(time, arrived) < %[3]s
				AND (empty(draw_untils) OR arrayMax(draw_untils) > toUnixTimestamp64Nano(%[2]s)) %[4]s
			LIMIT 1 BY id, position)`, p.Text(s.Account), p.Instant(from), p.Instant(to), beforeClose)
	return books.Select(ctx, query, p, []any{&duringText, &afterText}, func() error {
		during, badDuring := fixed.Parse(duringText)
		after, badAfter := fixed.Parse(afterText)
		// What came back during the month may have been spent again.
		unused := fixed.Min(during, s.ClosingBalance.Add(s.CreditsExpired)).Add(after)
		if unused.Positive() {
			s.Notes = append(s.Notes, fmt.Sprintf("Voids or corrections gave $%s back to grants, which do not pay what was already billable. "+
				"But for those mistakes, credit might have paid $%s of the amount due.", during.Add(after), fixed.Min(s.AmountDue, unused)))
		}
		return cmp.Or(badDuring, badAfter)
	})
}
