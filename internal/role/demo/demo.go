// Package demo sends sample traffic for the demo preset through the HTTP API.
// Under another policy it still runs, and the models that lack a price show as unpriced.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/chans"
	"github.com/tallygate/tallygate/internal/web/client"
	"github.com/tallygate/tallygate/schema"
)

// Runaway is the account that spends its whole budget.
const Runaway = "runaway-agent"

// Start sets up the sample accounts with a month of history, gets some of them into
// trouble, and has one spend until it is suspended.
// Running it again adds only the hours that are new.
func Start(ctx context.Context, c *client.Client, out io.Writer) error {
	for _, customer := range customers {
		if err := customer.enrol(ctx, c); err != nil {
			return err
		}
	}
	if err := enrolTeams(ctx, c); err != nil {
		return err
	}
	batch, count := client.Batch{Client: c}, 0
	for event := range history(time.Now()) {
		if err := batch.Add(ctx, event); err != nil {
			return err
		}
		count++
	}
	if err := batch.Flush(ctx); err != nil {
		return err
	}
	fmt.Fprintf(out, "Sent %d sample events, over the last %d days.\n", count, historyDays)
	if err := stories(ctx, c); err != nil {
		return err
	}
	if err := spendTeamBudget(ctx, c, out); err != nil {
		return err
	}
	return runAway(ctx, c, out)
}

func (c customer) enrol(ctx context.Context, to *client.Client) error {
	commands := []schema.Command{{Type: schema.SetPlan, Plan: c.plan}}
	if c.credits != "" {
		amount, _ := schema.ParseMoney(c.credits)
		commands = append(commands, schema.Command{Type: schema.AddCredits, Amount: &amount})
	}
	return command(ctx, to, c.account, "", commands...)
}

// call checks a call and, if it is allowed, reports its usage.
func call(ctx context.Context, c *client.Client, event schema.Event) (schema.Verdict, error) {
	check := schema.Check{Account: event.Account, Key: event.Key, User: event.User, Model: event.Model, Endpoint: event.Endpoint, Labels: event.Labels}
	verdict, err := client.Post[schema.Verdict](ctx, c, "/v1/check", check)
	if err != nil || !verdict.Allowed {
		return verdict, err
	}
	event.ID, event.Admission = wire.NewID(), verdict.Admission
	batch := client.Batch{Client: c}
	return verdict, errors.Join(batch.Add(ctx, event), batch.Flush(ctx))
}

func runAway(ctx context.Context, c *client.Client, out io.Writer) error {
	event := schema.Event{Account: Runaway, Key: "agent", Model: "demo", Endpoint: "chat", Usage: schema.Usage{InputTokens: 400_000, OutputTokens: 100_000}}
	for calls := range 100 {
		verdict, err := call(ctx, c, event)
		if err != nil {
			return err
		}
		if verdict.Allowed {
			continue
		}
		account, err := client.Call[schema.Account](ctx, c, http.MethodGet, client.AccountPath(Runaway), nil)
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%s made %d calls, and the next was refused with %d (%s). It has spent $%s this month, and is %s.\n",
			Runaway, calls, verdict.Status, verdict.Reason, account.MonthSpend, account.Status)
		return nil
	}
	fmt.Fprintf(out, "%s made 100 calls, and this policy refused none.\n", Runaway)
	return nil
}

// Live sends a few calls a second until ctx ends.
func Live(ctx context.Context, c *client.Client) error {
	rng := rand.New(rand.NewPCG(rand.Uint64(), 0))
	for chans.Sleep(ctx, time.Duration(rng.ExpFloat64()*float64(400*time.Millisecond))) {
		if err := liveCall(ctx, c, rng); err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}

func liveCall(ctx context.Context, c *client.Client, rng *rand.Rand) error {
	event := busyCustomer(rng).event(rng, 1)
	switch rng.IntN(100) {
	case 0, 1, 2, 3:
		event.Account, event.Key = Runaway, "agent"
	case 4:
		event.Account = fraudster
	case 5:
		event.Account, event.Key = platform, spentTeam+keySuffix
	case 6:
		return scrape(ctx, c, 2)
	}
	_, err := call(ctx, c, event)
	return err
}
