package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/internal/web/api"
	"github.com/tallygate/tallygate/internal/web/client"
	"github.com/tallygate/tallygate/schema"
)

// platform is the account that has issued keys, teams with budgets, and every kind of grant that a command makes.
const (
	platform  = "acme"
	keySuffix = "-app"
	// spentTeam has used up its budget.
	spentTeam = "research"
)

var (
	busyTeams = []string{"search", "support"}
	teams     = slices.Concat(busyTeams, []string{spentTeam})
)

// enrolTeams comes before the history, whose events then get their keys' labels and draw on the grants.
func enrolTeams(ctx context.Context, c *client.Client) error {
	for _, team := range teams {
		// The sample traffic goes by a key's name, so nobody needs the secret.
		request := api.KeyRequest{Name: team + keySuffix, Labels: map[string]string{"team": team}}
		if _, err := client.Post[api.NewKey](ctx, c, client.AccountPath(platform)+"/keys", request); err != nil && !refused(err) {
			return err
		}
	}
	dollars := func(n int64) *schema.Money { return new(schema.Money(fixed.Int(n))) }
	return errors.Join(
		command(ctx, c, platform, "order-", schema.Command{Type: schema.AddCredits, Amount: dollars(1000)}),
		command(ctx, c, platform, "welcome-", schema.Command{Type: schema.AddCredits, Amount: dollars(750), Promotional: true, ForMS: 90 * 24 * 3600_000}),
		command(ctx, c, platform, "teams-", schema.Command{Type: schema.OverrideLimit, Limit: "team_budget", Max: new(schema.Units(400))}),
		command(ctx, c, platform, "team-", schema.Command{Type: schema.OverrideLimit, Limit: "team_budget", Max: new(schema.Units(40)), Label: "team=" + spentTeam}),
	)
}

// spendTeamBudget has one team use up its budget on any day of the month, and then tries a call of each.
func spendTeamBudget(ctx context.Context, c *client.Client, out io.Writer) error {
	batch := client.Batch{Client: c}
	experiment := schema.Event{
		ID: "demo-" + time.Now().UTC().Format("2006-01-") + "experiment", Account: platform, Key: spentTeam + keySuffix,
		Model: "demo", Endpoint: "chat", Usage: schema.Usage{Requests: 2225, InputTokens: 44_500_000},
	}
	if err := errors.Join(batch.Add(ctx, experiment), batch.Flush(ctx)); err != nil {
		return err
	}
	account, err := client.Call[schema.Account](ctx, c, http.MethodGet, client.AccountPath(platform), nil)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "%s has $%s of credit left in %d grants, and a key for each team:\n", platform, account.CreditBalance, len(account.Grants))
	for _, team := range teams {
		event := schema.Event{Account: platform, Key: team + keySuffix, Model: "demo", Endpoint: "chat", Usage: schema.Usage{InputTokens: 1200, OutputTokens: 80}}
		verdict, err := call(ctx, c, event)
		if err != nil {
			return err
		}
		if verdict.Allowed {
			fmt.Fprintf(out, "  %s is allowed\n", event.Key)
		} else {
			fmt.Fprintf(out, "  %s is refused with %d (%s)\n", event.Key, verdict.Status, verdict.Reason)
		}
	}
	return nil
}
