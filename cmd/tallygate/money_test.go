package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"syscall"
	"testing"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/schema"
)

// A token of m costs a dollar.
const moneyPolicy = `
default_plan: postpaid
prices: [{model: m, rates: {input_tokens: "1"}}, {model: free, rates: {input_tokens: "0"}}]
plans:
  postpaid:
    limits:
      - {name: recent, meter: cost, kind: sliding, window: 1d, max: 20, except_actors: [internal]}
  prepaid:
    limits: [{name: no_credit, kind: credit}]
  top: {reached_at: 5000}
`

func (s *shell) account(id string) (a schema.Account) {
	s.t.Helper()
	testkit.Must(s.t, json.Unmarshal([]byte(s.run("account", id, "--format", "json")), &a))
	return a
}

func (s *shell) statement(account, month string) (statement report.Statement, text string) {
	s.t.Helper()
	text = s.run("statement", account, month, "--format", "json")
	testkit.Must(s.t, json.Unmarshal([]byte(text), &statement))
	return statement, text
}

func (s *shell) emit(id, account string, tokens int, more string) {
	s.t.Helper()
	s.post(s.env["TALLYGATE_URL"]+"/v1/events", fmt.Sprintf(`{"id": %q, "account": %q, "usage": {"input_tokens": %d}, %s}`, id, account, tokens, more))
}

func (s *shell) same(what, want string, got ...fmt.Stringer) {
	s.t.Helper()
	if text := strings.Trim(fmt.Sprint(got), "[]"); text != want {
		s.t.Errorf("%s: got %s, want %s", what, text, want)
	}
}

func TestRepricingReturnsMoneyAndFollowsLimits(t *testing.T) {
	s := newShell(t)
	up := s.up("--policy", s.file("policy.yaml", moneyPolicy))
	s.emit("invoiced", "acme", 100, `"model": "m", "time": "2025-01-01T00:00:00Z"`)
	s.run("account", "acme", "add-credits", "50")
	s.emit("dear", "acme", 50, `"model": "m"`)
	s.emit("exempt", "staff", 30, `"model": "free", "actor": "internal"`)
	s.emit("void", "staff", 9, `"model": "m"`)
	s.run("account", "staff", "void-event", "void")
	testkit.Must(t, up.stop(syscall.SIGTERM)) // so that the events are looked up in ClickHouse
	s.up()
	s.run("policy", "apply", s.file("right.yaml", strings.NewReplacer(`"1"`, `"0.1"`, `"0"`, `"1"`).Replace(moneyPolicy)))
	s.says([]string{"corrected 2 of 2"}, "reprice", "--from", "2025-06-01", "--to", "2099-01-01")
	acme, staff := s.account("acme"), s.account("staff")
	s.same("balance and use", "45 5", acme.CreditBalance, acme.Limits[0].Used)
	s.same("an exempt actor's spend and use", "30 0", staff.MonthSpend, staff.Limits[0].Used)
	s.run("verify")
}

func TestImportAsHistoryAndUndo(t *testing.T) {
	s := newShell(t)
	s.up("--policy", s.file("policy.yaml", moneyPolicy))
	s.run("account", "acme", "set-plan", "prepaid")
	s.run("account", "acme", "add-credits", "10")
	s.emit("live", "acme", 1, `"model": "m"`)
	file := s.file("2025.csv", "id,time,input_tokens\na,2025-03-01T00:00:00Z,4000\nb,2025-03-02T00:00:00Z,2000\nlive,2025-03-03T00:00:00Z,1\n")
	command := []string{"import", file, "--account", "acme", "--model", "m"}
	expect := func(want string) {
		t.Helper()
		a := s.account("acme")
		march, _ := s.statement("acme", "2025-03")
		s.same("balance, owed, lifetime, total and due", want, a.CreditBalance, a.Owed, a.LifetimeSpend, march.Total, march.AmountDue)
		s.run("verify")
	}
	s.fails("nothing was voided", append(command, "--undo")...)
	_ = s.command(command...).Run() // it also has something to say of the row that was counted before
	expect("0 5991 6001 6000 0")
	s.says([]string{"would void 2 of the file's 3 events, which cost $6000"}, append(command, "--undo", "--dry-run")...)
	s.says([]string{"2 of the file's 3 events voided"}, append(command, "--undo")...)
	expect("9 0 10 0 0")
	s.fails("nothing was voided", append(command, "--undo")...)
	_ = s.command(append(command, "--history")...).Run()
	expect("9 0 10 6000 0")
	s.awaitSQL("SELECT sum(requests), sum(input_tokens), sum(cost) FROM usage_month", "3 6001 6001")
}

func TestClosedMonthNeverChanges(t *testing.T) {
	alerts := make(chan string, 100)
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		alerts <- string(body)
	}))
	defer receiver.Close()
	s := newShell(t)
	s.up("--policy", s.file("policy.yaml", moneyPolicy), "--webhook", receiver.URL, "--webhook-secret", "whsec_"+strings.Repeat("a", 44))
	s.run("account", "acme", "add-credits", "10")
	const inMay = `"model": "m", "estimated": true, "time": "2025-05-20T00:00:00Z"`
	s.emit("first", "acme", 12, inMay)
	s.emit("second", "acme", 3, inMay)
	s.run("account", "acme", "close-month", "2025-05")
	may, closed := s.statement("acme", "2025-05")
	s.same("May", "15 10 5", may.Total, may.CreditsApplied, may.AmountDue)
	s.fails("already closed", "account", "acme", "close-month", "2025-05")

	s.emit("late", "acme", 7, inMay)
	s.run("account", "acme", "void-event", "first")
	s.run("policy", "apply", s.file("double.yaml", strings.Replace(moneyPolicy, `"1"`, `"2"`, 1)))
	s.run("reprice", "--from", "2025-05-01", "--to", "2025-06-01")
	if _, again := s.statement("acme", "2025-05"); again != closed || !may.Closed {
		t.Errorf("the statement was %s and is %s", closed, again)
	}
	now, text := s.statement("acme", "")
	// 7 came late, 12 is void, and the other two have doubled. The void gave back 10 of credit, which paid for that.
	s.same(text, "5 0 5 0", now.Total, now.CreditsApplied, now.AmountDue, now.ClosingBalance)
	s.awaitSQL("SELECT sum(cost), sum(estimated) FROM usage_month WHERE start = '2025-05-01'", "20 2")
	s.awaitSQL("SELECT sum(balance_change), sum(owed_change) FROM credit_moves", "0 0")
	s.run("verify")
	testkit.Until(t, "the webhook comes", func() bool { return len(alerts) > 0 && strings.Contains(<-alerts, `"type":"statement.closed"`) })
}

func TestPolicyApplyNamesRestartsAndHasADryRun(t *testing.T) {
	s := newShell(t)
	first := s.file("policy.yaml", moneyPolicy)
	up := s.up("--policy", first)
	s.emit("e", "acme", 20, `"model": "m"`)
	renamed := s.file("renamed.yaml", strings.Replace(moneyPolicy, "recent", "lately", 1))
	s.says([]string{`limit "lately" is new or renamed, so it restarts its count`}, "policy", "apply", renamed, "--dry-run")
	s.says([]string{"name: recent"}, "policy", "show")
	s.says([]string{"restarts its count"}, "policy", "apply", renamed)
	s.emit("meanwhile", "acme", 2, `"model": "m"`)
	testkit.Must(t, up.stop(syscall.SIGTERM))
	s.up()
	s.emit("later", "acme", 1, `"model": "m"`)
	s.says([]string{`limit "recent" gets its earlier count back`}, "policy", "apply", first)
	s.same("used", "23", s.account("acme").Limits[0].Used)
}

func TestSecretIsRefusedAsAKeyAndNotStored(t *testing.T) {
	s := newShell(t)
	s.up("--policy", "demo", "--keys", s.file("keys.csv", "key,account\nfrom-the-file,acme\n"))
	s.emit("1", "acme", 1, `"key": "`+enforcer.Fingerprint("hunter2-secret")+`"`)
	s.emit("2", "acme", 1, `"key": "sk-is-my-name"`)
	s.account("acme")
	s.awaitSQL("SELECT count() FROM usage_month", "2")
	for _, secret := range []string{"from-the-file", "hunter2-secret", "sk-never-used"} {
		s.fails(enforcer.Fingerprint(secret), "account", "acme", "ban", "--key", secret)
	}
	s.run("account", "acme", "ban", "--key", "sk-is-my-name")
	for range 2 {
		s.says([]string{"has never used a key of that name"}, "account", "acme", "ban", "--key", "typo", "--for", "1h", "--id", "again")
	}
	s.fails("need a command", "account", "acme", "--key", "k")
	s.awaitSQL("SELECT JSONExtractString(command, 'key') AS k FROM commands ORDER BY k", "sk-is-my-name; typo")
}

func TestRepricingAfterARefundActsOnce(t *testing.T) {
	s := newShell(t)
	s.up("--policy", s.file("policy.yaml", moneyPolicy))
	s.emit("dear", "acme", 50, `"model": "m"`)
	s.run("account", "acme", "refund", "45")
	s.run("policy", "apply", s.file("right.yaml", strings.Replace(moneyPolicy, `"1"`, `"0.1"`, 1)))
	reprice := []string{"reprice", "--from", "2025-06-01", "--to", "2099-01-01"}
	s.says([]string{"$40 of the corrections to these events was not booked"}, reprice...)
	s.emit("later", "acme", 300, `"model": "m"`)
	s.says([]string{"corrected 0 of 2"}, reprice...)
	s.same("spend", "30", s.account("acme").MonthSpend)
	s.run("verify")
}

func TestMonthClosedInAZoneIsTheDefaultStatement(t *testing.T) {
	s := newShell(t)
	s.up("--policy", s.file("policy.yaml", moneyPolicy))
	for tokens, at := range map[int]string{1: "10-31", 2: "11-15", 4: "11-30"} {
		s.emit(at, "acme", tokens, `"model": "m", "time": "2025-`+at+`T20:00:00Z"`)
	}
	s.run("account", "acme", "close-month", "2025-11", "--timezone", "Asia/Tokyo")
	s.run("account", "acme", "close-month", "2025-12")
	for month, want := range map[string]string{"2025-10": "0 false", "2025-11": "3 true", "2025-12": "4 true"} {
		if got, _ := s.statement("acme", month); fmt.Sprint(got.Total, " ", got.Closed) != want {
			t.Errorf("%s has %s, closed %v; want %s", month, got.Total, got.Closed, want)
		}
	}
	s.says([]string{`"closed": true`}, "statement", "acme", "2025-12", "--timezone", "UTC", "--format", "json")
}
