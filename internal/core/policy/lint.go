package policy

import (
	"time"

	"github.com/tallygate/tallygate/internal/core/window"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

// lint warns of limits that cannot bind. It goes by the file's numbers, which an
// override can change, so none of this is an error.
func (p *parser) lint() {
	for _, plan := range p.plans {
		var catchAll *Limit
		for _, l := range plan.Limits {
			if why := p.whyIdle(plan, l, catchAll); why != "" {
				p.places[l].warnf("limit %q of plan %q cannot bind: %s", l.Name, plan.Name, why)
			} else if l.Group != "" && l.Filter == nil {
				catchAll = l
			}
		}
	}
}

func (p *parser) whyIdle(plan *Plan, l, catchAll *Limit) string {
	switch {
	case catchAll != nil && catchAll.Group == l.Group:
		return `"` + catchAll.Name + `" comes before it in its group and matches every call`
	case l.Max == Unlimited || l.Max.IsZero():
		return ""
	case l.Meter.Cost && p.policy.Prices.IsEmpty():
		return "it counts cost, and the policy has no prices"
	}
	for _, tighter := range plan.Limits {
		if tighter != l && tighter.covers(l) && tighter.starves(l) {
			return `"` + tighter.Name + `" allows only ` + tighter.Quota(tighter.Max)
		}
	}
	return ""
}

// covers reports whether all that other counts must also pass l.
func (l *Limit) covers(other *Limit) bool {
	return l.Window > 0 && other.Window > 0 && l.Meter.Name == other.Meter.Name &&
		l.isHard() && l.Filter == nil && l.Group == "" && l.Growth == nil && l.Max != Unlimited &&
		(l.ScopeName() == other.ScopeName() || l.Scope == wire.ScopeAccount && !other.Scope.Shared())
}

// starves reports whether l lets through too little for other to fill up.
func (l *Limit) starves(other *Limit) bool {
	if other.Kind != Bucket {
		aligned := l.Kind == Calendar && other.Kind == Calendar &&
			l.Calendar.Zone.String() == other.Calendar.Zone.String() &&
			(l.Window != other.Window || l.Calendar.AnchorDay == other.Calendar.AnchorDay) &&
			(l.Window%other.Window == 0 || other.Window%l.Window == 0)
		return l.mostIn(other.Window, aligned).Less(other.Max)
	}
	slower := !other.Max.Less(l.Max.MulDiv(uint64(other.Window), uint64(l.shortestWindow())))
	return slower && l.mostIn(1, false).Less(other.Burst)
}

// mostIn returns a bound on what l admits in a span. One that is aligned does not
// straddle more of l's calendar windows than it must.
func (l *Limit) mostIn(span time.Duration, aligned bool) fixed.Dec {
	length := l.shortestWindow()
	if l.Kind == Bucket {
		return l.Burst.Add(l.Max.MulDiv(uint64(span), uint64(length)))
	}
	windows := (span + length - 1) / length
	switch {
	case aligned && span <= l.Window:
		windows = 1
	case l.Kind == Calendar && !aligned:
		windows++
	}
	return l.Max.MulDiv(uint64(windows), 1)
}

func (l *Limit) shortestWindow() time.Duration {
	if l.Calendar.Length >= window.Month {
		return l.Window - 3*window.Day
	}
	return l.Window
}
