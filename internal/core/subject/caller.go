package subject

import (
	"github.com/zeebo/xxh3"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// Caller is what decides the terms of a call's limits. Account and Key may be nil.
type Caller struct {
	Policy  *policy.Policy
	Plan    *policy.Plan
	Account *Standing
	Key     *Standing
	// Labels are the call's.
	Labels map[string]string
}

// NewCaller returns the Caller with these standings, on the account's plan.
func NewCaller(p *policy.Policy, account, key *Standing) Caller {
	return Caller{Policy: p, Plan: account.PlanIn(p), Account: account, Key: key}
}

// Advance brings l's counter to now, and returns the terms in force.
func (c *Caller) Advance(l *policy.Limit, count *counter.Counter, now int64) counter.Terms {
	if l.Growth == nil && l.Kind != policy.Credit && c.ordinary() {
		terms := counter.TermsAt(l, l.Max)
		count.Advance(l, terms, now)
		return terms
	}
	most := l.Max
	if l.Growth != nil {
		most = count.Grown(l, now)
	}
	if l.Kind == policy.Bucket && !count.Used.IsZero() {
		// Each stretch refills at the rate that was in force during it.
		for change := c.NextChange(count.At()); change <= now; change = c.NextChange(change) {
			count.Advance(l, counter.TermsAt(l, c.Max(l, most, change-1)), change)
		}
	}
	terms := counter.TermsAt(l, c.Max(l, most, now))
	count.Advance(l, terms, now)
	return terms
}

// Max returns l's maximum for this caller, given the plan's own figure for it.
func (c *Caller) Max(l *policy.Limit, most fixed.Dec, now int64) fixed.Dec {
	if l.Kind == policy.Credit {
		return c.credit()
	}
	if c.ordinary() {
		return most
	}
	if own, ok := c.override(l, now); ok {
		most = own
	} else if l.MaxOf != nil {
		if base, ok := c.override(l.MaxOf, now); ok {
			most = base.Mul(l.Times)
		}
	}
	if l == c.Plan.SpendLimit && c.Account != nil && c.Account.OwnLimit != nil {
		most = fixed.Min(most, *c.Account.OwnLimit)
	}
	if !l.Warned.IsZero() && most != policy.Unlimited && c.Key.RiskAt(now) == policy.Warned {
		most = most.Mul(l.Warned)
	}
	return most
}

// ordinary reports whether the caller has nothing that could change its plan's figures.
func (c *Caller) ordinary() bool {
	return c.Key == nil && (c.Account == nil || len(c.Account.Overrides) == 0 && c.Account.OwnLimit == nil)
}

// credit is the maximum of a credit limit: the balance, unless a payment method backs the account.
func (c *Caller) credit() fixed.Dec {
	switch {
	case c.Account == nil:
		return fixed.Dec{}
	case c.Account.PaymentMethod:
		return policy.Unlimited
	}
	return c.Account.Funds.Balance()
}

func (c *Caller) override(l *policy.Limit, now int64) (fixed.Dec, bool) {
	if l.Scope == wire.ScopeKey || l.Kind == policy.Size {
		if most, ok := c.Key.override(l.Name, now); ok {
			return most, true
		}
	}
	if l.Label != "" {
		if most, ok := c.Account.override(OverrideName(l.Name, c.Labels[l.Label]), now); ok {
			return most, true
		}
	}
	return c.Account.override(l.Name, now)
}

// OverrideName is what an override of a limit goes by. The value is that of the limit's label, or empty for all.
func OverrideName(limit, value string) string {
	if value == "" {
		return limit
	}
	return limit + "=" + value
}

func (s *Standing) override(limit string, now int64) (fixed.Dec, bool) {
	if s != nil {
		for i := len(s.Overrides) - 1; i >= 0; i-- {
			if o := &s.Overrides[i]; o.Limit == limit && o.From <= now && now < o.Until {
				return o.Max, true
			}
		}
	}
	return fixed.Dec{}, false
}

// Capacity returns the share of a growing limit that calls to a model get. It is
// 1 for any other limit, and where an override has fixed the maximum.
func (c *Caller) Capacity(l *policy.Limit, model string, now int64) fixed.Dec {
	if l.Growth == nil {
		return fixed.One
	}
	if _, fixedByOperator := c.override(l, now); fixedByOperator {
		return fixed.One
	}
	return c.Policy.Capacity.For(model)
}

// Amount returns how much usage counts against l. Where capacity is short it
// weighs more, which lets models of different capacity share one counter.
func (c *Caller) Amount(l *policy.Limit, model string, usage *schema.Usage, cost fixed.Dec, now int64) fixed.Dec {
	amount := l.Meter.Amount(usage, cost)
	if l.Growth != nil && amount.Positive() {
		return amount.Scaled(fixed.One, fixed.Max(c.Capacity(l, model, now), fixed.Epsilon))
	}
	return amount
}

// NextChange returns the first time after now at which the caller's terms change by themselves.
func (c *Caller) NextChange(now int64) int64 {
	return min(c.Account.NextChange(now), c.Key.NextChange(now))
}

// NextChange returns the first time after now at which a ban, risk level or
// override starts or ends, or counter.Never.
func (s *Standing) NextChange(now int64) int64 {
	next := int64(counter.Never)
	if s == nil {
		return next
	}
	consider := func(t int64) {
		if t > now {
			next = min(next, t)
		}
	}
	consider(s.BannedUntil)
	consider(s.RiskUntil)
	for _, o := range s.Overrides {
		consider(o.From)
		consider(o.Until)
	}
	return next
}

// FitsAt returns the first time at which a call that l refuses now will fit, with
// no other traffic, or counter.Never. It allows for overrides that start or end on the way.
func (c *Caller) FitsAt(l *policy.Limit, count *counter.Counter, terms counter.Terms, now int64, need fixed.Dec) int64 {
	for {
		fits, change := count.FitsAt(l, terms, now, need), c.NextChange(now)
		if fits < change || change == counter.Never {
			return fits
		}
		later := count.Clone()
		count, now = &later, change
		terms = c.Advance(l, count, now)
		if count.Fits(l, terms, need) {
			return now
		}
	}
}

// KeyHash identifies a call's key among those that share an origin. It is stored.
func KeyHash(e *schema.Event) uint64 {
	if e.Key == "" {
		return 0
	}
	return xxh3.HashStringSeed(e.Key, xxh3.HashString(e.Account)) | 1
}

// LimitOf returns the caller's own limit with a counter, or else any in the policy, or nil.
func (c *Caller) LimitOf(id policy.CounterID) *policy.Limit {
	for _, l := range c.Plan.Limits {
		if l.Counter == id {
			return l
		}
	}
	return c.Policy.Counters[id]
}
