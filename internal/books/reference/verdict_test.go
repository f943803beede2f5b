package reference_test

import (
	"slices"
	"time"
)

type override struct {
	limit, key  string
	max         amount
	from, until time.Time
}

func (m *model) maxOf(a *account, b bound, key string) amount {
	most := b.max
	for _, owner := range []string{"", key} {
		for _, o := range a.overrides {
			if o.limit == b.name && o.key == owner && (owner == "" || b.scope == "key") && within(m.now, o.from, o.until) {
				most = o.max
			}
		}
	}
	return most
}

// monthly returns the limit that an account's own spend limit lowers.
func (m *model) monthly(a *account) bound {
	limits := m.terms.limitsOf(m.planOf(a))
	return limits[slices.IndexFunc(limits, func(b bound) bool { return b.scope == "account" && b.period.unit == "month" && b.model == "" })]
}

// creditCount is what estimates are held against for a credit limit.
var creditCount = countID{identity: identity{kind: "credit", meter: "cost"}}

// shownBalance is the balance, or what an account that was never met is about to get.
func (m *model) shownBalance(a *account) amount {
	return a.balance() + when(!a.met, m.planOf(a).credits.amount)
}

// refusals returns every reason that a check may be refused for.
func (m *model) refusals(a *account, c call, need use) (reasons []string) {
	if m.now.Before(a.bans[""]) || m.now.Before(a.bans[c.key]) {
		reasons = append(reasons, "banned")
	}
	if len(a.invoices) > 0 {
		reasons = append(reasons, "invoice_failed")
	}
	fits := func(need, room amount) bool { return need <= room && room > 0 }
	if m.prepaid(a) && !fits(need.cost, m.shownBalance(a)-m.held(a, creditCount)) {
		reasons = append(reasons, "prepaid")
	}
	for _, b := range m.terms.limitsOf(m.planOf(a)) {
		id, applies := b.countOf(c)
		most := m.maxOf(a, b, c.key)
		if b == m.monthly(a) {
			most = min(most, a.spendLimit)
		}
		if applies && !fits(need.of(b.meter), most-m.used(a, id)-m.held(a, id)) {
			reasons = append(reasons, b.name)
		}
	}
	return reasons
}

// check returns an admission, or else the reasons to refuse.
func (m *model) check(a *account, c call, estimate int64) (*admission, []string) {
	m.meet(a)
	plan := m.planOf(a)
	request := use{requests: 1, cost: m.terms.cost(plan, c.model, 1, 0)}
	h := &hold{use: use{tokens: estimate, cost: m.terms.cost(plan, c.model, 0, estimate)}, until: m.now.Add(holdTTL)}
	if reasons := m.refusals(a, c, use{1, estimate, request.cost + h.cost}); reasons != nil {
		return nil, reasons
	}
	if plan.prepaid {
		a.counts[creditCount] = append(a.counts[creditCount], tally{hold: h})
	}
	checked := &event{call: c, use: request, time: m.now}
	m.book(a, checked, request.cost, m.now)
	m.count(a, checked, h)
	m.climb(a)
	return &admission{call: c, plan: plan.name, hold: h}, nil
}
