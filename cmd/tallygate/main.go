// Command tallygate runs, and talks to, the usage and spend accounting pipeline.
package main

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/signal"
	"reflect"
	"strings"
	"syscall"
	"time"

	"github.com/alecthomas/kong"
	"github.com/rs/zerolog"
	"golang.org/x/term"

	"github.com/tallygate/tallygate/internal/role"
	"github.com/tallygate/tallygate/internal/util/printable"
	"github.com/tallygate/tallygate/internal/util/secreturl"
)

// version is set when an archive is built.
var version = "development"

// maxLine bounds a line of a message, which may quote a file.
const maxLine = 1000

type commands struct {
	Up        role.Up        `cmd:"" group:"Servers" help:"Run everything in one process, with embedded Kafka, NATS and ClickHouse."`
	Node      role.Node      `cmd:"" group:"Servers" help:"Run one more enforcing node."`
	Proxy     role.Proxy     `cmd:"" group:"Servers" help:"Limit and bill the calls to LLM APIs, as a reverse proxy."`
	Aggregate role.Aggregate `cmd:"" group:"Servers" help:"Run an aggregator."`
	API       role.API       `cmd:"" group:"Servers" name:"api" help:"Run the whole HTTP API."`
	Migrate   role.Migrate   `cmd:"" group:"Servers" help:"Create or upgrade the topic and the tables."`
	Doctor    doctorCmd      `cmd:"" group:"Servers" help:"Check the settings, versions and clocks of Kafka, NATS and ClickHouse."`
	SetAside  setAsideCmd    `cmd:"" group:"Servers" help:"Let a partition go on past a record that cannot be counted."`

	Import  importCmd  `cmd:"" group:"Usage" help:"Send a CSV or JSON Lines file of usage."`
	Demo    demoCmd    `cmd:"" group:"Usage" help:"Send sample traffic."`
	Account accountCmd `cmd:"" group:"Accounts" help:"Show or change an account."`
	Key     keyCmd     `cmd:"" aliases:"keys" group:"Accounts" help:"Issue, list, rotate, expire and revoke an account's API keys."`
	Quota   quotaCmd   `cmd:"" group:"Accounts" help:"Acquire, release and list held quotas."`

	Usage     usageCmd     `cmd:"" group:"Reports" help:"Show usage and spend."`
	Statement statementCmd `cmd:"" group:"Reports" help:"Show an account's statement for a month."`
	SQL       sqlCmd       `cmd:"" group:"Reports" name:"sql" help:"Run a query on the books, as the read-only user."`
	Verify    verifyCmd    `cmd:"" group:"Reports" help:"Check totals and balances against the raw entries."`
	Dashboard dashboardCmd `cmd:"" group:"Reports" help:"Print a link that opens the dashboard, signed in."`

	Policy   policyCmd   `cmd:"" group:"Policy" help:"Check, apply and show policies."`
	Prices   pricesCmd   `cmd:"" group:"Policy" help:"Convert price lists."`
	Reprice  repriceCmd  `cmd:"" group:"Policy" help:"Price stored usage again, and book the differences."`
	Simulate simulateCmd `cmd:"" group:"Policy" help:"Show what a policy would decide, offline."`

	Engine engineCmd `cmd:"" help:"Install the embedded ClickHouse engine."`

	LogLevel  string           `enum:"debug,info,warn,error" default:"info" help:"Least level to log: ${enum}."`
	LogFormat string           `enum:"auto,json,text" default:"auto" help:"Format of the log: ${enum}, which is text on a terminal."`
	Version   kong.VersionFlag `env:"-" help:"Show the version."`
}

func main() {
	var cli commands
	parsed := kong.Parse(&cli, options()...)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	parsed.BindTo(ctx, (*context.Context)(nil))
	if err := parsed.Run(cli.logger()); err != nil {
		fmt.Fprintln(os.Stderr, "tallygate:", printable.Lines(err.Error(), maxLine))
		os.Exit(1)
	}
}

func options() []kong.Option {
	return []kong.Option{
		kong.Name("tallygate"),
		kong.Description("Exact usage and spend accounting, with limits that are checked from memory."),
		kong.DefaultEnvars("TALLYGATE"),
		kong.TypeMapper(reflect.TypeFor[*url.URL](), kong.MapperFunc(decodeURL)),
		kong.NamedMapper("pricelist", kong.MapperFunc(openPriceList)),
		kong.TypeMapper(reflect.TypeFor[map[string]string](), kong.MapperFunc(decodePairs)),
		kong.Vars{"version": version},
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true}),
		kong.ShortUsageOnError(),
	}
}

// decodeURL takes the place of kong's own, whose error quotes the URL and any password in it.
func decodeURL(ctx *kong.DecodeContext, target reflect.Value) error {
	var address string
	if err := ctx.Scan.PopValueInto("url", &address); err != nil {
		return err
	}
	parsed, err := url.Parse(address)
	if err != nil || secreturl.Spills(address) {
		return errors.New("is not a URL such as https://api.example.com")
	}
	target.Set(reflect.ValueOf(parsed))
	return nil
}

// decodePairs takes the place of kong's own, in which the last of two values for a key wins in silence.
func decodePairs(ctx *kong.DecodeContext, target reflect.Value) error {
	var list string
	if err := ctx.Scan.PopValueInto("pairs", &list); err != nil {
		return err
	}
	if target.IsNil() {
		target.Set(reflect.MakeMap(target.Type()))
	}
	for _, pair := range kong.SplitEscaped(list, ctx.Value.Tag.MapSep) {
		key, value, found := strings.Cut(pair, "=")
		switch {
		case !found:
			return fmt.Errorf("%.64q is not of the form NAME=VALUE", pair)
		case target.MapIndex(reflect.ValueOf(key)).IsValid():
			return fmt.Errorf("%.64q is given twice", key)
		}
		target.SetMapIndex(reflect.ValueOf(key), reflect.ValueOf(value))
	}
	return nil
}

func (c *commands) logger() zerolog.Logger {
	level, _ := zerolog.ParseLevel(c.LogLevel) // the flag allows only good ones
	zerolog.TimeFieldFormat = time.RFC3339Nano
	log := zerolog.New(os.Stderr)
	if c.LogFormat == "text" || c.LogFormat == "auto" && isTerminal(os.Stderr) {
		log = zerolog.New(zerolog.ConsoleWriter{Out: os.Stderr, TimeFormat: time.TimeOnly, NoColor: !isTerminal(os.Stderr)})
	}
	return log.Level(level).With().Timestamp().Logger()
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }
