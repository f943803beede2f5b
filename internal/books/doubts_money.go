package books

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/credit"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

func (a *applied) plan(ctx context.Context) (*policy.Plan, error) {
	p, err := a.Policy(ctx)
	if err != nil {
		return nil, err
	}
	return p.Plan(a.after.Plan), nil
}

func (a *applied) limitOfAnotherPlan(ctx context.Context) ([]string, error) {
	plan, err := a.plan(ctx)
	return warnIf(err == nil && plan.Limit(a.Limit) == nil,
		"the plan %s has no limit %s, so the override does nothing until the account moves to a plan that has", a.after.Plan, a.Limit), err
}

func (a *applied) keptCredit(ctx context.Context) ([]string, error) {
	var left schema.Money
	for _, g := range a.after.Grants {
		if g.Kind == credit.Included.String() {
			left = left.Add(g.Left)
		}
	}
	if a.Type != schema.SetPlan || left == (schema.Money{}) {
		return nil, nil
	}
	plan, err := a.plan(ctx)
	return warnIf(err == nil && plan.Credits.Amount.Less(fixed.Dec(left)),
		"the account keeps $%s of included credit, which is more than this plan gives in a period; remove_credits takes that back", left), err
}

func (a *applied) countsThatStay(ctx context.Context) ([]string, error) {
	plan, err := a.plan(ctx)
	if err != nil {
		return nil, err
	}
	var names []string
	for _, l := range plan.Limits {
		if l.Scope.Shared() && l.Window > 0 {
			names = append(names, l.Name)
		}
	}
	return warnIf(len(names) > 0, "limits on an address or an origin keep what they counted of the event: %s", strings.Join(names, ", ")), nil
}

func (a *applied) voidInDoubt(ctx context.Context) ([]string, error) {
	fates, err := ledger.Fates(ctx, a.Store, []ledger.Identity{{Account: a.after.Account, ID: a.Event}})
	if err != nil || len(fates) == 0 {
		return nil, err
	}
	void := &fates[0]
	warnings := warnIf(void.Difference.Negative(), "the event took $%s off the price of its check's request, and that stays; "+
		"an event with the same admission will not put it back, so send any corrected event without one", void.Difference.Neg())
	if !fixed.Min(void.Difference, fixed.Dec{}).Less(void.Cost) { // the void returned nothing
		return warnings, nil
	}
	returned, err := a.Returned(ctx, map[string]wire.Position{a.after.Account: void.Position}, void.Arrived)
	return append(warnings, returned...), err
}

// Returned gives the warnings for accounts whose usage is being voided or made cheaper, each from a position on.
// The first of all that usage arrived at a time.
func (b *Books) Returned(ctx context.Context, since map[string]wire.Position, arrived int64) ([]string, error) {
	accounts := slices.Sorted(maps.Keys(since))
	if len(accounts) == 0 {
		return nil, nil
	}
	refunded, badRefunds := b.refundedSince(ctx, accounts, since)
	billed, badBills := b.billedSince(ctx, accounts, arrived)
	return append(refunded, billed...), cmp.Or(badRefunds, badBills)
}

// billedSince warns of usage that became billable while a mistake had credit that is now back.
// A statement notes that too, but not one that is already closed.
func (b *Books) billedSince(ctx context.Context, accounts []string, arrived int64) (warnings []string, err error) {
	var account, billed string
	p := store.Params{}
	since := "arrived >= " + p.Instant(arrived) + " AND account BETWEEN " + p.Text(accounts[0]) + " AND " + p.Text(accounts[len(accounts)-1])
	query := `SELECT account, toString(sum(cost - covered - owed)) FROM tg_entries FINAL WHERE NOT history AND ` + since + `
		AND account IN (SELECT account FROM tg_entries PREWHERE kind IN ('correction', 'void', 'undo')
			WHERE covered < 0 AND arrayMax(draw_untils) > toUnixTimestamp64Nano(now64(9)) AND ` + since + `)
		GROUP BY account HAVING sum(cost - covered - owed) > 0 ORDER BY account`
	err = b.Store.Select(ctx, query, p, []any{&account, &billed}, func() error {
		_, asked := slices.BinarySearch(accounts, account)
		warnings = append(warnings, warnIf(asked, "%s has credit back, but $%s of its usage became billable meanwhile, and stays due", account, billed)...)
		return nil
	})
	return warnings, err
}

// refundedSince warns of each account that has had a refund since its position. A refund
// names no event, so nothing keeps the same money from going back again.
func (b *Books) refundedSince(ctx context.Context, accounts []string, since map[string]wire.Position) (warnings []string, err error) {
	var account, text string
	var position int64
	p, refunded := store.Params{}, map[string]schema.Money{}
	query := "SELECT account, position, JSONExtractString(command, 'amount') FROM commands WHERE type = 'refund' AND refusal = '' " +
		"AND account BETWEEN " + p.Text(accounts[0]) + " AND " + p.Text(accounts[len(accounts)-1])
	err = b.Store.Select(ctx, query, p, []any{&account, &position, &text}, func() error {
		amount, err := schema.ParseMoney(text)
		if wire.Position(position) > since[account] {
			refunded[account] = refunded[account].Add(amount)
		}
		return err
	})
	for _, account := range accounts {
		amount, found := refunded[account]
		warnings = append(warnings, warnIf(found, "%s has been refunded $%s since this usage; if that was for the same mistake, "+
			"the money goes back a second time, out of whatever else the account has spent", account, amount)...)
	}
	return warnings, err
}

func (a *applied) refundAfterReturns(ctx context.Context) ([]string, error) {
	p := store.Params{}
	returned, err := a.first(ctx, `SELECT toString(-sum(net)) FROM (SELECT sum(cost) AS net FROM (SELECT model, cost FROM tg_entries PREWHERE kind IN ('correction', 'void', 'undo')
		WHERE account = `+p.Text(a.after.Account)+` AND arrived > now() - INTERVAL 35 DAY LIMIT 1 BY id, position) GROUP BY model HAVING net < 0)`, p)
	return warnIf(err == nil && returned != "0", "voids and corrections have returned $%s to the account in the last 35 days; "+
		"if this refund is for the same mistake, the money has gone back twice", returned), err
}

func (a *applied) refundOfWrongMonth(ctx context.Context) ([]string, error) {
	p := store.Params{}
	if a.Month != "" {
		used, err := a.used(ctx, p, "cost > 0 AND formatDateTime(start, '%Y-%m') = "+p.Text(a.Month))
		return warnIf(!used && a.Month < time.Now().UTC().Format(wire.MonthLayout), "the account has no spend in %s", a.Month), err
	}
	earlier, err := a.used(ctx, p, "start < toStartOfMonth(now('UTC'))")
	return warnIf(earlier, "with no month, a refund is taken to be of the newest spend and may lower this month's limits, though the account has earlier usage too"), err
}

func (a *applied) closedInDoubt(ctx context.Context) ([]string, error) {
	p, err := a.Policy(ctx)
	if err != nil {
		return nil, err
	}
	s, err := report.MonthlyStatement(ctx, a.Store, p, report.StatementQuery{Account: a.after.Account, Month: a.Month})
	warnings := slices.Concat(
		warnIf(len(s.Lines) == 0, "the account has no usage in %s", a.Month),
		warnIf(s.Unpriced > 0, "the total may be wrong, since the statement has usage with no price (events: %d); "+
			"add the prices and run `tallygate reprice`, which puts the difference on the present month's statement", s.Unpriced),
	)
	for _, note := range s.Notes {
		warnings = append(warnings, fmt.Sprintf("the statement of %s says: %s", s.Month, strings.TrimSuffix(note, ".")))
	}
	overdue, badOverdue := a.overdueCalls(ctx)
	return append(warnings, overdue...), cmp.Or(err, badOverdue)
}

// overdueCalls warns of calls that are not yet flagged as unreported, and so are in no statement's notes.
func (a *applied) overdueCalls(ctx context.Context) ([]string, error) {
	pinned, err := a.Store.Pin(ctx, a.after.Account)
	if err != nil || pinned.Account.Standing == nil {
		return nil, err
	}
	calls := pinned.Account.Standing.Overdue
	var estimate fixed.Dec
	for _, call := range calls {
		estimate = estimate.Add(call.Estimate)
	}
	return warnIf(len(calls) > 0, "calls estimated at $%s have outlasted their holds and not yet reported usage (calls: %d); "+
		"their events, or a note that none came, will be on a later statement", estimate, len(calls)), nil
}
