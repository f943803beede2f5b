package demo

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/internal/web/client"
	"github.com/tallygate/tallygate/schema"
)

// Accounts whose checks are refused for a reason other than spend.
const (
	scraper   = "scraper"
	fraudster = "card-tester"
	latePayer = "late-payer"
)

// command sends commands that act once however often the demo runs.
func command(ctx context.Context, c *client.Client, account, occasion string, commands ...schema.Command) error {
	for _, command := range commands {
		command.ID = "demo-" + occasion + string(command.Type)
		_, err := client.Post[schema.Account](ctx, c, client.AccountPath(account)+"/commands", command)
		if refused(err) {
			continue // another policy has other plans and limits
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// refused reports whether a command did not fit its account.
func refused(err error) bool {
	failure, ok := errors.AsType[*client.Error](err)
	return ok && failure.Status == http.StatusUnprocessableEntity
}

// stories gives an operator something to look into, on any day of the month.
func stories(ctx context.Context, c *client.Client) error {
	month := time.Now().UTC().Format("2006-01-")
	batch := client.Batch{Client: c}
	for _, s := range []struct {
		account string
		tokens  int64
	}{{"hackathon", 4_650_000}, {"weekend-app", 3_900_000}, {fraudster, 1_200_000}} {
		event := schema.Event{
			ID: "demo-" + month + "burst", Account: s.account, Key: "production", Model: "demo", Endpoint: "chat",
			Usage: schema.Usage{Requests: s.tokens / 20_000, InputTokens: s.tokens},
		}
		if err := batch.Add(ctx, event); err != nil {
			return err
		}
	}
	return errors.Join(
		batch.Flush(ctx),
		command(ctx, c, fraudster, "", schema.Command{Type: schema.Ban, Note: "Signed up with a stolen card"}),
		command(ctx, c, latePayer, "", schema.Command{Type: schema.InvoiceFailed, Invoice: "INV-1042"}),
		command(ctx, c, "acme", "", schema.Command{Type: schema.Ban, Key: "old-laptop", Note: "Found in a public repository"}),
		budget(ctx, c, "code-review", month),
		scrape(ctx, c, 9),
	)
}

// budget has an account set itself a spend limit a little above what it has spent.
func budget(ctx context.Context, c *client.Client, id, month string) error {
	account, err := client.Call[schema.Account](ctx, c, http.MethodGet, client.AccountPath(id), nil)
	if err != nil {
		return err
	}
	whole, _ := fixed.Dec(account.MonthSpend).MulDiv(115, 100).Split()
	return command(ctx, c, id, month, schema.Command{Type: schema.SetSpendLimit, Amount: new(schema.Money(fixed.Int(whole + 5)))})
}

// scrape sends bursts of requests, more than the free plan's rate allows.
func scrape(ctx context.Context, c *client.Client, bursts int) error {
	for range bursts {
		check := schema.Check{Account: scraper, Key: "crawler", Model: "demo-embed", Endpoint: "embeddings", Requests: 100}
		if _, err := client.Post[schema.Verdict](ctx, c, "/v1/check", check); err != nil {
			return fmt.Errorf("checking a call of %s: %w", scraper, err)
		}
	}
	return nil
}
