package dashboard_test

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/testenv/stack"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/web/client"
	"github.com/tallygate/tallygate/schema"
)

func TestActions(t *testing.T) {
	s := stack.Start(t, testPolicy)
	v := signIn(t, s, stack.Token)

	// The books may be a moment behind a command, so the texts are waited for.
	act := func(form url.Values, texts ...string) {
		t.Helper()
		v.post(acme, form).is(t, http.StatusOK, "/account")
		v.reads(acme, texts...)
	}
	credits := v.get(acme).form("type", "add_credits", "amount", "$100.10")
	act(credits)
	act(credits, "Credits $100.10", "$299.90 more to reach gold", "Added $100.10 of credit.")
	credits.Set("amount", "1")
	act(credits, "Credits $101.10")
	act(v.get(acme).form("type", "add_credits", "amount", "1"), "Credits $102.10")

	for _, amount := range []string{"1,000", "0", "-1", ""} {
		p := v.post(acme, v.get(acme).form("type", "add_credits", "amount", amount, "note", "kept"))
		if p.is(t, http.StatusBadRequest, "/account", "must be a number above zero", "Credits $102.10"); !strings.Contains(p.html, `value="kept"`) {
			t.Error("a refused form lost what was typed")
		}
	}
	v.post(acme, v.get(acme).form("type", "override_limit", "limit", "spend_limit", "max", "5", "key", "k1")).
		is(t, http.StatusUnprocessableEntity, "/account", "one key cannot have its own maximum")

	spend(s, "acme", 3)
	act(v.get(acme).form("type", "override_limit", "limit", "key_tokens", "max", "60", "key", "k1", "for", "24h"),
		"key_tokens 3 of 60 5%", "key_tokens is set to 60 for key k1 until")
	s.Command("acme", `{"type": "set_spend_limit", "amount": "2"}`)
	act(v.reads(acme, "The account set that limit for itself.").form("type", "clear_spend_limit"),
		"acme active", "$3.00 of $10.00")
	act(v.get(acme).form("type", "ban", "for", "1h", "note", "<b>fraud</b>"),
		"An operator banned it until", "Note: “<b>fraud</b>”")
	if act(v.get(acme).form("type", "unban"), "Unbanned."); !allowed(t, s, "acme") {
		t.Error("the account is refused after its unban")
	}
}

func TestOverview(t *testing.T) {
	s := stack.Start(t, testPolicy, "--node-name", "all-in-one")
	v := signIn(t, s, stack.ReadToken)
	v.reads("/", "No usage in this range.", "No active account is near a limit.", "No account is suspended or banned.", "all-in-one fresh")

	s.Command("topped-up", `{"type": "set_plan", "plan": "prepaid"}`)
	s.Command("topped-up", `{"type": "add_credits", "amount": "20"}`)
	s.Command("busy-key", `{"type": "set_plan", "plan": "roomy"}`)
	s.Command("debtor", `{"type": "invoice_failed", "invoice": "in-7"}`)
	for account, dollars := range map[string]int{"over": 12, "close": 9, "calm": 7, "topped-up": 16, "busy-key": 40} {
		spend(s, account, dollars)
	}
	s.Emit(`{"account": "calm", "model": "brand-new", "usage": {"input_tokens": 5}}`)
	s.Settle()
	_, err := client.Post[schema.Verdict](t.Context(), &s.Client, "/v1/check", schema.Check{Account: "busy-key", Key: "k1"})
	testkit.Must(t, err)

	p := v.reads("/", "Spend $84.00", "Tokens 89", "Denials 1", "All accounts busy-key 1 request $40.00 topped-up", "brand-new 1 event",
		"busy-key 40 of 40 100% key_tokens of key k1", "close $9.00 of $10.00 90%", "topped-up $4.00 left 80%",
		"All 2 over suspended It has spent $12.00 of $10.00 under spend_limit", "debtor suspended An invoice is unpaid.")
	if strings.Contains(p.text(), "70%") {
		t.Error("an account at 70% is listed as near its limit")
	}
	for _, span := range []string{"1h", "24h", "7d", "12m"} {
		v.reads("/?range="+span, "Spend $84.00")
	}
	v.reads("/account?id=busy-key", "key_tokens refused 1 on key k1")
	v.reads("/account?id=debtor", "Payment failed for invoice in-7.")
	v.reads("/account?id=over", "because spend of $12.00 reached spend_limit of $10.00", "caused by event")
	v.reads("/account?id=nobody", "The books have nothing under this name.")
	v.reads("/accounts?q=%27%5C%25", "No account matches.")
	if p := v.reads("/accounts?status=blocked", "over suspended", "debtor suspended"); strings.Contains(p.text(), "calm") {
		t.Error("an active account is listed as blocked")
	}

	node := s.Enforcer(t, func(cfg *enforcer.Config) { cfg.Name = "web-1" })
	v.reads("/", "web-1 fresh")
	testkit.Must(t, node.Close(t.Context()))
	v.reads("/", "web-1 stopped")
}

func TestOutages(t *testing.T) {
	s := stack.Start(t, testPolicy)
	v := signIn(t, s, stack.Token)
	spend(s, "acme", 11)
	s.Settle()

	s.ClickHouse.Stop()
	v.reads("/", "ClickHouse is not answering.", "This fills in when it does.")
	v.reads(acme, "It has spent $11.00 of $10.00")
	s.ClickHouse.Restart()

	s.NATS.Stop()
	spend(s, "acme", 1)
	v.reads(acme, "It has spent $12.00 of $10.00")
	s.NATS.Restart()
}

func TestCreditAndCorrections(t *testing.T) {
	s := stack.Start(t, testPolicy)
	v := signIn(t, s, stack.Token)
	act := func(text string, fields ...string) {
		t.Helper()
		v.post(acme, v.get(acme).form(fields...)).is(t, http.StatusOK, "/account")
		v.reads(acme, text)
	}
	first := time.Now().UTC().AddDate(0, 0, 1-time.Now().UTC().Day())
	last := first.AddDate(0, -1, 0)
	s.Command("acme", `{"type": "set_plan", "plan": "prepaid"}`)
	s.Emit(`{"id": "wrong", "account": "acme", "model": "m", "usage": {"input_tokens": 7}}`)
	v.reads(acme, "owes $7.00", "It owes $7.00, which its next grant pays first.")
	act("$13.00 left of $20.00 promotional · expires", "type", "add_credits", "amount", "20", "kind", "promotional", "until", "2099-01-01")
	act("$20.00 left of $20.00", "type", "void_event", "event", "wrong")
	act("$5.00 left of $20.00", "type", "remove_credits", "amount", "15")
	v.post(acme, v.get(acme).form("type", "void_event", "event", "wrong")).is(t, http.StatusUnprocessableEntity, "/account", "is already void")

	s.Command("acme", `{"type": "set_plan", "plan": "free"}`)
	s.Emit(`{"account": "acme", "model": "m", "time": "` + last.Format(time.RFC3339) + `", "usage": {"input_tokens": 8}}`)
	act(last.Format("2006-01")+" closed $3.00 due $8.00 used, $5.00 paid by credit", "type", "close_month", "month", last.Format("2006-01"))
	spend(s, "acme", 10)
	act("Reset the count of spend_limit.", "type", "reset_limit", "limit", "spend_limit")
	v.post(acme, v.get(acme).form("type", "refund", "amount", "2")).is(t, http.StatusOK, "/account", "The refund is booked.", "Warning: with no month")
	v.reads(acme, "$8.00 due")
}
