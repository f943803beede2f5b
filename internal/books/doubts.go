package books

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// Doubts says where the books suggest that a command was a mistake, or does less than it seems to. The
// command has been applied, and its account is on the plan. It accepts nil Books, as a plain node has.
func (b *Books) Doubts(ctx context.Context, c *schema.Command, plan string) ([]string, error) {
	var tests []func(context.Context, *schema.Command) (string, error)
	switch c.Type {
	case schema.OverrideLimit:
		tests = append(tests, b.onPlan(plan, limitOfAnotherPlan))
	case schema.VoidEvent:
		tests = append(tests, b.voidAfterRefund, b.onPlan(plan, countsThatStay))
	case schema.Refund:
		tests = append(tests, b.voidedAlike, b.mayBeOfEarlierMonth)
	case schema.CloseMonth:
		tests = append(tests, b.closedUnpriced)
	}
	if c.Key != "" && b != nil {
		tests = append(tests, b.unknownKey)
	}
	if len(tests) == 0 {
		return nil, nil
	}
	if b == nil {
		return nil, errors.New("this server is a plain node, which does not read them")
	}
	b.Freshen(ctx)
	var doubts []string
	for _, test := range tests {
		doubt, err := test(ctx, c)
		if err != nil {
			return doubts, err
		}
		if doubt != "" {
			doubts = append(doubts, doubt)
		}
	}
	return doubts, nil
}

func (b *Books) onPlan(name string, test func(*policy.Plan, *schema.Command) string) func(context.Context, *schema.Command) (string, error) {
	return func(ctx context.Context, c *schema.Command) (string, error) {
		p, err := b.Policy(ctx)
		if err != nil {
			return "", err
		}
		return test(p.Plan(name), c), nil
	}
}

func limitOfAnotherPlan(plan *policy.Plan, c *schema.Command) string {
	if plan.Limit(c.Limit) != nil {
		return ""
	}
	return fmt.Sprintf("the plan %s has no limit %s, so the override does nothing until the account moves to a plan that has", plan.Name, c.Limit)
}

func countsThatStay(plan *policy.Plan, _ *schema.Command) string {
	var names []string
	for _, l := range plan.Limits {
		if l.Scope.Shared() && l.Window > 0 {
			names = append(names, l.Name)
		}
	}
	if len(names) == 0 {
		return ""
	}
	return "limits on an address or an origin keep what they counted of the event: " + strings.Join(names, ", ")
}

// first returns the one text that a query selects, or "" if it has no row.
func (b *Books) first(ctx context.Context, query string, p store.Params) (text string, err error) {
	err = b.Store.Select(ctx, query+" LIMIT 1", p, []any{&text}, func() error { return nil })
	return text, err
}

func (b *Books) voidAfterRefund(ctx context.Context, c *schema.Command) (string, error) {
	fates, err := ledger.Fates(ctx, b.Store, []ledger.Identity{{Account: c.Account, ID: c.Event}})
	if err != nil || len(fates) == 0 {
		return "", err
	}
	doubts, err := b.refundedSince(ctx, []ledger.Entry{fates[0].Entry})
	return strings.Join(doubts, "; "), err
}

// refundedSince names each account that has had a refund since one of the events to be voided.
// A refund names no event, so nothing keeps a void from returning the same money.
func (b *Books) refundedSince(ctx context.Context, events []ledger.Entry) (doubts []string, err error) {
	earliest := map[string]wire.Position{}
	for _, e := range events {
		if known, found := earliest[e.Account]; e.Cost.Positive() && (!found || e.Position < known) {
			earliest[e.Account] = e.Position
		}
	}
	accounts := slices.Sorted(maps.Keys(earliest))
	if len(accounts) == 0 {
		return nil, nil
	}
	var account, text string
	var position int64
	p, refunded := store.Params{}, map[string]schema.Money{}
	query := "SELECT account, toInt64(position), JSONExtractString(command, 'amount') FROM commands WHERE type = 'refund' AND refusal = '' " +
		"AND account BETWEEN " + p.Text(accounts[0]) + " AND " + p.Text(accounts[len(accounts)-1])
	err = b.Store.Select(ctx, query, p, []any{&account, &position, &text}, func() error {
		amount, err := schema.ParseMoney(text)
		if wire.Position(position) > earliest[account] {
			refunded[account] = refunded[account].Add(amount)
		}
		return err
	})
	for _, account := range accounts {
		if amount, found := refunded[account]; found {
			doubts = append(doubts, fmt.Sprintf("%s has been refunded $%s since the voided usage; if that was for this usage, its cost has now gone back twice", account, amount))
		}
	}
	return doubts, err
}

func (b *Books) voidedAlike(ctx context.Context, c *schema.Command) (string, error) {
	p := store.Params{}
	event, err := b.first(ctx, "SELECT detail['event'] FROM decisions WHERE account = "+p.Text(c.Account)+
		" AND type = 'void_event' AND detail['cost'] = "+p.Text(c.Amount.String())+" ORDER BY position DESC", p)
	if event == "" {
		return "", err
	}
	return fmt.Sprintf("the void of event %q has already returned $%s; if this refund is for that event, its cost has now gone back twice", event, c.Amount), err
}

func (b *Books) mayBeOfEarlierMonth(ctx context.Context, c *schema.Command) (string, error) {
	if c.Month != "" {
		return "", nil
	}
	p := store.Params{}
	found, err := b.first(ctx, "SELECT account FROM tg_rollups WHERE grain = 'month' AND account = "+p.Text(c.Account)+" AND start < toStartOfMonth(now('UTC'))", p)
	if found == "" {
		return "", err
	}
	return "with no month, a refund is taken to be of the newest spend and may lower this month's limits, though the account has earlier usage too", err
}

func (b *Books) closedUnpriced(ctx context.Context, c *schema.Command) (string, error) {
	q, err := report.ParseStatementQuery(c.Account, url.Values{"month": {c.Month}})
	if err != nil {
		return "", err
	}
	p, err := b.Policy(ctx)
	if err != nil {
		return "", err
	}
	statement, err := report.MonthlyStatement(ctx, b.Store, p, q)
	if err != nil || statement.Unpriced <= 0 {
		return "", err
	}
	return fmt.Sprintf("the amount due is too low, since the statement has usage with no price (events: %d); "+
		"add the prices and run `tallygate reprice`, which bills the difference on the present month's statement", statement.Unpriced), nil
}

// A key may be changed before its first call, so a name that may be mistyped is no error.
func (b *Books) unknownKey(ctx context.Context, c *schema.Command) (string, error) {
	used, err := b.HasKey(ctx, c.Account, c.Key)
	if used || err != nil {
		return "", err
	}
	issued, err := b.Keys(ctx, c.Account)
	if err != nil || slices.ContainsFunc(issued, func(key schema.Key) bool { return key.Name == c.Key }) {
		return "", err
	}
	return "the account has never used a key of that name, nor been issued one", nil
}
