// Package policy reads a policy file into the form that checks and the fold use.
// A Policy never changes once it is built.
package policy

import (
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/core/credit"
	"github.com/tallygate/tallygate/internal/core/price"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// Policy is the prices, plans and rules in force.
type Policy struct {
	// Version is that of the record that carried the policy, and zero until one has.
	Version int64
	// Source is the YAML text, followed by that of the price file.
	Source []byte

	Default *Plan
	Plans   map[string]*Plan
	// Ladder has the plans that lifetime spend reaches, from the lowest.
	Ladder []*Plan
	Prices *price.List

	// HoldTTL is how long a hold lasts unless its check says otherwise.
	HoldTTL time.Duration
	// DedupeWindow is how long an event's id is remembered, from its arrival.
	DedupeWindow time.Duration
	// LowCredit is the balance at or under which an alert is raised; zero for none.
	LowCredit fixed.Dec
	Risk      Risk
	Capacity  Capacity
	Responses Responses

	// Counters has a limit for each counter in the policy, those of risk rules
	// included. Where plans share a bucket, it is the one with the longest Fill.
	Counters map[CounterID]*Limit
	// Counted says which scopes have a counter anywhere in the policy.
	Counted [wire.Scopes]bool
	// Labels has those that any counter goes by.
	Labels []string

	// Level is the least that a node must read to enforce all of the policy.
	// Newer names what in it is above level 1.
	Level int
	Newer []string
	Lineage
}

func (p *Policy) noteScope(l *Limit) {
	p.Counted[l.Scope] = true
	if l.Label != "" && !slices.Contains(p.Labels, l.Label) {
		p.Labels = append(p.Labels, l.Label)
	}
}

// Plan returns the named plan, or the default if the policy has no such plan.
func (p *Policy) Plan(name string) *Plan {
	if name != "" {
		if plan, ok := p.Plans[name]; ok {
			return plan
		}
	}
	return p.Default
}

// Limits reports whether a limit of any plan, or a risk rule, counts a meter.
func (p *Policy) Limits(meter string) bool {
	for _, l := range p.Counters {
		if slices.Contains(l.Meter.Others, meter) {
			return true
		}
	}
	return false
}

// Uses reports whether the policy has a rate or a limit for a meter.
func (p *Policy) Uses(meter string) bool { return p.Prices.HasRate(meter) || p.Limits(meter) }

// Cost prices usage for an account on a plan. If some meter has no rate, priced
// is false and the cost covers the rest.
func (p *Policy) Cost(plan *Plan, model string, at time.Time, usage *schema.Usage) (cost fixed.Dec, priced bool) {
	return p.Prices.Cost(model, at, usage, plan.PriceFactor)
}

// Plan is a set of limits that an account is on.
type Plan struct {
	Name string
	// Limits are in the file's order, with the members of a group side by side.
	// Exactly one has the counter MonthSpend: if the file declares no limit that
	// fits it, an unlimited one named spend_limit is added at the end.
	Limits []*Limit
	// Carried has other plans' calendar limits of a day or longer whose counters
	// Limits lacks. The fold counts them too, so a change of plan forgives nothing.
	Carried []*Limit
	// SpendLimit is the member of Limits that an account's own spend limit lowers:
	// the first monthly one that Suspends. It is never nil.
	SpendLimit *Limit
	// ReachedAt is the lifetime spend that moves an account up to this plan, or nil.
	ReachedAt *fixed.Dec
	// Upgrade is the plan that a refusal's message offers, or nil.
	Upgrade *Plan
	// PriceFactor is 1, or less for a discount and more for a mark-up.
	PriceFactor fixed.Dec
	// Credits is the credit that the plan includes in each period.
	Credits credit.Allowance
	// Prepaid is set if the plan has a credit limit that refuses.
	Prepaid bool
	// Allowances come back with each allowed verdict.
	Allowances map[string]int64
}

// Limit returns the plan's limit of that name, or nil.
func (p *Plan) Limit(name string) *Limit {
	for _, l := range p.Limits {
		if l.Name == name {
			return l
		}
	}
	return nil
}

// RiskLevel indexes wire.RiskLevels.
type RiskLevel uint8

// A warned key has its limits scaled. The levels above block it, until an
// operator lowers them.
const (
	Normal RiskLevel = iota
	Warned
	Escalated
	Critical
)

func (l RiskLevel) String() string { return wire.RiskLevels[l] }

// Risk is the rules by which a key's risk rises and clears.
type Risk struct {
	// ClearAfter is the quiet spell that ends Warned; zero means that it does not end.
	ClearAfter time.Duration
	Rules      []RiskRule
}

// RiskRule raises a key to Level when its Tally reaches its Max.
type RiskRule struct {
	Level RiskLevel
	// Tally is a sliding limit on the key, with the rule's name. It counts its own
	// Meter, unless Denials is set.
	Tally *Limit
	// Denials makes the rule count checks that were refused for this reason.
	Denials string
	// Per, if set, counts at most one in each aligned span of this length, so that
	// the rule sees how sustained a pattern is and not how large.
	Per time.Duration
}

// Capacity scales the limits that grow, when the platform is short of room or has spare.
type Capacity struct {
	Fleet  fixed.Dec
	Models map[string]fixed.Dec
}

// For returns the scale for a model.
func (c *Capacity) For(model string) fixed.Dec {
	if scale, ok := c.Models[model]; ok {
		return c.Fleet.Mul(scale)
	}
	return c.Fleet
}
