// Package subject is the state of one account, key, end user, label, address or origin:
// what the fold stores and pushes, and what a node decides from.
package subject

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/credit"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

// State is all that is known of a subject. The zero value is a new one.
type State struct {
	Counters []counter.Counter
	// Standing is nil for a subject that has only counts.
	Standing *Standing
}

// Standing is what commands and spend have made of an account or key. Times are
// Unix nanoseconds.
type Standing struct {
	// BannedUntil is counter.Never for a ban with no end.
	BannedUntil int64
	// Overrides are in the order given; of those in force, the last wins.
	Overrides []Override

	// Risk is a key's level until RiskUntil.
	Risk      policy.RiskLevel
	RiskUntil int64
	// Credential is set for a key that Tallygate has issued.
	Credential *Credential

	// Plan is empty for the default plan.
	Plan string
	// OwnLimit is the monthly spend limit that the account set for itself, or nil.
	OwnLimit       *fixed.Dec
	PaymentMethod  bool
	FailedInvoices []string
	Funds          credit.Funds
	Month          MonthSpend
	// Reached is the highest tier threshold that the account has passed.
	Reached   fixed.Dec
	Resources []Resource

	// Reasons has the causes of suspension that the last decision recorded.
	Reasons []string
	Alerts  []Alert

	// PolicyVersion is that of the policy that the state was last brought to.
	PolicyVersion int64
	Private
}

// Private is the part of a standing that nodes are not sent.
type Private struct {
	// Chosen is the plan that an operator last set, and ChosenAt was Reached at that time.
	Chosen   string
	ChosenAt fixed.Dec
	// Upgraded marks a state of format 1, which did not keep those two, until the fold has met it.
	Upgraded bool
	Closed   []ClosedMonth
	Resets   []Reset
	Lapses   []Lapse
	Overdue  []OverdueCall
}

// ClosedMonth is a month whose statement is fixed.
type ClosedMonth struct {
	Month    string
	From, To int64
}

// Reset remembers that a counter was cleared, for as long as earlier use could be corrected in it.
type Reset struct {
	Counter  policy.CounterID
	Position wire.Position
	Until    int64
}

// Lapse is a grant that expired under a strict credit limit, and the calls that were in flight then.
type Lapse struct {
	Grant credit.Grant
	Holds []wire.Stamp
}

// OverdueCall is a call whose hold has expired with no event. It is flagged if none comes by FlagAt.
type OverdueCall struct {
	Hold            wire.Stamp
	Estimate        fixed.Dec
	Expired, FlagAt int64
}

// Override replaces a limit's maximum from From until Until.
type Override struct {
	// Limit is the limit's name or, for one value of its label, as in team_budget=red.
	Limit       string
	Max         fixed.Dec
	From, Until int64
	// Ended is set once its end has been recorded. A bucket's is kept for a while
	// after that, to give the rate of the refill before its end.
	Ended bool
}

// Resource is one holder of a held quota.
type Resource struct {
	Limit, ID string
	Count     int64
}

// Alert remembers the highest threshold of a counter that has been announced.
type Alert struct {
	Counter policy.CounterID
	Percent int
	// Until is when the thresholds may be announced again.
	Until int64
}

// Find returns a counter, or nil. The pointer is good until a counter is added.
func (s *State) Find(id policy.CounterID) *counter.Counter {
	for i := range s.Counters {
		if s.Counters[i].ID == id {
			return &s.Counters[i]
		}
	}
	return nil
}

// Counter is Find, but creates a counter that is missing.
func (s *State) Counter(id policy.CounterID) *counter.Counter {
	if c := s.Find(id); c != nil {
		return c
	}
	// Grown by exactly one, since a node may hold millions of these slices.
	grown := make([]counter.Counter, len(s.Counters)+1)
	grown[copy(grown, s.Counters)].ID = id
	s.Counters = grown
	return &grown[len(grown)-1]
}

// MoveHold calls MoveHold on every counter, and reports whether any had the hold.
// It does not go by the plan, which may have changed since the hold was opened.
func (s *State) MoveHold(id wire.Stamp, asked, expires int64) (found bool) {
	for i := range s.Counters {
		found = s.Counters[i].MoveHold(id, asked, expires) || found
	}
	return found
}

// Banned reports whether a ban is in force. Like the methods below, it accepts a nil Standing.
func (s *Standing) Banned(now int64) bool { return s != nil && now < s.BannedUntil }

// RiskAt returns the risk level in force.
func (s *Standing) RiskAt(now int64) policy.RiskLevel {
	if s == nil || now >= s.RiskUntil {
		return policy.Normal
	}
	return s.Risk
}

// PlanIn returns the account's plan.
func (s *Standing) PlanIn(p *policy.Policy) *policy.Plan {
	if s == nil {
		return p.Default
	}
	return p.Plan(s.Plan)
}

// SameRules reports whether two standings agree on all that decides a check, other than money.
func (s *Standing) SameRules(other *Standing) bool {
	a, b := cmp.Or(s, &noStanding), cmp.Or(other, &noStanding)
	return a.Plan == b.Plan && a.BannedUntil == b.BannedUntil && a.Risk == b.Risk && a.RiskUntil == b.RiskUntil &&
		len(a.FailedInvoices) == len(b.FailedInvoices) && slices.Equal(a.Overrides, b.Overrides) && maps.Equal(a.KeyLabels(), b.KeyLabels())
}

var noStanding Standing

// Holding returns how much of a held quota is taken.
func (s *Standing) Holding(limit string) (count int64) {
	if s != nil {
		for _, r := range s.Resources {
			if r.Limit == limit {
				count += r.Count
			}
		}
	}
	return count
}

// KeepEmptied is how long snapshots and nodes keep a state that has become empty, so that
// it outranks any older one that a stalled former owner publishes.
const KeepEmptied = int64(10 * time.Minute)

// Idle returns the time from which the state is the same as a new one, so that
// forgetting it forgives nothing.
func (s *State) Idle(p *policy.Policy) int64 {
	var idle int64
	for i := range s.Counters {
		if l := p.Counters[s.Counters[i].ID]; l != nil {
			idle = max(idle, s.Counters[i].Idle(l))
		}
	}
	st := s.Standing
	if st == nil {
		return idle
	}
	if st.Plan != "" || st.OwnLimit != nil || st.PaymentMethod || !st.Funds.IsNew() ||
		len(st.FailedInvoices)+len(st.Resources)+len(st.Reasons) > 0 {
		return counter.Never
	}
	for _, o := range st.Overrides {
		idle = max(idle, o.Until)
	}
	for _, a := range st.Alerts {
		idle = max(idle, a.Until)
	}
	if st.Credential != nil {
		idle = max(idle, st.Credential.KeepUntil())
	}
	return max(idle, st.BannedUntil, st.RiskUntil)
}
