package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/tallygate/tallygate/internal/web/api"
	"github.com/tallygate/tallygate/internal/web/client"
	"github.com/tallygate/tallygate/schema"
)

type accountCmd struct {
	Account string `arg:"" help:"The account."`
	Command string `arg:"" optional:"" help:"One of the commands above. With none, the account is only shown."`
	Value   string `arg:"" optional:"" help:"The command's plan, amount, invoice, level, limit, event or month, or yes or no."`
	Max     string `arg:"" optional:"" help:"The maximum for override-limit."`

	Key         string        `help:"Act on one API key, by its name in the books."`
	User        string        `help:"Reset the limit of one end user." env:"-"`
	Label       string        `placeholder:"NAME=VALUE" help:"Override or reset a limit for one value of its label, such as team=red." env:"-"`
	Grant       string        `help:"Remove credit from this grant, and not from the newest." env:"-"`
	Promotional bool          `help:"The credit does not count toward a tier." env:"-"`
	Month       string        `help:"The month that a refund is for, such as 2026-01." env:"-"`
	Timezone    string        `placeholder:"ZONE" help:"IANA time zone of the edges of a month to close. The default is UTC." env:"-"`
	From        time.Time     `help:"When an override starts (RFC 3339)."`
	Until       time.Time     `xor:"end" help:"When a ban, override or grant ends (RFC 3339)."`
	For         time.Duration `xor:"end" help:"How long a ban, override or grant lasts, such as 24h."`
	Note        string        `help:"Why, for the record."`
	ID          string        `name:"id" help:"Makes the command safe to repeat: the same id acts once."`
	Format      string        `enum:"table,json" default:"table" help:"How to print: ${enum}."`
	client.Client
}

func (accountCmd) Help() string {
	return `Commands:

	set-plan PLAN               add-credits AMOUNT          refund AMOUNT
	set-spend-limit AMOUNT      clear-spend-limit           set-payment-method yes|no
	invoice-failed INVOICE      invoice-paid INVOICE        set-risk LEVEL --key KEY
	override-limit LIMIT MAX    clear-override LIMIT        ban, unban
	remove-credits AMOUNT       void-event EVENT            reset-limit LIMIT
	close-month MONTH`
}

func (c *accountCmd) Run(ctx context.Context) error {
	account, err := c.call(ctx)
	if err != nil {
		return err
	}
	if c.Format == "json" {
		return printJSON(account)
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	status := string(account.Status)
	if reasons := strings.Join(account.Reasons, ", "); reasons != "" && reasons != status {
		status += " " + reasons
	}
	fmt.Fprintf(table, "account\t%s\nplan\t%s\nstatus\t%s\n", account.Account, account.Plan, status)
	fmt.Fprintf(table, "month spend\t$%s\nlifetime spend\t$%s\ncredit balance\t$%s\nowed\t$%s\n\n", account.MonthSpend, account.LifetimeSpend, account.CreditBalance, account.Owed)
	if len(account.Grants) > 0 {
		fmt.Fprintln(table, "GRANT\tKIND\tAMOUNT\tLEFT\tEXPIRES")
		for _, g := range account.Grants {
			expires := "never"
			if !g.Until.IsZero() {
				expires = g.Until.Format(time.RFC3339)
			}
			fmt.Fprintf(table, "%s\t%s\t$%s\t$%s\t%s\n", g.ID, g.Kind, g.Amount, g.Left, expires)
		}
		fmt.Fprintln(table)
	}
	return errors.Join(table.Flush(), printLimits(account.Limits))
}

func (c *accountCmd) call(ctx context.Context) (schema.Account, error) {
	command, err := c.command()
	switch {
	case err != nil:
		return schema.Account{}, err
	case command == schema.Command{}:
		return client.Call[schema.Account](ctx, &c.Client, http.MethodGet, client.AccountPath(c.Account), nil)
	case c.Command == "":
		return schema.Account{}, errors.New("these flags need a command: see `tallygate account --help`")
	}
	applied, err := client.Post[api.AppliedCommand](ctx, &c.Client, client.AccountPath(c.Account)+"/commands", command)
	warn(applied.Warnings)
	return applied.Account, err
}

// command puts the arguments in their fields. The server says which are missing.
func (c *accountCmd) command() (schema.Command, error) {
	command := schema.Command{
		ID: c.ID, Type: schema.CommandType(strings.ReplaceAll(c.Command, "-", "_")),
		Key: c.Key, From: c.From, Until: c.Until, ForMS: c.For.Milliseconds(), Note: c.Note,
		User: c.User, Label: c.Label, Grant: c.Grant, Promotional: c.Promotional, Month: c.Month, Timezone: c.Timezone,
	}
	if c.Max != "" {
		most, err := schema.ParseQuantity(c.Max)
		if err != nil {
			return command, err
		}
		command.Max = &most
	}
	if c.Value == "" {
		return command, nil
	}
	switch command.Type {
	case schema.SetPlan:
		command.Plan = c.Value
	case schema.AddCredits, schema.RemoveCredits, schema.Refund, schema.SetSpendLimit:
		amount, err := schema.ParseMoney(strings.TrimPrefix(c.Value, "$"))
		command.Amount = &amount
		return command, err
	case schema.SetPaymentMethod:
		present, known := map[string]bool{"yes": true, "true": true, "no": false, "false": false}[c.Value]
		if command.Present = &present; !known {
			return command, fmt.Errorf("%q is neither yes nor no", c.Value)
		}
	case schema.InvoiceFailed, schema.InvoicePaid:
		command.Invoice = c.Value
	case schema.SetRisk:
		command.Level = c.Value
	case schema.OverrideLimit, schema.ClearOverride, schema.ResetLimit:
		command.Limit = c.Value
	case schema.VoidEvent:
		command.Event = c.Value
	case schema.CloseMonth:
		command.Month = c.Value
	default:
		return command, fmt.Errorf("%q is not a command that takes a value: see `tallygate account --help`", c.Command)
	}
	return command, nil
}

func warn(warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintln(os.Stderr, "warning:", warning)
	}
}

func printJSON[T any](value T) error {
	out := json.NewEncoder(os.Stdout)
	out.SetIndent("", "  ")
	return out.Encode(value)
}

func printLimits(limits []schema.LimitUse) error {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "LIMIT\tKIND\tUSED\tHELD\tMAX\t")
	for _, l := range limits {
		most, notes := "none", []string{}
		if l.Max != nil {
			most = l.Max.String()
		}
		if !l.ResetsAt.IsZero() {
			notes = append(notes, "resets "+l.ResetsAt.Format(time.RFC3339))
		}
		for _, resource := range slices.Sorted(maps.Keys(l.Resources)) {
			notes = append(notes, resource+"="+strconv.FormatInt(l.Resources[resource], 10))
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\n", l.Name, l.Kind, l.Used, l.Held, most, strings.Join(notes, " "))
	}
	return table.Flush()
}

type quotaCmd struct {
	Action   string `arg:"" enum:"acquire,release,list" help:"One of ${enum}."`
	Account  string `arg:"" help:"The account."`
	Quota    string `arg:"" optional:"" help:"The held quota, such as h100_gpus."`
	Resource string `arg:"" optional:"" help:"What holds it, such as a deployment's id."`
	Count    int64  `default:"1" help:"How much the resource holds."`
	Format   string `enum:"table,json" default:"table" help:"How to print: ${enum}."`
	client.Client
}

func (c *quotaCmd) Run(ctx context.Context) error {
	method, path, body := http.MethodGet, client.AccountPath(c.Account)+"/quotas", []byte(nil)
	if c.Action != "acquire" && c.Count != 1 || c.Action == "list" && c.Quota != "" {
		return errors.New("only acquire takes --count, and list takes only an account")
	}
	if c.Action != "list" {
		if c.Resource == "" {
			return fmt.Errorf("%s needs an account, a quota and a resource", c.Action)
		}
		method, path = http.MethodDelete, path+"/"+client.PathSegment(c.Quota)+"/"+client.PathSegment(c.Resource)
	}
	if c.Action == "acquire" {
		method, body = http.MethodPut, fmt.Appendf(nil, `{"count":%d}`, c.Count)
	}
	held, err := client.Call[api.Quotas](ctx, &c.Client, method, path, body)
	if err != nil {
		return err
	}
	if c.Format == "json" {
		return printJSON(held)
	}
	return printLimits(held.Quotas)
}
