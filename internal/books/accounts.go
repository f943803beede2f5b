package books

import (
	"context"
	"fmt"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// Accounts returns, in order of their names, up to most of the accounts whose names come after one.
func (b *Books) Accounts(ctx context.Context, after string, most int) ([]schema.Account, error) {
	p, err := b.Policy(ctx)
	if err != nil {
		return nil, err
	}
	accounts, params, now := []schema.Account{}, store.Params{}, time.Now().UnixNano()
	where := "account > " + params.Text(after) + " ORDER BY account LIMIT " + params.Int(int64(most))
	err = b.eachState(ctx, wire.ScopeAccount, where, params, func(id wire.Subject, state *subject.State) {
		accounts = append(accounts, state.Account(id.Account, p, now))
	})
	return accounts, err
}

// Keys returns the keys that were issued to an account, in order of their names.
func (b *Books) Keys(ctx context.Context, account string) ([]schema.Key, error) {
	keys, params, now := []schema.Key{}, store.Params{}, time.Now().UnixNano()
	err := b.eachState(ctx, wire.ScopeKey, "account = "+params.Text(account)+" ORDER BY id", params, func(id wire.Subject, state *subject.State) {
		if issued := state.Standing.Issued(); issued != nil {
			keys = append(keys, issued.Describe(account, id.ID, now))
		}
	})
	return keys, err
}

// LabelLimits returns the use of the limits on each value of an account's labels that still has a count.
func (b *Books) LabelLimits(ctx context.Context, account string) ([]schema.LimitUse, error) {
	p, err := b.Policy(ctx)
	if err != nil {
		return nil, err
	}
	pinned, err := b.Store.Pin(ctx, account)
	if err != nil {
		return nil, err
	}
	uses, params, now := []schema.LimitUse{}, store.Params{}, time.Now().UnixNano()
	where := "account = " + params.Text(account) + " AND idle > " + params.Int(now) + " ORDER BY id"
	err = b.eachState(ctx, wire.ScopeLabel, where, params, func(id wire.Subject, state *subject.State) {
		uses = append(uses, state.LimitsOf(id, p, pinned.Account.Standing, now)...)
	})
	return uses, err
}

func (b *Books) eachState(ctx context.Context, scope wire.Scope, where string, params store.Params, visit func(wire.Subject, *subject.State)) error {
	id, stored := wire.Subject{Scope: scope}, ""
	query := "SELECT account, id, state FROM tg_subjects FINAL WHERE kind = '" + scope.String() + "' AND " + where
	return b.Store.Select(ctx, query, params, []any{&id.Account, &id.ID, &stored}, func() error {
		state, err := subject.Decode([]byte(stored))
		if err != nil {
			return fmt.Errorf("the stored state of %s cannot be read: %w", id.Describe(), err)
		}
		visit(id, &state)
		return nil
	})
}
