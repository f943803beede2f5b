package policy

import (
	"cmp"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// EventCost is Cost for a prepared event. The event sets the price of its request, so
// if its check was charged another price, the cost includes the difference.
func (p *Policy) EventCost(plan *Plan, e *schema.Event) (cost fixed.Dec, priced bool) {
	cost, priced = p.Cost(plan, e.Model, e.Time, &e.Usage)
	if !p.Prices.ChargesRequests() {
		return cost, priced
	}
	return cost.Add(p.RequestDifference(plan, e)), priced && !p.missesLongPrompt(plan, e)
}

// RequestDifference is the difference that EventCost includes. For a failed call, it is
// all that the check was charged.
func (p *Policy) RequestDifference(plan *Plan, e *schema.Event) fixed.Dec {
	if !p.Prices.ChargesRequests() {
		return fixed.Dec{}
	}
	check, differs := wire.CheckedAs(e.Admission)
	if !differs {
		return fixed.Dec{}
	}
	// The account may have changed plan during the call.
	charged, due := p.requestPrices(cmp.Or(p.Plans[check.Plan], plan), check, e)
	return due.Sub(charged)
}

// RequestInDoubt reports whether RequestDifference may be wrong, because the price of the request has changed
// since the check. The check may have been charged either price: its node may not have heard of the change yet.
func (p *Policy) RequestInDoubt(plan *Plan, e *schema.Event) bool {
	check, differs := wire.CheckedAs(e.Admission)
	if !differs && wire.IsAdmission(e.Admission) && wire.Failed(e) {
		// The admission says nothing of its check, so its node knew of no price.
		check, differs = wire.Checked{Model: e.Model, Requests: 1}, true
	}
	if !differs || check.Price.IsZero() && !p.Prices.ChargesRequests() {
		return false
	}
	charged, due := p.requestPrices(plan, check, e)
	if charged == check.Price {
		return false
	}
	// Another name for the same model leaves the check's charge as it is, like the same name.
	return wire.Failed(e) || wire.HasTier(e) || due != charged || !p.Prices.SameEntry(check.Model, e.Model, e.Time)
}

// requestPrices returns what a check's requests cost as they were checked, and as its event has them.
func (p *Policy) requestPrices(plan *Plan, check wire.Checked, e *schema.Event) (charged, due fixed.Dec) {
	charged, _ = p.Cost(plan, check.Model, e.Time, &schema.Usage{Requests: check.Requests})
	if !wire.Failed(e) {
		due = p.Prices.RequestsCost(e.Model, e.Time, &e.Usage, check.Requests, plan.PriceFactor)
	}
	return charged, due
}

// missesLongPrompt reports whether a long prompt gives a request another price than its check paid,
// in an event that has kept too little of its admission to settle that.
func (p *Policy) missesLongPrompt(plan *Plan, e *schema.Event) bool {
	if !wire.IsAdmission(e.Admission) || wire.ShortAdmission(e.Admission) != e.Admission || wire.HasTier(e) || wire.Failed(e) {
		return false
	}
	charged, due := p.requestPrices(plan, wire.Checked{Model: e.Model, Requests: 1}, e)
	return charged != due
}
