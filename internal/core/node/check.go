package node

import (
	"cmp"
	"net/http"
	"time"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/reply"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// appliedLimit is one limit that applies to a check.
type appliedLimit struct {
	limit  *policy.Limit
	cached *cachedSubject
	count  *counter.Counter // nil for a size cap
	terms  counter.Terms
	// need is what the check would use and hold, or its size. estimate is the part of it to hold.
	need, estimate fixed.Dec
	// refuses is set even on a shadow limit.
	refuses bool
	// demand is set if the check draws on a lease.
	demand *leaseDemand
}

// runningCheck is a check in progress. It has no pointer to the Check, which would
// move the caller's to the heap along with the names that merged checks keep.
type runningCheck struct {
	lockedCall
	// event has the check's names and labels, and its requests as the usage.
	event schema.Event
	// cost is that of the requests, and estimateCost that of the estimate.
	cost, estimateCost fixed.Dec
	// holds is set if the check has an estimate or meets a concurrency limit.
	holds   bool
	refused bool
	// tooManyValues is set if a limit has no room for the value of one of its labels.
	tooManyValues bool
	// holdsOutput is set if the estimate has output tokens.
	holdsOutput bool
	trust       Trust
}

// Check answers a check in v. If a strict limit has room but this node lacks the
// lease for it, and mayWait is set, it asks for one and returns a channel instead:
// check again once that is closed, or after LeaseRetry.
func (n *Node) Check(check *schema.Check, now int64, mayWait bool, v *schema.Verdict) (<-chan struct{}, error) {
	passID, passed := n.usePass(check, now, v)
	if passed {
		return nil, nil
	}
	return n.decide(check, passID, now, mayWait, v)
}

// decide is apart from Check, which then has no runningCheck to clear for a check with a pass.
func (n *Node) decide(check *schema.Check, passID subjectHash, now int64, mayWait bool, v *schema.Verdict) (<-chan struct{}, error) {
	var c runningCheck
	if err := c.start(n, check, now); err != nil {
		return nil, err
	}
	c.weigh(check)
	if c.meetsPasses(check) && c.endPasses() {
		c.weigh(check)
	}
	var outcome *reply.Outcome
	block, until := c.blocked()
	if block == "" && !c.refused {
		wait := c.lease()
		switch {
		case wait != nil && mayWait:
			c.end()
			return wait, nil
		case wait != nil:
			block, until = policy.ReasonLeasePending, now+retrySoon
		default:
			if err := c.admit(check, v); err != nil {
				block, until = policy.ReasonSpoolFull, now+retrySoon
			}
		}
	}
	if block != "" || c.refused {
		outcome = c.refuse(block, until)
		*v = schema.Verdict{Reason: outcome.Reason, Status: outcome.Status, RetryAfter: outcome.RetryAfter}
	} else if check.Describe && c.rules.hasHeaders {
		outcome = c.outcome()
		outcome.Allowed, outcome.LowPriority = true, v.LowPriority
	} else {
		c.offerPass(passID)
	}
	c.end()
	if outcome != nil {
		v.Headers, v.Body = reply.Render(outcome)
	}
	return nil, nil
}

// start validates the check, and locks its subjects unless it returns an error.
func (c *runningCheck) start(n *Node, check *schema.Check, now int64) error {
	e := &c.event
	e.ID, e.Account, e.Key, e.User, e.Model = check.ID, check.Account, check.Key, check.User, check.Model
	e.Endpoint, e.Actor, e.IP, e.Origin = check.Endpoint, check.Actor, check.IP, check.Origin
	if err := wire.CheckNames(e); err != nil {
		return err
	}
	if err := wire.CheckAmounts(check); err != nil {
		return err
	}
	if e.IP != "" {
		e.IP = wire.GroupIP(e.IP)
	}
	e.Usage.Requests = check.Requests
	if check.Requests == 0 && !check.NoRequest {
		e.Usage.Requests = 1
	}
	e.Labels = check.Labels
	c.begin(n, e, now)
	if ofKey := c.caller.Key.KeyLabels(); len(ofKey) > 0 {
		labels, err := withKeyLabels(e.Labels, ofKey)
		if err != nil {
			c.end()
			return err
		}
		e.Labels, c.caller.Labels = labels, labels
	}
	c.trust = c.findTrust()
	if c.rules.chargesRequests {
		c.cost, _ = c.rules.Cost(c.caller.Plan, e.Model, time.Unix(0, now), &e.Usage)
	}
	if hasEstimate(check) {
		c.estimateCost, _ = c.rules.Cost(c.caller.Plan, e.Model, time.Unix(0, now), &check.Estimate)
		if c.rules.chargesRequests { // the estimate's service tier may have dearer requests
			due := c.rules.Prices.RequestsCost(e.Model, time.Unix(0, now), &check.Estimate, e.Usage.Requests, c.caller.Plan.PriceFactor)
			c.estimateCost = c.estimateCost.Add(due.Sub(c.cost).AtLeastZero())
		}
		c.holdsOutput = check.Estimate.OutputTokens > 0
	}
	return nil
}

func hasEstimate(check *schema.Check) bool {
	u := &check.Estimate
	return u.InputTokens|u.OutputTokens|u.CacheReadTokens|u.CacheWriteTokens|u.Requests != 0 || len(u.Other) > 0
}

// weigh lists the limits that apply, and finds which of them refuse. It uses no quota.
func (c *runningCheck) weigh(check *schema.Check) {
	estimated, e := hasEstimate(check), &c.event
	c.holds, c.refused = estimated, false
	failOpen := c.trust == FailOpen
	limits := c.shard.limits[:0]
	var selection policy.Selection
	for _, l := range c.caller.Plan.Limits {
		if !selection.Applies(l, e) || l.Kind == policy.Held {
			continue
		}
		var counted *cachedSubject
		if l.Kind != policy.Size {
			if l.Label != "" && c.hasNoRoomFor(l) {
				c.tooManyValues = c.tooManyValues || !l.Shadow
				continue
			}
			counted = c.lookUpFor(e, l)
			if counted == nil {
				continue
			}
		}
		// Filled in place: copying one costs as much as weighing it.
		limits = append(limits, appliedLimit{})
		it := &limits[len(limits)-1]
		it.limit, it.cached = l, counted
		if l.Kind == policy.Size {
			it.terms.Max, it.need = c.caller.Max(l, l.Max, c.now), fixed.Int(check.Sizes[l.Meter.Name])
			it.refuses = it.terms.Max.Less(it.need)
		} else {
			it.count = counted.state.Find(l.Counter)
			if it.count == nil {
				addCounter(counted, l, limits)
			}
			it.terms = c.caller.Advance(l, it.count, c.now)
			it.need = c.caller.Amount(l, e.Model, &e.Usage, c.cost, c.now)
			if l.Kind == policy.Concurrent {
				c.holds = true
			} else if estimated {
				it.estimate = c.caller.Amount(l, e.Model, &check.Estimate, c.estimateCost, c.now)
				it.need = it.need.Add(it.estimate)
			}
			untouched := check.NoUsage && it.need.IsZero()
			it.refuses = !untouched && !it.count.Fits(l, it.terms, it.need) && c.binds(it) && (!failOpen || l.Strict)
		}
		c.refused = c.refused || it.refuses && !l.Shadow
	}
	c.shard.limits = limits
}

// addCounter adds l's counter to a subject. That moves its other counters, so the
// limits that point to them are set again.
func addCounter(e *cachedSubject, l *policy.Limit, limits []appliedLimit) {
	e.state.Counter(l.Counter)
	for i := range limits {
		if limits[i].cached == e {
			limits[i].count = e.state.Find(limits[i].limit.Counter)
		}
	}
}

// binds reports whether a limit has the callers that it needs to refuse any.
func (c *runningCheck) binds(it *appliedLimit) bool {
	return it.limit.MinKeys == 0 || it.count.HasKeys(it.limit, subject.KeyHash(&c.event))
}

// retrySoon is the wait suggested when the fault is the node's.
const retrySoon = int64(time.Second)

// blocked returns the longest-lasting reason, other than a limit, to refuse the check.
func (c *runningCheck) blocked() (reason string, until int64) {
	account, key := c.caller.Account, c.caller.Key
	switch {
	case c.trust == FailClosed, c.trust == Trusted && c.rules.unreadable:
		reason, until = policy.ReasonStale, c.now+retrySoon
	case c.node.sink.Full():
		reason, until = policy.ReasonSpoolFull, c.now+retrySoon
	case c.trust == FailOpen:
		return "", 0
	case c.tooManyValues:
		reason, until = policy.ReasonTooManyValues, counter.Never
	case c.holds && c.holdsFull():
		reason, until = policy.ReasonTooManyHolds, c.now+retrySoon
	}
	for _, standing := range [...]*subject.Standing{account, key} {
		if standing.Banned(c.now) && standing.BannedUntil > until {
			reason, until = policy.ReasonBanned, standing.BannedUntil
		}
	}
	switch {
	case until == counter.Never:
	case key.RiskAt(c.now) > policy.Warned:
		return policy.ReasonRisk, counter.Never
	case account != nil && len(account.FailedInvoices) > 0:
		return policy.ReasonInvoiceFailed, counter.Never
	}
	return reason, until
}

func (c *runningCheck) holdsFull() bool {
	for i := range c.shard.limits {
		it := &c.shard.limits[i]
		if it.count != nil && !it.limit.Shadow && it.count.HoldsFull() {
			return true
		}
	}
	return false
}

// admit counts an allowed check against all its limits, or fails and counts it against none.
func (c *runningCheck) admit(check *schema.Check, v *schema.Verdict) error {
	*v = schema.Verdict{Allowed: true, Status: http.StatusOK, Admission: wire.PlainAdmission, Allowances: c.caller.Plan.Allowances}
	limits := c.shard.limits
	for i := range limits {
		it := &limits[i]
		switch l := it.limit; {
		case it.refuses:
			v.Shadow = append(v.Shadow, l.Name)
		case !l.RefuseAt.IsZero() && !l.Shadow && it.count.Over(l, it.terms, it.need):
			v.LowPriority = true
		}
	}
	if c.holds || check.ID != "" || len(c.event.Labels) > 0 {
		if err := c.admitAlone(check, v); err != nil {
			return err
		}
	} else if c.event.Usage.Requests > 0 {
		c.admitMerged()
	}
	// Where requests have a price, the event must know the model that this one was charged for.
	if (check.Describe || c.rules.chargesRequests || c.countedLabels() != nil) && !v.Held {
		v.Admission = c.admission(wire.Stamp{Node: c.node.id, Seq: c.node.serial.Add(1)}, false)
	}
	for i := range limits {
		if it := &limits[i]; it.demand != nil {
			c.drew(it)
		} else if it.refuses {
			c.mergeDenial(it.limit.Reason, true)
		}
	}
	return nil
}

// admitMerged is for a check that can share a record with others.
func (c *runningCheck) admitMerged() {
	for i := range c.shard.limits {
		it := &c.shard.limits[i]
		if it.count == nil || it.need.IsZero() {
			continue
		}
		if l := it.limit; l.Strict || l.Shadow || l.MinKeys > 0 {
			change := subject.Change{Limit: l, Stamp: wire.Stamp{Node: c.node.id}, At: c.now, Used: it.need, Admitted: true}
			if l.MinKeys > 0 {
				change.Key = subject.KeyHash(&c.event)
			}
			change.Apply(it.count, it.terms, c.now)
		} else {
			// All that Apply would do. Use at the time that a counter was advanced to always has a place.
			it.count.Add(l, it.terms, c.now, c.now, it.need)
		}
		it.count.NoteUnsent(it.need)
	}
	c.mergeCheck()
}

// admitAlone sends a check that has a hold, an id or labels as a record of its own.
func (c *runningCheck) admitAlone(check *schema.Check, v *schema.Verdict) error {
	out := newOutgoing()
	defer out.free()
	r := wire.Record{Kind: wire.KindCheck, Event: c.event}
	r.Event.Time = time.Unix(0, c.now)
	r.Event.Usage.NoRequest = r.Event.Usage.Requests == 0
	if r.Event.ID == "" {
		r.Event.ID = wire.NewID()
	} else {
		r.Event.ID = wire.CheckID(r.Event.ID)
	}
	if c.holds {
		expires := r.Event.Time.Add(cmp.Or(check.HoldFor, c.rules.HoldTTL))
		r.Hold = &wire.Hold{Expires: expires, Estimate: check.Estimate, Cost: c.estimateCost}
	}
	c.addWithCopies(out, &r, c.cost)
	if err := out.send(c.node); err != nil {
		return err
	}
	for i := range out.records {
		c.track(&out.records[i], c.cost, applyChanges)
	}
	v.Held = c.holds && len(out.records) > 0
	if v.Held {
		v.Admission = c.admission(out.records[0].Stamp, true)
	}
	return nil
}
