package main

import (
	"cmp"
	"context"
	"fmt"
	"os"

	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/books/reprice"
	"github.com/tallygate/tallygate/internal/role/connect"
)

type repriceCmd struct {
	From         string `required:"" placeholder:"TIME" help:"Start of the range of the events' own times: an RFC 3339 time, or a date."`
	To           string `required:"" placeholder:"TIME" help:"End of the range, exclusive."`
	Timezone     string `placeholder:"ZONE" help:"IANA time zone of dates. The default is UTC."`
	Account      string `help:"Only this account."`
	Model        string `help:"Only this model."`
	UnpricedOnly bool   `help:"Only events that lack a price."`
	ClearDoubts  bool   `help:"Change no cost, and only take the flag off events with doubtful_requests."`
	DryRun       bool   `help:"Show the corrections, and book none."`
	Note         string `help:"Why, for the record and the statement."`
	Format       string `enum:"table,json,csv" default:"table" help:"How to print: ${enum}."`

	Kafka      connect.Kafka      `embed:"" group:"Kafka"`
	ClickHouse connect.ClickHouse `embed:"" group:"ClickHouse"`
}

func (c *repriceCmd) Run(ctx context.Context) error {
	zone, badZone := report.ParseZone(c.Timezone)
	from, badFrom := report.ParseTime("--from", c.From, zone)
	to, badTo := report.ParseTime("--to", c.To, zone)
	if err := cmp.Or(badZone, badFrom, badTo); err != nil {
		return err
	}
	books, err := connect.Books(&c.Kafka, &c.ClickHouse)
	if err != nil {
		return err
	}
	defer books.Close()
	summary, err := reprice.Run(ctx, books, reprice.Request{
		From: from, To: to, Account: c.Account, Model: c.Model, UnpricedOnly: c.UnpricedOnly, ClearDoubts: c.ClearDoubts, DryRun: c.DryRun, Note: c.Note,
	})
	if err != nil {
		return err
	}
	if c.Format == "json" {
		return printJSON(summary)
	}
	if err := summary.Table().Write(os.Stdout, c.Format); err != nil {
		return err
	}
	verb := "corrected"
	if c.DryRun {
		verb = "dry run: would correct"
	}
	fmt.Fprintf(os.Stderr, "%s %d of %d events, by $%s in all; %d have no price\n", verb, summary.Corrected, summary.Examined, summary.Change, summary.StillUnpriced)
	warn(summary.Warnings)
	return nil
}
