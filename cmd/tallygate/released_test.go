package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/schema"
)

var firstRelease = flag.String("first-release", "", "a binary built from the first release, to run beside this one")

// released returns a shell with s's folder and variables that runs the first release.
func (s *shell) released() *shell {
	if *firstRelease == "" {
		s.t.Skip("needs -first-release BINARY, which .ci/api-check gives")
	}
	return &shell{s.t, *firstRelease, s.data, s.env}
}

const releasedPolicy = `
default_plan: free
prices: [{model: m, rates: {input_tokens: "1"}}]
anchors:
  - &budget {name: budget, meter: cost, kind: calendar, window: month, max: 50}
plans:
  free:
    limits:
      - {<<: *budget}
      - {name: hourly, scope: key, kind: sliding, window: 1h, max: 2}
  prepaid:
    limits: [{name: no_credit, kind: credit}]
`

func (s *shell) awaitVerdict(node *server, check, reason string) {
	s.t.Helper()
	testkit.Eventually(s.t, func() error {
		if verdict := s.post(node.url+"/v1/check", check); !strings.Contains(verdict, `"reason":"`+reason+`"`) {
			return fmt.Errorf("%s gives %s, want the reason %q", check, verdict, reason)
		}
		return nil
	})
}

func TestFirstReleasesNodesGoOnEnforcing(t *testing.T) {
	s := newShell(t)
	old := s.released()
	s.up("--policy", s.file("policy.yaml", releasedPolicy))
	running := old.serve("node", "--data", t.TempDir(), "--node-name", "old-one")
	s.awaitSQL("SELECT name FROM nodes WHERE policy_level = 1", "old-one")
	s.emit("1", "spent", 50, `"model": "m"`)
	newer := strings.NewReplacer(
		"{<<: *budget}", "{<<: *budget, except_models: [free]}\n      - {<<: *budget, name: weekly, window: week, strict: true, max: 1000}",
		"  prepaid:\n", "  prepaid:\n    credits: {amount: 5, every: month}\n").Replace(releasedPolicy)
	s.says([]string{"enforce only the rest of this policy: old-one"}, "policy", "apply", s.file("newer.yaml", newer))

	s.run("account", "rogue", "ban")
	for _, account := range []string{"debtor", "included", "expiring"} {
		s.run("account", account, "set-plan", "prepaid")
	}
	s.emit("2", "debtor", 6, `"model": "m"`)
	s.emit("3", "expiring", 5, `"model": "m"`)
	for _, node := range []*server{running, old.serve("node", "--data", t.TempDir())} {
		s.awaitVerdict(node, `{"account": "spent", "model": "m"}`, "budget")
		s.awaitVerdict(node, `{"account": "rogue"}`, "banned")
		s.awaitVerdict(node, `{"account": "debtor"}`, "no_credit")
		s.awaitVerdict(node, `{"account": "included"}`, "")
		s.awaitVerdict(node, `{"account": "new", "model": "m", "estimate": {"input_tokens": 1}}`, "")
		s.awaitVerdict(node, `{"account": "new", "key": "k"}`, "hourly")
	}
	if answer := s.post(running.url+"/v1/accounts/expiring/commands", `{"type": "add_credits", "amount": "0.5"}`); !strings.Contains(answer, `"credit_balance":"0.5"`) {
		t.Errorf("a command through an old node gives %s", answer)
	}
	s.run("account", "expiring", "remove-credits", "0.5")
	s.says([]string{"$9"}, "account", "expiring", "add-credits", "9", "--for", "2s")
	s.awaitSQL("SELECT status FROM accounts WHERE account = 'expiring'", "suspended")
	s.awaitVerdict(running, `{"account": "expiring"}`, "no_credit")
	if log := running.output(); strings.Contains(log, "cannot be read") {
		t.Error(log)
	}
	s.run("verify")
}

func TestFirstReleasesNodeGoesOnBesideLabelsAndKeys(t *testing.T) {
	s := newShell(t)
	old := s.released()
	team := "{<<: *budget}\n      - {<<: *budget, name: team, scope: label.team, max: 10, strict: true}"
	up := s.up("--policy", s.file("policy.yaml", strings.Replace(releasedPolicy, "{<<: *budget}", team, 1)))
	running := old.serve("node", "--data", t.TempDir())
	s.run("key", "issue", "acme", "prod", "--label", "team=red")
	s.run("account", "acme", "override-limit", "team", "20", "--label", "team=red")
	s.emit("1", "acme", 20, `"model": "m", "key": "prod"`)
	s.awaitVerdict(up, `{"account": "acme", "key": "prod"}`, "team")

	var verdict schema.Verdict
	held := s.post(up.url+"/v1/check", `{"account": "acme", "model": "m", "labels": {"team": "blue"}, "estimate": {"input_tokens": 1}}`)
	testkit.Must(t, json.Unmarshal([]byte(held), &verdict))
	s.post(running.url+"/v1/events", `{"admission": "`+verdict.Admission+`", "labels": {"team": "blue"}, "usage": {"input_tokens": 30}}`)
	s.run("account", "other", "ban", "--key", "k")
	for _, node := range []*server{running, old.serve("node", "--data", t.TempDir())} {
		s.awaitVerdict(node, `{"account": "acme", "key": "prod", "model": "m"}`, "budget")
		s.awaitVerdict(node, `{"account": "other", "key": "k"}`, "banned")
		if log := node.output(); strings.Contains(log, "cannot be read") || strings.Contains(log, "damaged") {
			t.Error(log)
		}
	}
	s.run("verify")
}

func TestFirstReleasesBooksOpenWithEveryCount(t *testing.T) {
	s := newShell(t)
	old := s.released()
	up := old.up("--policy", s.file("policy.yaml", releasedPolicy), "--keep-events-days", "90")
	s.emit("invoiced", "acme", 8, `"model": "m", "time": "2025-01-05T00:00:00Z"`)
	old.run("account", "acme", "add-credits", "100")
	s.emit("paid", "acme", 30, `"model": "m", "key": "k"`)
	s.emit("paid too", "acme", 20, `"model": "m", "key": "k"`)
	old.run("account", "acme", "refund", "10")
	old.run("account", "broke", "set-plan", "prepaid")
	s.emit("uncovered", "broke", 3, `"model": "m"`)
	old.run("account", "lost", "add-credits", "9")
	s.emit("expired", "lost", 4, `"model": "m"`)
	before := map[string]schema.Account{"acme": old.account("acme"), "broke": old.account("broke"), "lost": old.account("lost")}
	old.awaitSQL("SELECT count() FROM events", "5")
	s.post(s.env["TALLYGATE_CLICKHOUSE"][:strings.LastIndex(s.env["TALLYGATE_CLICKHOUSE"], "/")], "ALTER TABLE tallygate.tg_entries DELETE WHERE id = 'expired' SETTINGS mutations_sync = 1")
	testkit.Must(t, up.stop(syscall.SIGTERM))

	up = s.up()
	for id, want := range before {
		got := s.account(id)
		if got.Grants = nil; !reflect.DeepEqual(got, want) {
			t.Errorf("got  %+v\nwant %+v", got, want)
		}
	}
	s.awaitVerdict(up, `{"account": "acme", "key": "k"}`, "hourly")
	s.awaitSQL("SELECT account, id, remaining FROM grants ORDER BY account", "acme opening:balance 52; lost opening:balance 5")
	s.awaitSQL("SELECT engine_full LIKE '%7776000%void%' FROM system.tables WHERE name = 'tg_entries'", "1")
	month, text := s.statement("acme", "")
	s.same(text, "40 48 -8 0 52", month.Total, month.CreditsApplied, month.AmountDue, month.OpeningBalance, month.ClosingBalance)
	if lost, text := s.statement("lost", ""); len(lost.Notes) != 1 || lost.ClosingBalance.String() != "5" {
		t.Errorf("credit drawn by an event that is gone is not flagged: %s", text)
	}
	s.run("account", "acme", "void-event", "paid")
	s.run("account", "broke", "add-credits", "1")
	acme := s.account("acme")
	s.same("balances and use", "82 1 10", acme.CreditBalance, s.account("broke").CreditBalance, acme.Limits[0].Used)
}

// The manual's order: migrate the tables under a running aggregator, and then replace that.
func TestFirstReleasesAggregatorStopsStoringAfterMigrate(t *testing.T) {
	s := newShell(t)
	old := s.released()
	up := old.up("--policy", s.file("policy.yaml", releasedPolicy))
	old.run("account", "acme", "add-credits", "10")
	s.emit("before", "acme", 1, `"model": "m"`)
	s.awaitSQL("SELECT credit_balance FROM accounts", "9")
	s.run("migrate")
	s.awaitSQL("SELECT remaining FROM grants", "9")
	s.emit("during", "acme", 2, `"model": "m"`)
	testkit.Until(t, "the old aggregator is turned away", func() bool { return strings.Contains(up.output(), "upgrade_this_aggregator") })
	testkit.Must(t, up.stop(syscall.SIGTERM))
	s.up()
	s.awaitSQL("SELECT credit_balance, spent FROM accounts", "7 3")
	month, text := s.statement("acme", "")
	s.same(text, "3 3 0 7", month.Total, month.CreditsApplied, month.AmountDue, month.ClosingBalance)
	s.run("verify")
	old.fails("this release knows up to 1", "aggregate")
}
