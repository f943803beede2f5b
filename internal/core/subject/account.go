package subject

import (
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/credit"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// peek returns a copy of l's counter as of now, leaving the state as it is.
func (s *State) peek(c *Caller, l *policy.Limit, now int64) (counter.Counter, counter.Terms) {
	var count counter.Counter
	if found := s.Find(l.Counter); found != nil {
		count = found.Clone()
	}
	terms := c.Advance(l, &count, now)
	return count, terms
}

// Reasons returns why an account is banned or suspended at now, and the first
// time at which that may change by itself. Holds do not count: they are not yet spend.
func (s *State) Reasons(p *policy.Policy, now int64) (reasons []string, until int64) {
	c := NewCaller(p, s.Standing, nil)
	until = c.NextChange(now)
	if s.Standing.Banned(now) {
		reasons = append(reasons, policy.ReasonBanned)
	}
	for _, l := range c.Plan.Limits {
		if !l.Suspends {
			continue
		}
		used, end := fixed.Dec{}, int64(counter.Never)
		if count := s.Find(l.Counter); count != nil {
			used, end = count.UsedAt(l, now)
		}
		if !used.Less(c.Max(l, l.Max, now)) && !slices.Contains(reasons, l.Reason) {
			reasons, until = append(reasons, l.Reason), min(until, end)
		}
	}
	if s.Standing != nil && len(s.Standing.FailedInvoices) > 0 {
		reasons = append(reasons, policy.ReasonInvoiceFailed)
	}
	return reasons, until
}

// StatusOf returns the status that goes with a result of Reasons.
func StatusOf(reasons []string) schema.Status {
	switch {
	case len(reasons) == 0:
		return schema.Active
	case reasons[0] == policy.ReasonBanned:
		return schema.Banned
	}
	return schema.Suspended
}

// Summary is Account without its Limits.
func (s *State) Summary(id string, p *policy.Policy, now int64) schema.Account {
	c := NewCaller(p, s.Standing, nil)
	reasons, _ := s.Reasons(p, now)
	account := schema.Account{Account: id, Plan: c.Plan.Name, Status: StatusOf(reasons), Reasons: append([]string{}, reasons...)}
	account.Grants = []schema.Grant{}
	if st := s.Standing; st != nil {
		funds := &st.Funds
		account.MonthSpend, account.LifetimeSpend = schema.Money(st.Month.At(now).Spend), schema.Money(funds.Lifetime())
		account.CreditBalance, account.Owed, account.PaymentMethod = schema.Money(funds.Balance()), schema.Money(funds.Owed), st.PaymentMethod
		for _, g := range funds.Grants {
			grant := schema.Grant{ID: g.ID, Kind: g.Kind.String(), Amount: schema.Money(g.Amount), Left: schema.Money(g.Left)}
			if g.Until != credit.Never {
				grant.Until = time.Unix(0, g.Until).UTC()
			}
			account.Grants = append(account.Grants, grant)
		}
	}
	if most := c.Max(c.Plan.SpendLimit, c.Plan.SpendLimit.Max, now); most != policy.Unlimited {
		account.SpendLimit = new(schema.Money(most))
	}
	return account
}

// Account brings an account's state to now, and describes it.
func (s *State) Account(id string, p *policy.Policy, now int64) schema.Account {
	if s.Behind(p, now) {
		s.CatchUp(p, now)
	}
	account := s.Summary(id, p, now)
	account.Limits = s.Limits(NewCaller(p, s.Standing, nil), wire.ScopeAccount, now)
	return account
}

// Limits describes the use of each of the caller's limits that count this subject.
func (s *State) Limits(c Caller, scope wire.Scope, now int64) []schema.LimitUse {
	uses := []schema.LimitUse{}
	for _, l := range c.Plan.Limits {
		if l.Scope != scope || l.Kind == policy.Size || l.Label != "" && c.Labels[l.Label] == "" {
			continue
		}
		count, terms := s.peek(&c, l, now)
		use := schema.LimitUse{Name: l.Name, Kind: l.Kind.String(), Meter: l.Meter.Name}
		if l.Kind == policy.Held {
			count.Used, use.Resources = fixed.Int(s.Standing.Holding(l.Name)), s.Standing.resources(l.Name)
		} else if reset := count.Reset(l, terms, now); reset > now {
			use.ResetsAt = time.Unix(0, reset).UTC()
		}
		use.Used, use.Held = schema.Quantity(count.Used), schema.Quantity(count.Held())
		if terms.Max != policy.Unlimited {
			use.Max, use.Remaining = new(schema.Quantity(terms.Max)), new(schema.Quantity(count.Room(l, terms).AtLeastZero()))
		}
		uses = append(uses, use)
	}
	return uses
}

// LimitsOf is Limits for a key or a label of an account with this standing.
func (s *State) LimitsOf(id wire.Subject, p *policy.Policy, account *Standing, now int64) []schema.LimitUse {
	uses := s.Limits(s.CallerOf(id, p, account), id.Scope, now)
	for i := range uses {
		if id.Scope == wire.ScopeKey {
			uses[i].Key = id.ID
		} else {
			uses[i].Label = id.ID
		}
	}
	return uses
}

// CallerOf returns the caller that has only one subject within an account, whose state s is.
func (s *State) CallerOf(id wire.Subject, p *policy.Policy, account *Standing) Caller {
	c := NewCaller(p, account, nil)
	c.Labels = id.Labels()
	if id.Scope == wire.ScopeKey {
		c.Key = s.Standing
	}
	return c
}

func (s *Standing) resources(limit string) map[string]int64 {
	held := map[string]int64{}
	if s != nil {
		for _, r := range s.Resources {
			if r.Limit == limit {
				held[r.ID] = r.Count
			}
		}
	}
	return held
}
