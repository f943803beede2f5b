package policy

import (
	"fmt"
	"maps"
	"slices"
	"strings"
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
		if before.Name == name {
			for _, sentence := range slices.Concat(before.changesOfTerms(plan), before.changesOfRules(plan)) {
				say(name, sentence)
			}
		} else if plan.ReachedAt != nil {
			say(name, tierSentence(plan)+before.moveTo(plan))
		}
	}
	for i, sentence := range sentences {
		sentences[i] = fmt.Sprintf("%s (plan %s)", sentence, strings.Join(plansOf[sentence], ", "))
	}
	for _, name := range slices.Sorted(maps.Keys(previous.Plans)) {
		if p.Plans[name] == nil {
			sentences = append(sentences, fmt.Sprintf("plan %q is gone, so its accounts are on %q", name, p.Default.Name)+previous.Plans[name].moveTo(p.Default))
		}
	}
	if p.Default.Name != previous.Default.Name && p.Plans[previous.Default.Name] != nil {
		sentences = append(sentences, fmt.Sprintf("accounts that were never given a plan move from %q to %q", previous.Default.Name, p.Default.Name)+previous.Default.moveTo(p.Default))
	}
	if p.DedupeWindow < previous.DedupeWindow {
		sentences = append(sentences, fmt.Sprintf("an event that is sent again after %s is billed again (was %s)", p.DedupeWindow, previous.DedupeWindow))
	}
	if prices := p.Prices.Changes(previous.Prices); len(prices) > 0 {
		sentences = append(sentences, prices...)
		sentences = append(sentences, "stored events keep their cost, unless you run `tallygate reprice`")
	}
	return sentences
}

// changesOfTerms says how an account's money fares on the next plan, or the next version of this one.
func (p *Plan) changesOfTerms(next *Plan) (sentences []string) {
	if next.PriceFactor != p.PriceFactor {
		sentences = append(sentences, fmt.Sprintf("accounts pay %s times the listed prices (was %s)", next.PriceFactor, p.PriceFactor))
	}
	if next.Prepaid != p.Prepaid {
		sentences = append(sentences, fmt.Sprintf("with no payment method, what credit does not cover is %s (was %s)", next.shortfall(), p.shortfall()))
	}
	switch amount := next.Credits.Amount; {
	case next.Credits.Terms == p.Credits.Terms:
	case amount.Less(p.Credits.Amount):
		sentences = append(sentences, fmt.Sprintf("included credit falls to $%s, but each account keeps what it has been given; remove_credits takes that back", amount))
	default:
		sentences = append(sentences, fmt.Sprintf("included credit is topped up to $%s for the current period, in each account that has had less", amount))
	}
	if p.Credits.Terms != 0 && next.Credits.Terms != 0 && p.renewal() != next.renewal() {
		sentences = append(sentences, fmt.Sprintf("included credit comes %s (it came %s)", next.renewal(), p.renewal()))
	}
	return sentences
}

// moveTo returns what follows from a move to another plan, as the end of a sentence.
func (p *Plan) moveTo(next *Plan) string {
	changes := p.changesOfTerms(next)
	if len(changes) == 0 {
		return ""
	}
	return ", where " + strings.Join(changes, "; ") + ". Changing the policy back does not undo what is booked meanwhile"
}

// changesOfRules says what the next version of a plan does to its tier, and which limits stop refusing.
func (p *Plan) changesOfRules(next *Plan) (sentences []string) {
	if at := next.ReachedAt; at != nil && (p.ReachedAt == nil || *p.ReachedAt != *at) {
		sentences = append(sentences, tierSentence(next)+", and stay if the policy is changed back")
	}
	for _, l := range next.Limits {
		if old := p.Limit(l.Name); old != nil && l.Shadow && !old.Shadow && l.Max != Unlimited {
			sentences = append(sentences, fmt.Sprintf("limit %q is in shadow mode, and no longer refuses", l.Name))
		}
	}
	return sentences
}

func tierSentence(plan *Plan) string {
	return fmt.Sprintf("accounts move up to this plan at a lifetime spend of $%s", *plan.ReachedAt)
}

// renewal says how a plan's included credit is renewed.
func (p *Plan) renewal() string {
	period := (&Limit{Window: p.Credits.Every.Length, Calendar: p.Credits.Every}).WindowName()
	if p.Credits.Rollover {
		return "every " + period + " and never expires"
	}
	return "every " + period + " and expires with it"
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
