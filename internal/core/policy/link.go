package policy

import (
	"fmt"
	"hash/fnv"
	"net/http"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/core/window"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

// link works out what depends on a plan's limits as a whole.
func (p *parser) link(plan *Plan, declared value) {
	for _, l := range plan.Limits {
		p.linkMaxOf(plan, l)
		if l.Kind == Bucket {
			l.readBurst(p.places[l])
		}
	}
	i := slices.IndexFunc(plan.Limits, (*Limit).fitsMonthSpend)
	if i < 0 {
		i = len(plan.Limits)
		p.addMonthSpend(plan, declared)
	}
	plan.Limits[i].Counter = MonthSpend
	for _, l := range plan.Limits {
		if plan.SpendLimit == nil && l.Suspends && l.Calendar.Length == window.Month {
			plan.SpendLimit = l
		}
		plan.Prepaid = plan.Prepaid || l.Kind == Credit && !l.Shadow
		if l.Kind.HasCounter() {
			p.count(l)
		}
	}
}

func (p *parser) linkMaxOf(plan *Plan, l *Limit) {
	v := p.places[l].get("max_of")
	name, ok := v.scalar()
	if !ok {
		return
	}
	switch of := plan.Limit(name); {
	case of == nil:
		v.failf("plan %q has no limit named %.80q", plan.Name, name)
	case p.places[of].get("max_of").present() || of.Kind == Credit || of.Growth != nil:
		v.failf("%q must have a plain max of its own", name)
	case of.Meter.Cost != l.Meter.Cost:
		v.failf("only one of %q and %q counts cost", l.Name, name)
	case of.Max == Unlimited:
		l.MaxOf, l.Max = of, Unlimited
	default:
		l.MaxOf, l.Max = of, of.Max.Mul(l.Times)
	}
}

func (l *Limit) readBurst(o object) {
	l.Burst, l.Fill = l.Max, l.Window
	v := o.get("burst")
	if !v.present() {
		return
	}
	burst := v.amount(wire.MaxAmount)
	switch {
	case l.Max == Unlimited:
		v.failf("needs a max that is a number")
	case l.Max.IsZero():
		// A bucket that never refills is shut, whatever its size.
	case burst.IsZero():
		v.failf("must be above 0")
	default:
		fill := fixed.FromBits(0, uint64(l.Window)).Scaled(burst, l.Max).Units()
		if fill > int64(maxSpan) {
			v.failf("would take more than 400 days to fill")
		}
		l.Burst, l.Fill = burst, time.Duration(max(fill, 1))
	}
}

func (l *Limit) fitsMonthSpend() bool {
	return l.Suspends && l.Filter == nil && l.Calendar == window.Calendar{Length: window.Month}
}

func (p *parser) addMonthSpend(plan *Plan, declared value) {
	name := "spend_limit"
	if plan.Limit(name) != nil {
		name = "month_spend"
	}
	if taken := plan.Limit(name); taken != nil {
		p.places[taken].get("name").failf("the plan needs this name for its count of the month's whole spend")
	}
	l := &Limit{
		Name: name, Kind: Calendar, Meter: costMeter, Window: window.Month, Calendar: window.Calendar{Length: window.Month},
		Max: Unlimited, Suspends: true, Thresholds: p.alerts, Reason: name, Status: http.StatusPaymentRequired,
	}
	plan.Limits = append(plan.Limits, l)
	p.places[l], p.names[name], p.reasons[name] = object{value: declared}, true, true
}

// identity is what a counter's id is a hash of. Ids are stored, so its form must never change.
func (l *Limit) identity() string {
	zone := ""
	if l.Calendar.Zone != nil {
		zone = l.Calendar.Zone.String()
	}
	text := fmt.Sprintf("%s|%s|%s|%s|%d|%s|%d", l.Name, l.Kind, l.ScopeName(), l.Meter.Name, l.Window/time.Second, zone, l.Calendar.AnchorDay)
	if l.tally {
		text += "|risk"
	}
	return text
}

// ownCounter is the limit's counter, unless it is the one that uses MonthSpend.
func (l *Limit) ownCounter() CounterID {
	hash := fnv.New32a()
	hash.Write([]byte(l.identity()))
	id := CounterID(hash.Sum32())
	if id <= MonthSpend {
		id += MonthSpend + 1
	}
	return id
}

// count gives l its counter, and enters that in the policy.
func (p *parser) count(l *Limit) {
	if l.Counter != MonthSpend {
		l.Counter = l.ownCounter()
	}
	p.policy.noteScope(l)
	switch other := p.policy.Counters[l.Counter]; {
	case other == nil && len(p.policy.Counters) >= maxCounters:
		p.places[l].failf("the policy has more than %d distinct counters", maxCounters)
	case other != nil && l.Counter != MonthSpend && other.identity() != l.identity():
		p.places[l].failf("%q and %q, on line %d, hash to the same counter; rename the newer one", l.Name, other.Name, p.places[other].line)
	case other == nil || other.Fill < l.Fill:
		p.policy.Counters[l.Counter] = l
	}
}

// carry fills in each plan's Carried.
func (p *parser) carry() {
	var long []*Limit
	for _, plan := range p.plans {
		for _, l := range plan.Limits {
			if l.Kind == Calendar && l.Window >= window.Day && p.policy.Counters[l.Counter] == l {
				long = append(long, l)
			}
		}
	}
	for _, plan := range p.plans {
		has := map[CounterID]bool{}
		for _, l := range plan.Limits {
			has[l.Counter] = true
		}
		for _, l := range long {
			if !has[l.Counter] {
				plan.Carried = append(plan.Carried, l)
			}
		}
	}
}
