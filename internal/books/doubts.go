package books

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/schema"
)

// applied is a command that has been applied, and its account since.
type applied struct {
	*Books
	schema.Command
	after schema.Account
}

// doubt is one way in which a command may be a mistake. It returns no warning if there is no sign of that.
type doubt func(*applied, context.Context) ([]string, error)

// moneyDoubts has the doubts that bear on an account's money.
var moneyDoubts = map[schema.CommandType][]doubt{
	schema.OverrideLimit: {(*applied).limitOfAnotherPlan},
	schema.VoidEvent:     {(*applied).voidInDoubt, (*applied).countsThatStay},
	schema.Refund:        {(*applied).refundAfterReturns, (*applied).refundOfWrongMonth},
	schema.CloseMonth:    {(*applied).closedInDoubt},
}

// Doubts says where the books suggest that a command was a mistake, or does less than it seems to. The
// command has been applied, and left its account so. It accepts nil Books, as a plain node has.
func (b *Books) Doubts(ctx context.Context, c schema.Command, after schema.Account) (warnings []string, err error) {
	doubts := slices.Clone(moneyDoubts[c.Type])
	if b == nil && len(doubts) > 0 {
		return nil, errors.New("this server is a plain node, which does not read them")
	}
	if b == nil {
		return nil, nil
	}
	if len(doubts) > 0 || c.Key != "" || c.Label != "" {
		b.Freshen(ctx)
	}
	a := &applied{b, c, after}
	for _, doubt := range append(doubts, (*applied).keptCredit, (*applied).unknownKey, (*applied).unknownLabel, (*applied).accountLikeAnother) {
		more, err := doubt(a, ctx)
		if err != nil {
			return warnings, err
		}
		warnings = append(warnings, more...)
	}
	return warnings, nil
}

func warnIf(suspect bool, format string, args ...any) []string {
	if !suspect {
		return nil
	}
	return []string{fmt.Sprintf(format, args...)}
}

// first returns the one text that a query selects, or "" if it has no row.
func (b *Books) first(ctx context.Context, query string, p store.Params) (text string, err error) {
	err = b.Store.Select(ctx, query+" LIMIT 1", p, []any{&text}, func() error { return nil })
	return text, err
}

// used reports whether the account has a month's total that meets a condition.
func (a *applied) used(ctx context.Context, p store.Params, condition string) (bool, error) {
	found, err := a.first(ctx, "SELECT account FROM usage_month WHERE account = "+p.Text(a.after.Account)+" AND "+condition, p)
	return found != "", err
}
