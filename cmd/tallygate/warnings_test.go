package main

import (
	"encoding/json"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/schema"
)

func TestOverrideOfAnotherPlansLimitWarns(t *testing.T) {
	s := newShell(t)
	s.up("--policy", s.file("policy.yaml", moneyPolicy))
	if out := s.run("account", "acme", "override-limit", "recent", "30"); strings.Contains(out, "warning") {
		t.Errorf("a limit of the account's own plan gives %s", out)
	}
	s.run("account", "acme", "set-plan", "prepaid")
	s.says([]string{"the plan prepaid has no limit recent"}, "account", "acme", "override-limit", "recent", "30")
}

func TestRefundThatMayBeOfAnEarlierMonthWarns(t *testing.T) {
	s := newShell(t)
	s.up("--policy", s.file("policy.yaml", moneyPolicy))
	s.emit("1", "new", 5, `"model": "m"`)
	s.emit("2", "old", 5, `"model": "m", "time": "2025-01-31T23:59:59Z"`)
	s.awaitSQL("SELECT count() FROM usage_month", "2")
	s.says([]string{"with no month"}, "account", "old", "refund", "1")
	if out := s.run("account", "new", "refund", "1") + s.run("account", "old", "refund", "1", "--month", "2025-01"); strings.Contains(out, "warning") {
		t.Errorf("a refund whose month is not in doubt gives %s", out)
	}
}

func TestMoneyThatMayGoBackTwiceWarns(t *testing.T) {
	s := newShell(t)
	up := s.up("--policy", s.file("policy.yaml", moneyPolicy))
	quiet := func(args ...string) {
		t.Helper()
		if out := s.run(append([]string{"account", "acme"}, args...)...); strings.Contains(out, "warning") {
			t.Errorf("%v gives %s", args, out)
		}
	}
	s.emit("kept", "acme", 100, `"model": "m"`)
	s.emit("refunded", "acme", 5, `"model": "m"`)
	s.awaitSQL("SELECT count() FROM events", "2")
	quiet("refund", "5")
	s.emit("later", "acme", 7, `"model": "m"`)
	quiet("void-event", "later")
	s.says([]string{"have returned $7 to the account"}, "account", "acme", "refund", "7")
	answer := s.post(up.url+"/v1/accounts/acme/commands", `{"type": "void_event", "event": "refunded"}`)
	if !strings.Contains(answer, `"warnings":["acme has been refunded $12 since this usage`) {
		t.Errorf("a void after a refund gives %s", answer)
	}

	file := s.file("usage.csv", "account,model,input_tokens\nglobex,m,3\n")
	s.run("import", file)
	s.run("account", "globex", "refund", "3")
	s.says([]string{"globex has been refunded $3 since"}, "import", file, "--undo", "--dry-run")

	s.env["TALLYGATE_URL"] = s.serve("node", "--data", t.TempDir()).url
	s.says([]string{"could not be checked"}, "account", "acme", "void-event", "kept")
}

func TestWhatACommandLeavesUndoneWarns(t *testing.T) {
	s := newShell(t)
	s.up("--policy", s.file("policy.yaml", moneyPolicy+
		"  guarded: {limits: [{name: by_ip, scope: ip, meter: cost, kind: calendar, window: day, max: 9}]}\n"))
	s.run("account", "acme", "set-plan", "guarded")
	s.emit("1", "acme", 5, `"model": "unknown", "time": "2025-01-31T23:59:59Z"`)
	s.emit("2", "acme", 5, `"model": "m", "ip": "192.0.2.1"`)
	s.says([]string{"the total may be wrong", "events: 1"}, "account", "acme", "close-month", "2025-01")
	s.says([]string{"keep what they counted of the event: by_ip"}, "account", "acme", "void-event", "2")
}

func TestClosingAMonthWarnsOfOverdueCalls(t *testing.T) {
	s := newShell(t)
	up := s.up("--policy", s.file("policy.yaml", moneyPolicy))
	s.post(up.url+"/v1/check", `{"account": "acme", "model": "m", "estimate": {"input_tokens": 3}, "hold_ms": 1}`)
	time.Sleep(5 * time.Millisecond) // past the hold, and then the command itself shows the fold that it has expired
	s.says([]string{"calls estimated at $3 have outlasted their holds"}, "account", "acme", "close-month", "2025-01")
}

func TestPolicyApplyNamesEachChangeOfPrice(t *testing.T) {
	s := newShell(t)
	s.up("--policy", s.file("policy.yaml", moneyPolicy))
	edited := strings.NewReplacer(`{model: m, rates`, `{model: m, per: 1000, rates`, "model: free", "model: gratis",
		"top: {", "top: {discount: 15%, ", "[{name: no_credit, kind: credit}]", "[]").Replace(moneyPolicy)
	s.says([]string{
		`model "m" changes price: input_tokens $1000 a million (was $1000000 a million)`, `model "free" loses its price`,
		`model "gratis" gets a price: input_tokens $0 a million`, "pay 0.85 times the listed prices (was 1) (plan top)",
		"is billable (was owed) (plan prepaid)", "tallygate reprice",
	}, "policy", "apply", s.file("edited.yaml", edited))
	if out := s.run("policy", "apply", s.file("same.yaml", edited)); strings.Contains(out, "price") {
		t.Errorf("the same prices give %s", out)
	}
}

func TestPolicyApplyNamesWhatElseMovesMoney(t *testing.T) {
	s := newShell(t)
	policy := moneyPolicy + "  rich: {credits: {amount: 100, every: month}}\n"
	up := s.up("--policy", s.file("policy.yaml", policy))
	edited := strings.NewReplacer("default_plan: postpaid", "default_plan: rich\ndedupe_window: 1h\nshadow: true", "5000", "50",
		`{model: free, rates: {input_tokens: "0"}}`, `{model: free, rates: {input_tokens: "0"}, hours: [{from: "00:00", until: "23:59", unit_rates: {input_tokens: "9"}}]},
		{model: m, from: 2099-01-01, rates: {input_tokens: "2"}}`, "\t", " ").Replace(policy)
	s.says([]string{
		`to "rich", where included credit is topped up to $100`, "sent again after 1h0m0s", `limit "recent" is in shadow mode`, "at a lifetime spend of $50",
		`model "m" from 2099-01-01T00:00:00Z changes price: input_tokens $2000000 a million`, `model "free" changes its rates for long prompts, service tiers or hours`,
		"is for a single token; put it in rates",
	}, "policy", "apply", s.file("edited.yaml", strings.ReplaceAll(edited, "\t", " ")))
	s.run("account", "acme", "set-plan", "rich")
	s.says([]string{"keeps $100 of included credit"}, "account", "acme", "set-plan", "postpaid")

	testkit.Must(t, up.stop(syscall.SIGTERM))
	s.env = map[string]string{}
	if log := s.up("--policy", s.file("old.yaml", policy+"# touched\n")).output(); !strings.Contains(log, "changes price: input_tokens $1000000 a million") {
		t.Errorf("up brings back the old prices, and logs %s", log)
	}
}

func TestNamesThatMayBeMistypedWarn(t *testing.T) {
	s := newShell(t)
	s.up("--policy", "demo")
	s.run("account", "acme", "set-plan", "enterprise")
	s.run("key", "issue", "acme", "prod", "--label", "team=red,env=prod")
	file := s.file("usage.csv", "account,key,model,input_tokens\nacme,prod,demo,3\n")
	s.run("import", file)
	s.says([]string{`"Acmee" is a new account, and its name is much like that of "acme"`}, "account", "Acmee", "add-credits", "5")
	s.says([]string{"no key with the label team=rde"}, "account", "acme", "override-limit", "team_budget", "5", "--label", "team=rde")
	s.says([]string{"no usage in 2025-11"}, "account", "acme", "close-month", "2025-11")
	s.says([]string{"no spend in 2025-11"}, "account", "acme", "refund", "0.000001", "--month", "2025-11")
	s.says([]string{"no longer has the label env=prod"}, "key", "rotate", "acme", "prod", "--label", "team=blue")
	out := s.run("account", "globex", "add-credits", "5") + s.run("account", "Acmee", "add-credits", "5") + s.run("import", file) +
		s.run("account", "acme", "override-limit", "team_budget", "5", "--label", "team=red")
	if strings.Contains(out, "warning") {
		t.Errorf("names that are in no doubt give %s", out)
	}
}

func TestRepricingSaysWhatItDoesNotMend(t *testing.T) {
	s := newShell(t)
	policy := moneyPolicy + "  pro: {credits: {amount: 20, every: month}}\n"
	s.up("--policy", s.file("policy.yaml", policy))
	s.run("account", "acme", "set-plan", "pro")
	s.emit("1", "acme", 50, `"model": "m"`)
	s.emit("2", "acme", 100, `"model": "M"`)
	s.emit("3", "globex", 50, `"model": "m"`)
	s.run("account", "globex", "refund", "1")
	s.run("policy", "apply", s.file("right.yaml", strings.Replace(policy, `"1"`, `"0.1"`, 1)))
	reprice := []string{"reprice", "--from", "2025-06-01", "--to", "2099-01-01"}
	s.says([]string{`events of the model "M", which the policy would correct by $-90`, "globex has been refunded $1 since"}, append(reprice, "--model", "m", "--dry-run")...)
	s.run(reprice...)

	// At the right price, the $20 of credit would have paid all $15.
	statement, _ := s.statement("acme", "")
	if got := fmt.Sprint(statement.AmountDue, statement.Notes); !strings.HasPrefix(got, "10 [Voids or corrections gave $15 back") || !strings.Contains(got, "paid $10 of the amount due") {
		t.Errorf("the statement has %s", got)
	}
}

func TestAVoidFlagsUnusedCreditFromItsMistakesMonthOn(t *testing.T) {
	s := newShell(t)
	s.up("--policy", s.file("policy.yaml", moneyPolicy))
	for account, month := range map[string]string{"same": "2025-11", "earlier": "2025-10"} {
		s.run("account", account, "add-credits", "100")
		s.emit("wrong", account, 100, `"model": "m", "time": "`+month+`-12T00:00:00Z"`)
		s.emit("right", account, 40, `"model": "m", "time": "2025-11-13T00:00:00Z"`)
		s.says([]string{"$40 of its usage became billable"}, "account", account, "void-event", "wrong")
		s.says([]string{"credit might have paid $40 of the amount due"}, "account", account, "close-month", "2025-11")
	}
}

func TestRepricingAClosedMonthWarnsOfTheCreditThatItLeavesUnused(t *testing.T) {
	s := newShell(t)
	prices := func(m string) string {
		return s.file("policy.yaml", "prices: [{model: m, rates: {input_tokens: "+m+"}}, {model: n, rates: {input_tokens: 1}}]\nplans: {free: {}}")
	}
	s.up("--policy", prices("10"))
	s.run("account", "acme", "add-credits", "10")
	s.emit("dear", "acme", 1, `"model": "m", "time": "2025-11-12T00:00:00Z"`)
	s.emit("right", "acme", 4, `"model": "n", "time": "2025-11-13T00:00:00Z"`)
	s.run("account", "acme", "close-month", "2025-11")
	s.run("policy", "apply", prices("1"))
	s.says([]string{"acme has credit back, but $4 of its usage became billable"}, "reprice", "--from", "2025-11-01", "--to", "2025-12-01")
}

func TestUndoingAnImportWarnsOfTheCreditThatItLeavesUnused(t *testing.T) {
	s := newShell(t)
	s.up("--policy", s.file("policy.yaml", moneyPolicy))
	s.run("account", "acme", "add-credits", "10")
	file := s.file("usage.csv", "time,account,model,input_tokens\n2025-11-12T00:00:00Z,acme,m,12\n")
	s.run("import", file)
	s.emit("right", "acme", 4, `"model": "m"`)
	s.says([]string{"acme has credit back, but $4 of its usage became billable"}, "import", file, "--undo")
}

func TestAVoidThatKeepsARebateWarns(t *testing.T) {
	s := newShell(t)
	up := s.up("--policy", s.file("policy.yaml", "prices: [{model: m, per_request: 3}]\nplans: {free: {}}"))
	var verdict schema.Verdict
	testkit.Must(t, json.Unmarshal([]byte(s.post(up.url+"/v1/check", `{"account": "acme", "model": "m"}`)), &verdict))
	s.post(up.url+"/v1/events", `{"id": "e", "admission": "`+verdict.Admission+`", "usage": {"failed_calls": 1}}`)
	s.says([]string{"took $3 off the price of its check's request"}, "account", "acme", "void-event", "e")
}

func TestAStatementCountsADoubtUntilItIsCleared(t *testing.T) {
	s := newShell(t)
	up := s.up("--policy", s.file("policy.yaml", "prices: [{model: m, per_request: 3}, {model: n, per_request: 5}]\nplans: {free: {}}"))
	for _, model := range []string{"m", "n"} {
		s.post(up.url+"/v1/check", `{"id": "call", "account": "acme", "model": "`+model+`"}`)
	}
	s.run("account", "acme")
	reprice := []string{"reprice", "--from", "2025-01-01", "--to", "2200-01-01"}
	for i, command := range [][]string{reprice, append(reprice, "--clear-doubts")} {
		s.run(command...)
		if statement, text := s.statement("acme", ""); statement.Unpriced != int64(1-i) || statement.Total.String() != "3" {
			t.Errorf("after %q: %s", command, text)
		}
	}
}

func TestPricingAClosedMonthHidesNoUnpricedEvent(t *testing.T) {
	s := newShell(t)
	s.up("--policy", s.file("policy.yaml", moneyPolicy))
	s.emit("old", "acme", 4, `"model": "new", "time": "2025-11-12T00:00:00Z"`)
	s.run("account", "acme", "close-month", "2025-11")
	s.run("policy", "apply", s.file("priced.yaml", strings.Replace(moneyPolicy, "model: m,", "model: new,", 1)))
	s.run("reprice", "--from", "2025-11-01", "--to", "2025-12-01")
	late := `"model": "new", "time": "2025-11-13T00:00:00Z", "provider_usage": {"api": "ollama", "usage": {"eval_count": 5}}`
	for want, fields := range []string{`"model": "free"`, `"model": "newer"`, late} {
		s.emit(fmt.Sprint(want), "acme", 5, fields)
		if statement, text := s.statement("acme", ""); statement.Unpriced != int64(want) {
			t.Errorf("want %d unpriced in %s", want, text)
		}
	}
}
