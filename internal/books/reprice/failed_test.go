package reprice_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/books/reprice"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testenv/stack"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

func TestAFailedCallIsFreeOnceAtAnyPrice(t *testing.T) {
	s := stack.Start(t, policyWith(`{model: search, per_request: "0.05"}`))
	node := s.Enforcer(t)
	failed := schema.Usage{Other: map[string]schema.Quantity{"failed_calls": schema.Units(1)}}
	for _, reports := range []int{0, 1, 3} {
		verdict, err := node.Check(t.Context(), schema.Check{Account: "acme", Model: "search"})
		testkit.Must(t, err)
		for range reports {
			testkit.Must(t, node.Emit(schema.Event{Admission: verdict.Admission, Usage: failed}))
		}
	}
	s.Settle(node)
	const month = "SELECT sum(requests), sum(cost), sum(unpriced) FROM usage_month"
	expect(t, "three calls, of which two failed", s.SQL(month), "3 0.05 0")

	apply(t, s, policyWith(`{model: search, per_request: "0.20"}`))
	run(t, s, reprice.Request{})
	expect(t, "at a new price", s.SQL(month), "3 0.2 0")
	verified(t, s)
}

func TestAFailureThatOvertakesItsCheckIsFlaggedAndMended(t *testing.T) {
	s := stack.Start(t, policyWith(`{model: search, per_request: "0.05"}`))
	check := schema.Event{Account: "acme", Model: "search", Usage: schema.Usage{Requests: 1}}
	check.Labels = wire.WithQuote(nil, fixed.MustParse("0.05"), "list")
	s.Emit(`{"admission":"` + wire.Admission(&check, wire.Stamp{Node: 1, Seq: 1}, false) + `","usage":{"failed_calls":1}}`)
	s.Emit(`{"account":"acme","model":"search"}`) // all that the check does
	s.Settle()
	const month = "SELECT sum(cost), sum(unpriced) FROM usage_month"
	expect(t, "at first", s.SQL(month), "0.05 1")
	run(t, s, reprice.Request{UnpricedOnly: true})
	expect(t, "after repricing", s.SQL(month), "0 0")
	verified(t, s)
}

func TestRetriesUnderOneCheckIDKeepTheirPriceWhenRepriced(t *testing.T) {
	s := stack.Start(t, policyWith(`{model: search, per_request: "0.05"}`))
	node := s.Enforcer(t)
	failed := schema.Usage{Other: map[string]schema.Quantity{"failed_calls": schema.Units(1)}}
	for id, failures := range map[string][]bool{"recovers": {true, false}, "never works": {true, true}, "had worked": {false, true}} {
		for _, fails := range failures {
			verdict, err := node.Check(t.Context(), schema.Check{ID: id, Account: "acme", Model: "search"})
			testkit.Must(t, err)
			if fails {
				testkit.Must(t, node.Emit(schema.Event{Admission: verdict.Admission, Usage: failed}))
			}
		}
	}
	s.Settle(node)
	const month = "SELECT sum(cost), sum(unpriced) FROM usage_month"
	expect(t, "two calls that worked, one of them in doubt", s.SQL(month), "0.1 1")

	apply(t, s, policyWith(`{model: search, per_request: "0.20"}`))
	run(t, s, reprice.Request{})
	expect(t, "at a new price, and still in doubt", s.SQL(month), "0.4 1")
	verified(t, s)
}

func TestAVoidAndARepricingAgreeOnARequestsPriceInEitherOrder(t *testing.T) {
	prices := func(search, chat string) string {
		return policyWith(`{model: search, per_request: "` + search + `"}, {model: chat, per_request: "` + chat + `"}, {model: other, per_request: "20"}`)
	}
	// Beside $20 of other usage, a check names search. Its event failed, or names chat.
	for name, c := range map[string]struct{ before, after, event, want string }{
		"a failure, cheaper":        {prices("0.5", "0.1"), prices("0.05", "0.1"), `"usage": {"failed_calls": 1}`, "20"},
		"a failure, dearer":         {prices("0.05", "0.1"), prices("0.5", "0.1"), `"usage": {"failed_calls": 1}`, "20"},
		"a failure, free at first":  {prices("0", "0.1"), prices("0.5", "0.1"), `"usage": {"failed_calls": 1}`, "20"},
		"the lower price stays":     {prices("0.5", "0.1"), prices("0.3", "0.2"), `"model": "chat"`, "20.2"},
		"the check's becomes lower": {prices("0.5", "0.1"), prices("0.05", "0.1"), `"model": "chat"`, "20.05"},
	} {
		for _, voidFirst := range []bool{true, false} {
			t.Run(fmt.Sprint(name, ", void first: ", voidFirst), func(t *testing.T) {
				s := stack.Start(t, c.before)
				node := s.Enforcer(t)
				verdict, err := node.Check(t.Context(), schema.Check{Account: "acme", Model: "search"})
				testkit.Must(t, err)
				s.Settle(node)
				s.Emit(`[{"account": "acme", "model": "other"}, {"id": "e", "admission": "` + verdict.Admission + `", ` + c.event + `}]`)
				steps := []func(){
					func() { s.Command("acme", `{"type": "void_event", "event": "e"}`) },
					func() { apply(t, s, c.after); run(t, s, reprice.Request{}) },
				}
				if !voidFirst {
					slices.Reverse(steps)
				}
				steps[0]()
				steps[1]()
				if again := run(t, s, reprice.Request{}); again.Corrected != 0 {
					t.Errorf("a second run gives %+v", again)
				}
				expect(t, "the month", s.SQL("SELECT sum(cost) FROM usage_month"), c.want)
				verified(t, s)
			})
		}
	}
}

func TestARequestThatMayHaveTheWrongPriceStaysFlagged(t *testing.T) {
	s := stack.Start(t, policyWith(`{model: search, per_request: "0.05"}, {model: chat, per_request: "0.01"}, {model: alike, per_request: "0.05"}`))
	node := s.Enforcer(t)
	check := func(account, model string) string {
		verdict, err := node.Check(t.Context(), schema.Check{ID: "call", Account: account, Model: model})
		testkit.Must(t, err)
		return verdict.Admission
	}
	for _, account := range []string{"fallback", "same-price", "all-failed", "restarted"} {
		check(account, "search")
	}
	check("fallback", "chat")
	check("same-price", "alike")
	retry := check("all-failed", "search")
	s.Settle(node) // or the failure, which goes through another node, could overtake the retry
	s.Emit(`{"admission": "` + retry + `", "usage": {"failed_calls": 1}}`)
	s.Settle(node)
	s.Stop()
	s.Restart()
	check("restarted", "chat")
	s.Settle(node)
	run(t, s, reprice.Request{})
	const flagged = "SELECT arrayStringConcat(arraySort(groupArray(account)), ' ') FROM usage_month WHERE unpriced > 0 AND other['doubtful_requests'] = 1"
	expect(t, "after repricing", s.SQL(flagged), "all-failed fallback restarted")
	verified(t, s)
}

func TestAFailedCallIsFreeThroughAChangeOfPlan(t *testing.T) {
	s := stack.Start(t, policyWith(`{model: search, per_request: "0.10"}`))
	node := s.Enforcer(t)
	for account, plans := range map[string][2]string{"up": {"half", "list"}, "down": {"list", "half"}} {
		s.Emit(`{"account": "` + account + `", "model": "search"}`)
		s.Command(account, `{"type": "set_plan", "plan": "`+plans[0]+`"}`)
		s.Settle(node)
		verdict, err := node.Check(t.Context(), schema.Check{Account: account, Model: "search"})
		testkit.Must(t, err)
		s.Settle(node)
		s.Command(account, `{"type": "set_plan", "plan": "`+plans[1]+`"}`)
		s.Emit(`{"admission": "` + verdict.Admission + `", "usage": {"failed_calls": 1}}`)
	}
	s.Settle(node)
	const costs = "SELECT min(cost), max(cost), sum(length(labels)) FROM usage_month"
	expect(t, "at first", s.SQL(costs), "0.1 0.1 0")
	apply(t, s, policyWith(`{model: search, per_request: "0.30"}`))
	run(t, s, reprice.Request{})
	expect(t, "at a new price", s.SQL(costs), "0.3 0.3 0")
}

func TestARequestWhosePriceChangesDuringTheCallIsFlagged(t *testing.T) {
	prices := func(search, extra string) string {
		return policyWith(`{model: search, per_request: "` + search + `"}, {model: chat, per_request: "0.30"}` + extra)
	}
	c := newCaller(t, prices("0.10", ""))
	s := c.Stack
	// call checks, lets something change, and then ends the call with some fields.
	call := func(account, fields string, change func()) {
		admission := c.check(account, "search", "")
		change()
		c.end(admission, fields)
	}
	edit := func(policy string) func() { return func() { apply(t, s, policy) } }
	call("other-edit", failedCall, edit(prices("0.10", `, {model: new, per_request: "1"}`)))
	call("succeeded", `"model": "search"`, edit(prices("0.12", "")))
	call("other-name", `"model": "search-2025-01-01"`, edit(prices("0.15", "")))
	call("edit-failed", failedCall, edit(prices("0.05", "")))
	call("edit-fallback", `"model": "chat"`, edit(prices("0.20", "")))
	call("levelled", `"model": "chat"`, edit(prices("0.30", "")))
	call("plan", failedCall, func() { s.Command("plan", `{"type": "set_plan", "plan": "half"}`) })
	later := time.Now().Add(time.Minute).UTC().Format(time.RFC3339)
	call("dated", failedCall+`, "time": "`+later+`"`, edit(prices("0.30", `, {model: search, from: "`+later+`", per_request: "0.01"}`)))
	call("made-free", failedCall, edit(policyWith(`{model: search, rates: {input_tokens: "1"}}`)))
	call("priced", failedCall, edit(prices("0.10", "")))

	const flagged = "SELECT arrayStringConcat(arraySort(groupUniqArray(account)), ' ') FROM usage_month WHERE unpriced > 0 AND other['doubtful_requests'] = 1"
	expect(t, "the flagged accounts", s.SQL(flagged), "dated edit-failed edit-fallback levelled made-free plan priced")
	verified(t, s)
}

func TestACheckAndItsEventAreNotRepricedApartInSilence(t *testing.T) {
	prices := func(search string) string {
		return policyWith(`{model: search, per_request: "` + search + `"}, {model: chat, per_request: "0.30"}`)
	}
	s := stack.Start(t, prices("0.10"))
	node := s.Enforcer(t)
	verdict, err := node.Check(t.Context(), schema.Check{Account: "acme", Model: "search"})
	testkit.Must(t, err)
	s.Settle(node)
	between := time.Now()
	s.Emit(`{"admission": "` + verdict.Admission + `", "model": "chat"}`)
	apply(t, s, prices("1"))
	for _, half := range []reprice.Request{{From: between.Add(-time.Hour), To: between}, {From: between, To: between.Add(time.Hour)}} {
		half.DryRun = true
		got, err := reprice.Run(t.Context(), s.Books, half)
		if err != nil || got.Corrected != 1 || !strings.Contains(fmt.Sprint(got.Warnings), "between a check and its event") {
			t.Errorf("a range with half of a call gives %+v, %v", got, err)
		}
	}
	for _, model := range []string{"chat", "search"} {
		run(t, s, reprice.Request{Model: model})
		expect(t, "after repricing "+model, s.SQL("SELECT sum(cost) FROM usage_month"), "0.3")
	}
}
