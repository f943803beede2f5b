package ledger

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/core/credit"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// permit returns why a command cannot be applied to the account as it stands.
func (f *Fold) permit(c *schema.Command, account, target *tracked) error {
	now := f.current.Arrived
	st := account.state.Standing
	if st == nil {
		st = &subject.Standing{}
	}
	if c.Type == schema.Unban && !c.Until.IsZero() {
		return errors.New("until: does not belong to unban, which lifts a ban at once; to end a ban at a time, send ban with until")
	}
	if !c.Until.IsZero() && c.Until.UnixNano() <= max(now, st.Funds.Clock) {
		return fmt.Errorf("until: %s has passed", formatTime(c.Until.UnixNano()))
	}
	switch c.Type {
	case schema.SetPlan:
		if f.policy.Plans[c.Plan] == nil {
			return fmt.Errorf("plan: %q is not one of %v", c.Plan, slices.Sorted(maps.Keys(f.policy.Plans)))
		}
	case schema.Refund:
		if spent := st.Funds.Returnable(); spent.Less(fixed.Dec(*c.Amount)) {
			return fmt.Errorf("amount: $%s is more than the $%s that the account has spent", c.Amount, spent)
		}
		if c.Month > time.Unix(0, now).UTC().Format(wire.MonthLayout) {
			return fmt.Errorf("month: %s has not begun", c.Month)
		}
	case schema.AddCredits:
		if strings.HasPrefix(c.ID, credit.PlanPrefix) || c.ID == credit.OpeningGrant.ID {
			return fmt.Errorf("id: %q is kept for grants that Tallygate makes", c.ID)
		}
		if len(st.Funds.Grants) >= maxGrants {
			return fmt.Errorf("the account already has %d grants with credit left", maxGrants)
		}
	case schema.VoidEvent:
		switch booked := f.bookings.wanted[Identity{c.Account, c.Event}]; {
		case booked == nil:
			return fmt.Errorf("event: the account has no event %q; it may not have arrived, or be past retention", c.Event)
		case booked.void:
			return fmt.Errorf("event: %q is already void", c.Event)
		}
	case schema.ClearOverride:
		overridden := target.state.Standing != nil && slices.ContainsFunc(target.state.Standing.Overrides, func(o subject.Override) bool { return o.Limit == overrideName(c) })
		if l := f.anyLimit(st, c.Limit); !overridden || l != nil && c.Label != "" {
			return f.permitOverride(c, st)
		}
	case schema.Release:
		if l := f.anyLimit(st, c.Limit); st.Holding(c.Limit) == 0 && (l == nil || l.Kind != policy.Held) {
			return fmt.Errorf("limit: no plan has a held quota named %q", c.Limit)
		}
	case schema.SetSpendLimit:
		unlowered := *st
		unlowered.OwnLimit = nil
		caller := subject.NewCaller(f.policy, &unlowered, nil)
		if most := caller.Max(caller.Plan.SpendLimit, caller.Plan.SpendLimit.Max, now); most.Less(fixed.Dec(*c.Amount)) {
			return fmt.Errorf("amount: $%s is above the limit of $%s on plan %s", c.Amount, most, caller.Plan.Name)
		}
	case schema.InvoiceFailed:
		return roomForInvoice(st, c)
	case schema.OverrideLimit:
		return errors.Join(f.permitOverride(c, st), roomForOverride(target.state.Standing))
	case schema.Acquire:
		return f.permitAcquire(c, account, st)
	}
	return nil
}

// anyLimit returns the limit of that name on the account's plan, or else on any, or nil.
func (f *Fold) anyLimit(st *subject.Standing, limit string) *policy.Limit {
	l := st.PlanIn(f.policy).Limit(limit)
	for _, name := range slices.Sorted(maps.Keys(f.policy.Plans)) {
		if l == nil {
			l = f.policy.Plans[name].Limit(limit)
		}
	}
	return l
}

func (f *Fold) permitOverride(c *schema.Command, st *subject.Standing) error {
	// Any plan's limit will do, so that an override can be set ahead of a change of plan.
	l := f.anyLimit(st, c.Limit)
	switch {
	case l == nil:
		return fmt.Errorf("limit: no plan has a limit named %q", c.Limit)
	case l.Kind == policy.Credit:
		return fmt.Errorf("limit: %s follows the credit balance; add credits instead", l.Name)
	case c.Key != "" && l.Scope != wire.ScopeKey && l.Kind != policy.Size:
		return fmt.Errorf("key: %s counts by %s, so one key cannot have its own maximum", l.Name, l.ScopeName())
	case c.Label != "" && !strings.HasPrefix(c.Label, l.Label+"="):
		return fmt.Errorf("label: %s counts by %s, so %s cannot have its own maximum", l.Name, l.ScopeName(), c.Label)
	}
	return nil
}

func (f *Fold) permitAcquire(c *schema.Command, account *tracked, st *subject.Standing) error {
	now := f.current.Arrived
	caller := subject.NewCaller(f.policy, st, nil)
	l := caller.Plan.Limit(c.Limit)
	if l == nil || l.Kind != policy.Held {
		return fmt.Errorf("limit: plan %s has no held quota named %q", caller.Plan.Name, c.Limit)
	}
	holding, more := st.Holding(l.Name), max(c.Count, 1)
	for _, r := range st.Resources {
		if r.Limit == l.Name && r.ID == c.Resource {
			more -= r.Count
		}
	}
	if more <= 0 {
		return nil
	}
	if reasons, _ := account.state.Reasons(f.policy, now); len(reasons) > 0 {
		return fmt.Errorf("the account is %s: %s", subject.StatusOf(reasons), reasons[0])
	}
	if most := caller.Max(l, l.Max, now); most.Less(fixed.Int(holding + more)) {
		return fmt.Errorf("%s: %d of %s are held, so %d more do not fit", l.Name, holding, most, more)
	}
	return roomForResource(st, c)
}
