package reprice_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/books/reprice"
	"github.com/tallygate/tallygate/internal/testenv/stack"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/schema"
)

const failedCall = `"usage": {"failed_calls": 1}`

// twoModels prices a request to a and to b. An empty price is no price for requests.
func twoModels(a, b string) string {
	entry := func(model, request string) string {
		if request != "" {
			request = `, per_request: "` + request + `"`
		}
		return `{model: ` + model + `, unit_rates: {pages: "0.01"}` + request + `}`
	}
	return policyWith(entry("a", a) + ", " + entry("b", b))
}

// caller makes calls through a node, and waits for each step to be in the books.
type caller struct {
	*stack.Stack
	t    *testing.T
	node *enforcer.Enforcer
}

func newCaller(t *testing.T, policy string) caller {
	s := stack.Start(t, policy)
	return caller{s, t, s.Enforcer(t)}
}

func (c caller) check(account, model, id string) (admission string) {
	c.t.Helper()
	c.Settle(c.node)
	verdict, err := c.node.Check(c.t.Context(), schema.Check{ID: id, Account: account, Model: model, Describe: true})
	testkit.Must(c.t, err)
	c.Settle(c.node)
	return verdict.Admission
}

func (c caller) end(admission string, events ...string) {
	c.t.Helper()
	for _, fields := range events {
		c.Emit(`{"admission": "` + admission + `", ` + fields + `}`)
	}
	c.Settle(c.node)
}

// costs lists each account's cost and its count of flagged events.
func (c caller) costs() string {
	return fmt.Sprint(c.SQL(`SELECT arrayStringConcat(arraySort(groupArray(line)), ', ')
		FROM (SELECT concat(account, ' ', toString(sum(cost)), ' ', toString(sum(unpriced))) AS line FROM usage_month GROUP BY account)`))
}

func TestACheckedCallPaysTheRequestPriceOfItsTier(t *testing.T) {
	prices := func(priority string) string {
		return policyWith(`{model: a, per_request: "0.10", rates: {input_tokens: "0"}, long_context: {above: 100, per_request: "0.70"},
			service_tiers: {priority: {per_request: "` + priority + `", rates: {input_tokens: "0"}}, flex: {factor: "0.5"}}}`)
	}
	c := newCaller(t, prices("0.30"))
	const priority, long = `"usage": {"tier.priority": 1}`, `"usage": {"input_tokens": 101}`
	c.end(c.check("flex", "a", ""), `"usage": {"tier.flex": 1}`)
	c.end(c.check("long", "a", ""), long)
	c.end(c.check("long-alias", "a", ""), long+`, "model": "A"`)
	c.end(c.check("priority", "a", ""), priority, priority)
	c.end(c.check("short", "a", ""), `"usage": {"input_tokens": 100}`)
	expect(t, "at first", c.costs(), "flex 0.1 0, long 0.1 1, long-alias 0.7 0, priority 0.3 0, short 0.1 0")
	apply(t, c.Stack, prices("0.05"))
	run(t, c.Stack, reprice.Request{})
	expect(t, "at a new price", c.costs(), "flex 0.1 0, long 0.1 1, long-alias 0.7 0, priority 0.05 0, short 0.1 0")
	verified(t, c.Stack)
}

func TestRepricingChargesARequestOnceOrSaysThatItCannotTell(t *testing.T) {
	for name, before := range map[string]string{"equal prices": "0.10", "no prices": ""} {
		t.Run(name, func(t *testing.T) {
			c := newCaller(t, twoModels(before, before))
			const b = `"model": "b"`
			c.end(c.check("alone", "a", "call"), b)
			c.end(c.check("alike", "a", ""), b, b, b)
			c.end(c.check("unlike", "a", ""), b+`, "id": "one"`, `"model": "B", "id": "other"`)
			c.check("fallback", "a", "call")
			c.check("fallback", "b", "call")
			for range 3 {
				c.check("same", "a", "call")
			}
			c.end(c.check("retried", "a", "call"), b+`, "id": "first"`)
			c.end(c.check("retried", "a", "call"), b+`, "id": "second"`)

			apply(t, c.Stack, twoModels("0.10", "0.50"))
			for range 2 {
				var unsure []string
				for _, warning := range run(t, c.Stack, reprice.Request{PageSize: 3}).Warnings {
					if account, rest, found := strings.Cut(warning, " has retried calls"); found {
						unsure = append(unsure, account+" "+rest[strings.Index(rest, "["):])
					}
				}
				expect(t, "the warnings", unsure, `[fallback ["check:call"] retried ["first" "second"] unlike ["one" "other"]]`)
				expect(t, "the costs", c.costs(), "alike 0.5 0, alone 0.5 0, fallback 0.1 0, retried 0.1 0, same 0.1 0, unlike 0.1 0")
			}
			verified(t, c.Stack)
		})
	}
}

func TestARetryAtAnotherPriceIsFlagged(t *testing.T) {
	c := newCaller(t, twoModels("0.10", "0.50"))
	c.check("edit", "a", "call")
	apply(t, c.Stack, twoModels("0.20", "0.50"))
	c.end(c.check("edit", "a", "call"), `"model": "b"`)
	c.check("plan", "a", "call")
	c.Command("plan", `{"type": "set_plan", "plan": "half"}`)
	c.end(c.check("plan", "a", "call"), `"model": "b"`)
	expect(t, "with flags for the retry and for its event", c.costs(), "edit 0.4 2, plan 0.35 2")
	verified(t, c.Stack)
}

func TestAChangeOfPriceAmongAttemptsIsFlagged(t *testing.T) {
	c := newCaller(t, policyWith(`{model: a, per_request: "0.10", service_tiers: {batch: {per_request: "0.05"}, priority: {per_request: "0.30"}}}`))
	const batch, priority = `"usage": {"tier.batch": 1}`, `"usage": {"tier.priority": 1}`
	c.end(c.check("once", "a", "call"), priority, priority)
	c.end(c.check("twice", "a", "call"), batch)
	c.end(c.check("twice", "a", "call"), priority)
	c.end(c.check("retry-after", "a", "call"), batch)
	c.check("retry-after", "a", "call")
	first := c.check("retry-before", "a", "call")
	c.check("retry-before", "a", "call")
	c.end(first, batch)
	c.end(c.check("restarted", "a", "call"), batch)
	c.Restart()
	c.check("restarted", "a", "call")
	expect(t, "the costs", c.costs(), "once 0.3 0, restarted 0.05 1, retry-after 0.05 1, retry-before 0.05 1, twice 0.05 2")
}

func TestAFailureThatCannotTellOfItsCheckIsFlagged(t *testing.T) {
	c := newCaller(t, twoModels("", ""))
	// This is the admission of a node that knows of no price for requests.
	verdict, err := c.node.Check(t.Context(), schema.Check{Account: "priced", Model: "a"})
	testkit.Must(t, err)
	c.Settle(c.node)
	apply(t, c.Stack, twoModels("0.10", ""))
	c.end(verdict.Admission, `"account": "priced", "model": "a", `+failedCall, `"account": "free", "model": "b", `+failedCall)
	c.Emit(`{"account": "unchecked", "model": "a", "usage": {"requests": 0, "failed_calls": 1}}`)
	c.Settle()
	expect(t, "the costs", c.costs(), "free 0 0, priced 0 1, unchecked 0 0")
}

func TestClearingADoubtChangesNoCost(t *testing.T) {
	c := newCaller(t, twoModels("0.10", "0.50"))
	admissions := []string{c.check("mended", "a", ""), c.check("settled", "a", "")}
	apply(t, c.Stack, twoModels("0.20", "0.50"))
	for _, admission := range admissions {
		c.end(admission, `"model": "b", "usage": {"pages": 7}`)
	}
	expect(t, "at first", c.costs(), "mended 0.47 1, settled 0.47 1")
	apply(t, c.Stack, strings.ReplaceAll(twoModels("0.20", "0.50"), "pages", `doubtful_requests: "0", pages`))
	run(t, c.Stack, reprice.Request{Account: "mended"})
	expect(t, "after repricing, even with a rate for the flag", c.costs(), "mended 0.57 1, settled 0.47 1")

	apply(t, c.Stack, twoModels("0.30", "0.90"))
	expect(t, "the warnings", run(t, c.Stack, reprice.Request{ClearDoubts: true}).Warnings, "[]")
	expect(t, "once they are cleared", c.costs(), "mended 0.57 0, settled 0.47 0")

	apply(t, c.Stack, twoModels("0.20", "0.50"))
	warnings := run(t, c.Stack, reprice.Request{}).Warnings
	if len(warnings) != 1 || !strings.HasPrefix(warnings[0], "settled has doubtful requests that were cleared") {
		t.Errorf("a later repricing warns: %q", warnings)
	}
	expect(t, "after that", c.costs(), "mended 0.57 0, settled 0.57 0")
	verified(t, c.Stack)
}

func TestAHoldHasTheRequestPriceOfItsTier(t *testing.T) {
	c := newCaller(t, policyWith(`{model: a, per_request: "1", service_tiers: {priority: {per_request: "3.5"}, scale: {per_request: "2.5"}}}`))
	for tier, fits := range map[string]bool{"priority": false, "scale": true} {
		estimate := schema.Usage{Other: map[string]schema.Quantity{"tier." + tier: schema.Units(1)}}
		verdict, err := c.node.Check(t.Context(), schema.Check{Account: tier, Model: "a", Estimate: estimate})
		if err != nil || verdict.Allowed != fits {
			t.Errorf("with a budget of $3, a check for %s gives %+v, %v", tier, verdict, err)
		}
	}
}

func TestUnpricedOnlyDoesNotPartACheckAndItsEventInSilence(t *testing.T) {
	const parted = "between a check and its event"
	c := newCaller(t, twoModels("0.10", "0.50"))
	c.end(c.check("acme", "a", ""), `"model": "b", "usage": {"lines": 1}`)
	for _, a := range []string{"0.10", "0.20"} {
		apply(t, c.Stack, strings.ReplaceAll(twoModels(a, "0.70"), "pages", "lines"))
		got := run(t, c.Stack, reprice.Request{UnpricedOnly: true, DryRun: true})
		if strings.Contains(fmt.Sprint(got.Warnings), parted) != (a != "0.10") {
			t.Errorf("with the check's price at %s, the warnings are %q", a, got.Warnings)
		}
	}
	if got := run(t, c.Stack, reprice.Request{}); len(got.Warnings) > 0 {
		t.Errorf("a whole run warns: %q", got.Warnings)
	}
	expect(t, "the costs", c.costs(), "acme 0.71 0")
}
