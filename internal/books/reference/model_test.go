package reference_test

import (
	"cmp"
	"slices"
	"time"
)

const (
	holdTTL      = 11 * time.Minute
	dedupeWindow = 35 * 24 * time.Hour
)

// model is what the manual says. It shares no code with the fold but the decimal type.
type model struct {
	now      time.Time
	terms    *terms
	retired  []placed
	accounts []*account
}

type account struct {
	id string
	funds
	// met is set by the account's first record.
	met           bool
	paymentMethod bool

	// chosen is the operator's last choice of plan, and climbed the tiers reached since.
	chosen  string
	climbed []string
	passed  map[string]bool

	// credits is the terms of its included credit, which next come at renewal.
	credits included
	renewal time.Time
	given   []grant

	events   []*event
	entries  []entry
	closed   map[string][2]time.Time
	commands map[string]outcome

	counts     map[countID][]tally
	overrides  []override
	spendLimit amount
	// bans has the end of each key's ban, and under "" that of the account's.
	bans     map[string]time.Time
	invoices map[string]bool
}

func newAccount(id string) *account {
	return &account{
		id: id, spendLimit: unlimited, passed: map[string]bool{}, closed: map[string][2]time.Time{}, commands: map[string]outcome{},
		counts: map[countID][]tally{}, bans: map[string]time.Time{}, invoices: map[string]bool{},
	}
}

// entry is a cost at a time, which is on the statement that has billed.
type entry struct {
	time, billed time.Time
	cost         amount
	history      bool
}

type event struct {
	id string
	call
	use
	time, arrived time.Time
	plan          string
	history       bool
	void, undone  bool
	paid          []*part
	// check is set if the event named an admission. Its cost then includes difference.
	check      *admission
	difference amount
}

// admission is an allowed check.
type admission struct {
	call
	plan string
	hold *hold
	// repriced is the event that made the request cost what its own model asks.
	repriced *event
}

func (m *model) planOf(a *account) *plan {
	if len(a.climbed) > 0 {
		return m.terms.plan(a.climbed[len(a.climbed)-1])
	}
	return m.terms.plan(a.chosen)
}

func (m *model) prepaid(a *account) bool { return m.planOf(a).prepaid && !a.paymentMethod }

// pass lets time go by.
func (m *model) pass(to time.Time) {
	m.now = to
	for _, a := range m.accounts {
		for a.credits.amount > 0 && !a.renewal.After(to) {
			a.expire(a.renewal)
			a.include(a.credits.amount, a.renewal)
		}
		a.expire(to)
	}
}

func (a *account) include(credit amount, now time.Time) {
	_, a.renewal = a.credits.every.around(now)
	if credit <= 0 {
		return
	}
	a.given = append(a.given, grant{amount: credit, until: a.renewal})
	g := &grant{kind: "included", until: a.renewal}
	if a.credits.rollover {
		g.until = never
	}
	for _, earlier := range a.grants {
		if earlier.kind == g.kind && earlier.until.Equal(g.until) {
			g = earlier
		}
	}
	a.give(g, credit, now)
}

// meet gives an account the included credit of the plan that it is on now.
func (m *model) meet(a *account) {
	a.met = true
	credits := m.planOf(a).credits
	if credits == a.credits {
		return
	}
	a.credits = credits
	if credits.amount > 0 {
		a.include(credits.amount-sum(a.given, func(g grant) amount { return when(g.until.After(m.now), g.amount) }), m.now)
	}
}

func (m *model) edit(t *terms) {
	before, old := m.terms, m.placed()
	m.terms = t
	m.carryCounts(before, old)
	for _, a := range m.accounts {
		if a.met {
			m.meet(a)
		}
	}
}

// climb moves an account up for each threshold that it has newly reached.
func (m *model) climb(a *account) {
	for _, tier := range m.terms.plans {
		if tier.reachedAt == 0 || a.passed[tier.name] || a.lifetime() < tier.reachedAt {
			continue
		}
		a.passed[tier.name] = true
		on := m.planOf(a)
		if on.reachedAt < tier.reachedAt && (on.reachedAt > 0 || on == &m.terms.plans[0]) {
			a.climbed = append(a.climbed, tier.name)
		}
	}
	m.meet(a)
}

// descend follows a void, a correction or a removal, before which the lifetime spend was this.
func (m *model) descend(a *account, before amount) {
	for _, tier := range m.terms.plans {
		if a.lifetime() < tier.reachedAt && tier.reachedAt <= before {
			a.passed[tier.name] = false
			a.climbed = slices.DeleteFunc(a.climbed, func(name string) bool { return name == tier.name })
		}
	}
	m.climb(a)
}

// book enters a cost, and returns it. A negative one is cut to what the account has spent.
func (m *model) book(a *account, e *event, cost amount, at time.Time) amount {
	billed := at
	for _, edges := range a.closed {
		if within(at, edges[0], edges[1]) {
			billed = m.now
		}
	}
	switch {
	case e.history:
	case cost < 0:
		cost = -a.giveBack(e.paid, -cost, m.now, billed)
	default:
		e.paid = append(e.paid, a.pay(cost, m.prepaid(a), m.now, billed)...)
	}
	a.entries = append(a.entries, entry{at, billed, cost, e.history})
	return cost
}

// latest returns the newest event with an id, or nil.
func (a *account) latest(id string) *event {
	for _, e := range slices.Backward(a.events) {
		if e.id == id {
			return e
		}
	}
	return nil
}

func (m *model) emit(a *account, e *event) {
	if e.check != nil {
		e.check.hold.until = m.now
	}
	if earlier := a.latest(e.id); earlier != nil && !earlier.undone && m.now.Sub(earlier.arrived) < dedupeWindow {
		return
	}
	m.meet(a)
	plan := m.planOf(a)
	e.arrived, e.plan = m.now, plan.name
	if c := e.check; c != nil {
		checkedOn := m.terms.plan(c.plan)
		difference := m.terms.cost(checkedOn, e.model, 1, 0) - m.terms.cost(checkedOn, c.model, 1, 0)
		if difference != 0 && (c.repriced == nil || c.repriced.void && c.repriced.difference > 0 || m.now.Sub(c.repriced.arrived) >= dedupeWindow) {
			c.repriced, e.difference = e, difference
		}
	}
	e.cost = m.book(a, e, m.terms.cost(plan, e.model, e.requests, e.tokens)+e.difference, e.time)
	a.events = append(a.events, e)
	m.count(a, e, nil)
	m.climb(a)
}

// correct changes an event's use.
func (m *model) correct(a *account, e *event, change use) {
	before := a.lifetime()
	m.book(a, e, change.cost, e.time)
	e.cost += change.cost
	m.recount(a, e, change)
	m.descend(a, before)
}

func (m *model) void(a *account, e *event) {
	e.void = true
	back := e.cost
	if e.difference < 0 {
		back = max(e.cost-e.difference, 0)
	}
	m.correct(a, e, use{-e.requests, -e.tokens, -back})
}

// mispriced returns what repricing would add to an event's cost.
func (m *model) mispriced(e *event) amount {
	return m.terms.cost(m.terms.plan(e.plan), e.model, e.requests, e.tokens) + e.difference - e.cost
}

// statement has the figures of docs/reference/reports.md.
type statement struct {
	Total, History, Applied, OwedChange, Due          amount
	Opening, Granted, Used, Expired, Removed, Closing amount
	OpeningOwed, ClosingOwed                          amount
}

// edges returns those of a month's statement.
func (a *account) edges(month time.Time) (from, to time.Time) {
	if edges, closed := a.closed[month.Format(monthLayout)]; closed {
		return edges[0], edges[1]
	}
	return a.abut(month, month, month.AddDate(0, 1, 0))
}

// abut moves a month's edges to meet the closed months beside it.
func (a *account) abut(month, from, to time.Time) (time.Time, time.Time) {
	before, after := a.closed[month.AddDate(0, -1, 0).Format(monthLayout)], a.closed[month.AddDate(0, 1, 0).Format(monthLayout)]
	return cmp.Or(before[1], from), cmp.Or(after[0], to)
}

func (a *account) statement(from, to time.Time) (s statement) {
	billed := func(kind string) amount {
		return sum(a.moves, func(m move) amount { return when(m.kind == kind && within(m.billed, from, to), m.amount) })
	}
	moved := func(kind string, from, to time.Time) amount {
		return sum(a.moves, func(m move) amount { return when(m.kind == kind && within(m.at, from, to), m.amount) })
	}
	standing := func(at time.Time) (balance, owed amount) {
		all := func(kind string) amount { return moved(kind, time.Time{}, at) }
		return all("granted") - all("drawn") - all("debt_paid") - all("expired") - all("removed"), all("owed") - all("debt_paid")
	}
	s.Total = sum(a.entries, func(e entry) amount { return when(within(e.billed, from, to), e.cost) })
	s.History = sum(a.entries, func(e entry) amount { return when(e.history && within(e.billed, from, to), e.cost) })
	s.Applied = billed("drawn") + billed("debt_paid")
	s.OwedChange = billed("owed") - billed("debt_paid")
	s.Due = s.Total - s.History - s.Applied - s.OwedChange
	s.Granted, s.Expired, s.Removed = moved("granted", from, to), moved("expired", from, to), moved("removed", from, to)
	s.Used = moved("drawn", from, to) + moved("debt_paid", from, to)
	s.Opening, s.OpeningOwed = standing(from)
	s.Closing, s.ClosingOwed = standing(to)
	return s
}

func (m *model) monthSpend(a *account) amount {
	from, to := wholeSpend.period.around(m.now)
	return sum(a.entries, func(e entry) amount { return when(within(e.time, from, to), e.cost) })
}
