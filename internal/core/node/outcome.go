package node

import (
	"encoding/json"
	"net/http"
	"strconv"
	"time"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/reply"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

var blockStatus = map[string]int{
	policy.ReasonBanned:        http.StatusForbidden,
	policy.ReasonRisk:          http.StatusTooManyRequests,
	policy.ReasonInvoiceFailed: http.StatusPaymentRequired,
	policy.ReasonLeasePending:  http.StatusServiceUnavailable,
	policy.ReasonStale:         http.StatusServiceUnavailable,
	policy.ReasonTooManyValues: http.StatusTooManyRequests,
	policy.ReasonTooManyHolds:  http.StatusTooManyRequests,
	policy.ReasonSpoolFull:     http.StatusServiceUnavailable,
}

// refuse records a refusal and describes it, by the cause that lasts longest:
// block, which lasts until the given time, or a limit.
func (c *runningCheck) refuse(block string, until int64) *reply.Outcome {
	o := c.outcome()
	o.Reason, o.Status = block, blockStatus[block]
	for i := range c.shard.limits {
		it := &c.shard.limits[i]
		if !it.refuses || it.limit.Shadow {
			continue
		}
		fits := int64(counter.Never)
		if it.count != nil {
			fits = max(c.caller.FitsAt(it.limit, it.count, it.terms, c.now, it.need), c.now+1)
		}
		if it.limit.Kind == policy.Credit {
			fits = min(fits, it.cached.state.CreditFitsAt(c.rules.Policy, c.now, it.need))
		}
		if fits <= until {
			continue
		}
		until, o.Reason, o.Status = fits, it.limit.Reason, it.limit.Status
		for j := range o.Readings {
			if o.Readings[j].Limit == it.limit {
				o.Cause = &o.Readings[j]
			}
		}
	}
	until = c.allFit(until)
	if until != counter.Never {
		o.RetryAfter = time.Duration(until - c.now)
	}
	if !c.node.sink.Full() {
		c.mergeDenial(o.Reason, false)
	}
	return o
}

// allFit returns the first time from at on when every limit has room. It is later
// than at only if an override starts or ends first, and takes room away.
func (c *runningCheck) allFit(at int64) int64 {
	// A damaged count may promise room again and again, and the shard is locked meanwhile.
	const maxRounds = 64
	change, tried := c.caller.NextChange(c.now), int64(0)
	for round := 0; round < maxRounds && change <= at && at != tried && at != counter.Never; round++ {
		tried = at
		for i := range c.shard.limits {
			it := &c.shard.limits[i]
			// When calls in flight will end is a guess, which this cannot improve.
			if it.count == nil || it.limit.Shadow || !it.count.Held().IsZero() || !c.binds(it) {
				continue
			}
			later := it.count.Clone()
			if terms := c.caller.Advance(it.limit, &later, tried); !later.Fits(it.limit, terms, it.need) {
				at = max(at, c.caller.FitsAt(it.limit, &later, terms, tried, it.need))
			}
		}
	}
	return at
}

// outcome reads where the caller stands in each limit.
func (c *runningCheck) outcome() *reply.Outcome {
	o := &reply.Outcome{
		Policy: c.rules.Policy, Plan: c.caller.Plan, Now: time.Unix(0, c.now).UTC(),
		CorrelationID: strconv.FormatUint(c.node.id, 36) + "-" + strconv.FormatUint(c.node.serial.Add(1), 36),
		Readings:      make([]reply.Reading, 0, len(c.shard.limits)),
		HoldsOutput:   c.holdsOutput,
	}
	for i := range c.shard.limits {
		it := &c.shard.limits[i]
		l := it.limit
		if l.Shadow || it.terms.Max == policy.Unlimited || !c.binds(it) {
			continue
		}
		reading := reply.Reading{Limit: l, Max: it.terms.Max, Used: it.need, Reset: o.Now, Exceeded: it.refuses}
		if it.count == nil {
			reading.Remaining = it.terms.Max.Sub(it.need).AtLeastZero()
		} else {
			capacity := c.caller.Capacity(l, c.event.Model, c.now)
			reading.Max, reading.Used = it.terms.Max.Mul(capacity), it.count.Committed().AtLeastZero().Mul(capacity)
			reading.Remaining = it.count.Room(l, it.terms).AtLeastZero().Mul(capacity)
			reading.Need, reading.Estimate = it.need.Mul(capacity), it.estimate.Mul(capacity)
			reading.Reset = time.Unix(0, it.count.Reset(l, it.terms, c.now)).UTC()
		}
		o.Readings = append(o.Readings, reading)
	}
	return o
}

// Standing returns the body that tells a caller where it stands. It uses no quota.
func (n *Node) Standing(check *schema.Check, now int64) (json.RawMessage, error) {
	var c runningCheck
	if err := c.start(n, check, now); err != nil {
		return nil, err
	}
	c.endPasses()
	c.weigh(check)
	block, _ := c.blocked()
	o := c.outcome()
	c.end()
	o.Allowed, o.Reason = block == "" && !c.refused, block
	return reply.Standing(o), nil
}

// Account describes an account as this node sees it.
func (n *Node) Account(id string, now int64) schema.Account {
	var c lockedCall
	c.begin(n, &schema.Event{Account: id}, now)
	defer c.end()
	c.endPasses()
	cached := c.subjects[wire.ScopeAccount]
	account := cached.state.Account(id, c.rules.Policy, now)
	account.MonthSpend = account.MonthSpend.Add(schema.Money(cached.unconfirmedSpend(now)))
	return account
}

// unconfirmedSpend is what this node has spent in the month that the pushed state lacks.
func (e *cachedSubject) unconfirmedSpend(now int64) fixed.Dec {
	var month subject.MonthSpend
	for i := range e.unconfirmed {
		if p := &e.unconfirmed[i]; p.op == opChange && p.Limit.Counter == policy.MonthSpend {
			month.Add(p.At, now, p.Used)
		}
	}
	if count := e.state.Find(policy.MonthSpend); count != nil {
		month.Add(e.touched, now, count.Unsent())
	}
	return month.Spend
}

// Counts reports whether the policy has a risk rule on a meter.
func (n *Node) Counts(meter string) bool {
	usage := schema.Usage{Other: map[string]schema.Quantity{meter: schema.Units(1)}}
	for _, rule := range n.Policy().Risk.Rules {
		if rule.Denials == "" && rule.Tally.Meter.Amount(&usage, fixed.Dec{}).Positive() {
			return true
		}
	}
	return false
}
