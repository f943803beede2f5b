package policy

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// Changes says in sentences what putting p in force at now does to counts, credit and prices.
func (p *Policy) Changes(previous *Policy, now int64) []string {
	var sentences []string
	plansOf := map[string][]string{}
	say := func(plan, sentence string) {
		if plansOf[sentence] == nil {
			sentences = append(sentences, sentence)
		}
		plansOf[sentence] = append(plansOf[sentence], plan)
	}
	if previous.Version == 0 {
		return nil
	}
	for _, name := range slices.Sorted(maps.Keys(p.Plans)) {
		plan, before := p.Plans[name], previous.Plan(name)
		for _, l := range plan.Limits {
			if change := previous.changeTo(l, before, now); change != "" {
				say(name, fmt.Sprintf("limit %q %s", l.Name, change))
			}
		}
		for _, l := range before.Limits {
			if before.Name == name && plan.Limit(l.Name) == nil && l.Max != Unlimited {
				say(name, fmt.Sprintf("limit %q is gone, and overrides under its name no longer apply", l.Name))
			}
		}
		if before.Name == name && plan.PriceFactor != before.PriceFactor {
			say(name, fmt.Sprintf("accounts pay %s times the listed prices (was %s)", plan.PriceFactor, before.PriceFactor))
		}
		if before.Name == name && plan.Prepaid != before.Prepaid {
			say(name, fmt.Sprintf("with no payment method, what credit does not cover is %s (was %s)", plan.shortfall(), before.shortfall()))
		}
		switch terms := plan.Credits.Terms; {
		case terms == before.Credits.Terms || before.Name != name:
		case plan.Credits.Amount.Less(before.Credits.Amount):
			say(name, fmt.Sprintf("included credit falls to $%s, but each account keeps what it has been given; remove_credits takes that back", plan.Credits.Amount))
		default:
			say(name, fmt.Sprintf("included credit is topped up to $%s for the current period, in each account that has had less", plan.Credits.Amount))
		}
	}
	for i, sentence := range sentences {
		sentences[i] = fmt.Sprintf("%s (plan %s)", sentence, strings.Join(plansOf[sentence], ", "))
	}
	for _, name := range slices.Sorted(maps.Keys(previous.Plans)) {
		if p.Plans[name] == nil {
			sentences = append(sentences, fmt.Sprintf("plan %q is gone, so its accounts are on %q", name, p.Default.Name))
		}
	}
	if p.Default.Name != previous.Default.Name && p.Plans[previous.Default.Name] != nil {
		sentences = append(sentences, fmt.Sprintf("accounts that were never given a plan move from %q to %q", previous.Default.Name, p.Default.Name))
	}
	if prices := p.Prices.Changes(previous.Prices, time.Unix(0, now)); len(prices) > 0 {
		sentences = append(sentences, prices...)
		sentences = append(sentences, "stored events keep their cost, unless you run `tallygate reprice`")
	}
	return sentences
}

func (p *Plan) shortfall() string {
	if p.Prepaid {
		return "owed"
	}
	return "billable"
}

// changeTo says what becomes of the count of a limit in the next policy, for accounts
// that are on a plan of this one. It returns "" if the count simply goes on.
func (p *Policy) changeTo(l *Limit, plan *Plan, now int64) string {
	same := func(other *Limit) bool { return other.Counter == l.Counter }
	old := plan.Limit(l.Name)
	switch {
	case !l.Kind.HasCounter() || l.Kind == Credit:
		return ""
	case l.Counter == MonthSpend && old != nil && old.Counter != MonthSpend:
		return "now shows the account's one count of the UTC month's whole spend, in place of its own"
	case slices.ContainsFunc(plan.Limits, same), slices.ContainsFunc(plan.Carried, same):
		return ""
	case len(p.hadAsMonthSpend(l.Counter)) > 0 && !p.countsAlike(l, now):
		return ""
	case p.retired(l.Counter) != nil && p.counts(l.Counter, now):
		return "gets its earlier count back, with the use since"
	case old != nil:
		return "restarts its count from zero, since its kind, scope, meter or window has changed"
	}
	return "is new or renamed, so it restarts its count from zero"
}
