package books

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/schema"
)

// An account, a key or a team may be set up before its first call, so a name that may be mistyped is no error.

func (a *applied) unknownKey(ctx context.Context) ([]string, error) {
	if a.Key == "" {
		return nil, nil
	}
	used, err := a.HasKey(ctx, a.after.Account, a.Key)
	if used || err != nil {
		return nil, err
	}
	issued, err := a.Keys(ctx, a.after.Account)
	known := slices.ContainsFunc(issued, func(key schema.Key) bool { return key.Name == a.Key })
	return warnIf(!known, "the account has never used a key of that name, nor been issued one"), err
}

func (a *applied) unknownLabel(ctx context.Context) ([]string, error) {
	name, value, given := strings.Cut(a.Label, "=")
	if !given {
		return nil, nil
	}
	p := store.Params{}
	used, err := a.used(ctx, p, "labels["+p.Text(name)+"] = "+p.Text(value))
	if used || err != nil {
		return nil, err
	}
	issued, err := a.Keys(ctx, a.after.Account)
	known := slices.ContainsFunc(issued, func(key schema.Key) bool { return key.Labels[name] == value })
	return warnIf(!known, "the account has no usage and no key with the label %s", a.Label), err
}

// accountLikeAnother is for an account's first command. It passes over names with a digit: programs
// make those, in bulk, and each is like many others.
func (a *applied) accountLikeAnother(ctx context.Context) ([]string, error) {
	name := a.after.Account
	if a.after.MonthSpend != (schema.Money{}) || strings.ContainsAny(name, "0123456789") {
		return nil, nil
	}
	p := store.Params{}
	account := "account = " + p.Text(name)
	earlier, err := a.first(ctx, "SELECT account FROM (SELECT account FROM commands WHERE "+account+" AND id != "+p.Text(a.ID)+
		" UNION ALL SELECT account FROM usage_month WHERE "+account+")", p)
	if earlier != "" || err != nil {
		return nil, err
	}
	p = store.Params{}
	other, err := a.first(ctx, fmt.Sprintf("SELECT account FROM tg_subjects WHERE kind = 'account' AND account != %s AND editDistance(lower(account), lower(%[1]s)) <= %s",
		p.Text(name), p.Int(int64(min(len(name)/4+len(name)/6, 2)))), p)
	return warnIf(other != "", "%q is a new account, and its name is much like that of %q", name, other), err
}
