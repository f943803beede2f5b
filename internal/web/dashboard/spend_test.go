package dashboard_test

import (
	"encoding/csv"
	"fmt"
	"html"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/testenv/stack"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

// An input token of the model "small" costs a small part of a cent.
const teamPolicy = `
version: 1
default_plan: teams
prices:
  - {model: m, per: 1, rates: {input_tokens: "1"}}
  - {model: small, per: 1, rates: {input_tokens: "0.000001"}}
plans:
  teams:
    limits:
      - {name: team_budget, scope: label.team, meter: cost, kind: calendar, window: month, max: "20"}
  open: {}
`

func emitAt(s *stack.Stack, at time.Time, fields string, tokens int) {
	s.Emit(fmt.Sprintf(`{"time": %q, %s, "usage": {"input_tokens": %d}}`, at.Format(time.RFC3339Nano), fields, tokens))
}

func TestSpendAddsUp(t *testing.T) {
	s := stack.Start(t, teamPolicy)
	v := signIn(t, s, stack.ReadToken)
	first := time.Now().UTC().Truncate(24*time.Hour).AddDate(0, 0, -6)
	end := first.AddDate(0, 0, 4)
	from, to := first.Format(time.DateOnly), end.AddDate(0, 0, -1).Format(time.DateOnly)
	days := "from=" + from + "&to=" + to
	for i := 1; i <= 12; i++ {
		emitAt(s, first.AddDate(0, 0, i%4), fmt.Sprintf(`"account": "acme", "model": "m", "key": "k%d", "labels": {"team": "t%d"}`, i, i%2), i)
	}
	emitAt(s, end.Add(-time.Nanosecond), `"account": "acme", "model": "small", "key": "k1"`, 7)
	emitAt(s, first, `"account": "acme", "model": "=new", "key": "k2"`, 5)
	emitAt(s, first, `"account": "beta", "model": "m", "key": "k12"`, 100)
	emitAt(s, first.Add(-time.Nanosecond), `"account": "acme", "model": "m"`, 1000)
	emitAt(s, end, `"account": "acme", "model": "m"`, 2000)
	s.Settle()

	v.reads("/spend?id=acme&"+days, "m 12 100.0% $78.00 0000 small 1 0.0% $0.00 0007 =new 1 unpriced", "Total 14 $78.00 0007", "lack the cost of 1 unpriced event", "Label: team")
	v.reads("/spend?id=acme&by=key&"+days, "k4 1 5.1% $4.00 0000 All others 1 unpriced 5 7.7% $6.00 0007 Total 14 $78.00 0007")
	v.reads("/spend?id=acme&by=label.team&"+days, "t0 6 53.8% $42.00 0000 t1 6 46.2% $36.00 0000 (no team)")
	v.reads("/spend?by=key&"+days, "beta / k12 1 56.2% $100.00 0000 acme / k12 1 6.7% $12.00", "Total 15 $178.00 0007")
	v.reads("/spend?id=nobody", "No usage from")

	for query, want := range map[string]string{
		days: "178.000007", "by=key&" + days: "178.000007", "by=account&" + days: "178.000007", "id=acme&by=label.team&" + days: "78.000007",
		"from=" + from + "&to=" + from: "124", "from=1970-01-01&to=" + to: "1178.000007", "from=" + from + "&to=2099-12-31": "2178.000007",
	} {
		file := v.get("/spend.csv?" + query)
		file.is(t, http.StatusOK, "/spend.csv")
		rows, err := csv.NewReader(strings.NewReader(file.html)).ReadAll()
		testkit.Must(t, err)
		var sum fixed.Dec
		for _, row := range rows[1:] {
			sum = sum.Add(fixed.MustParse(row[len(row)-2]))
		}
		if sum.String() != want || strings.Contains(file.html, ",=new") {
			t.Errorf("%s adds up to %s, want %s and no formula:\n%s", query, sum, want, file.html)
		}
	}

	s.Command("beta", `{"type": "refund", "amount": "30"}`)
	v.reads("/spend?id=beta&from="+from, "m 1 – $100.00 (no model) 0 – −$30.00 Total 1 $70.00", "is a refund")

	for query, text := range map[string]string{
		"from=yesterday": "is not a date", "from=2026-02-02&to=2026-02-01": "is after the last day", "by=label.a'b": "is not model, key",
	} {
		v.get("/spend?"+query).is(t, http.StatusBadRequest, "/spend", text)
		v.get("/spend.csv?"+query).is(t, http.StatusBadRequest, "/spend.csv", text)
	}
	visit(t, s.URL).get("/spend.csv").is(t, http.StatusOK, "/login")
}

func TestEventLog(t *testing.T) {
	s := stack.Start(t, teamPolicy)
	v := signIn(t, s, stack.Token)
	// One time for all, so that only the cursor's other parts keep the pages apart.
	at := time.Now().UTC().Add(-time.Minute)
	log := "/events?id=acme&from=" + at.Format(time.DateOnly)
	for i := range 60 {
		emitAt(s, at, fmt.Sprintf(`"id": "call-%02d", "account": "acme", "model": "m"`, i), i+1)
	}
	emitAt(s, at, `"id": "call-00", "account": "beta", "model": "m"`, 500)
	s.Settle()

	latest := v.reads(log, "call-59 m 60 input_tokens – $60.00 Void…")
	link := html.UnescapeString(regexp.MustCompile(`id="older" href="([^"]*)"`).FindStringSubmatch(latest.html)[1])
	older := v.get(link)
	for i := range 60 {
		if n := strings.Count(latest.text()+older.text(), fmt.Sprintf("call-%02d", i)); n != 1 {
			t.Errorf("event %d is listed %d times", i, n)
		}
	}

	reader := signIn(t, s, stack.ReadToken)
	if strings.Contains(reader.get(link).text(), "Void") {
		t.Error("a reader is offered a void")
	}
	reader.post(link, reader.get(link).form("type", "void_event", "listed", "call-00", "nonce", "n")).is(t, http.StatusForbidden, "/events")
	v.post(link, older.form("type", "void_event", "listed", "call-00", "csrf", "stale")).is(t, http.StatusForbidden, "/events")
	v.post(link, older.form("type", "void_event", "listed", "call-00")).is(t, http.StatusOK, "/events", "The event is void.")
	v.reads(link, "$2.00 Void…", "call-00 m 1 input_tokens – $1.00 void")
	v.post(link, v.get(link).form("type", "void_event", "listed", "call-00")).is(t, http.StatusUnprocessableEntity, "/events", "is already void")
	v.reads(strings.Replace(log, "acme", "beta", 1), "$500.00 Void…")
	v.reads(strings.Replace(log, "events", "spend", 1), "Total 59 $1,829.00")
	v.get(log+"&cursor=nonsense").is(t, http.StatusBadRequest, "/events", "cursor")
}
