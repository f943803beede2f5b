package policy

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/core/window"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

var (
	everyKindKeys = []string{"name", "kind", "scope", "strict", "reason", "status", "message"}
	checkedKeys   = slices.Concat(filterKeys, []string{"meter", "max", "max_of", "times", "warned", "group", "shadow", "audit"})
	windowKeys    = slices.Concat(checkedKeys, []string{"window", "soft", "refuse_at", "alerts"})

	// kindKeys has what each kind takes beside everyKindKeys.
	kindKeys = [...][]string{
		Calendar:   slices.Concat(windowKeys, []string{"timezone", "anchor_day", "min_keys"}),
		Sliding:    windowKeys,
		Bucket:     slices.Concat(windowKeys, []string{"burst", "grow", "near"}),
		Concurrent: slices.Concat(checkedKeys, []string{"soft", "refuse_at", "alerts"}),
		Credit:     {"meter", "except_models", "shadow", "audit"},
		Size:       checkedKeys,
		Held:       {"max", "alerts"},
	}
	limitKeys = slices.Concat(everyKindKeys, kindKeys[Calendar], []string{"burst", "grow", "near"})
)

func (p *parser) readLimit(v value) *Limit {
	v.key = "limit"
	o := v.object(limitKeys...)
	l := &Limit{Name: o.need("name").identifier()}
	l.Kind = Kind(o.need("kind").oneOf(KindNames))
	l.Reason = l.Name
	if o.get("reason").present() {
		l.Reason = o.get("reason").identifier()
	}
	p.places[l], p.names[l.Name], p.reasons[l.Reason] = o, true, true
	if !o.get("kind").is(l.Kind.String()) {
		// What the other keys mean depends on the kind.
		l.Kind = Size
		return l
	}
	o.fields = slices.DeleteFunc(slices.Clone(o.fields), func(field value) bool {
		foreign := !slices.Contains(everyKindKeys, field.key) && !slices.Contains(kindKeys[l.Kind], field.key)
		if foreign {
			field.failf("does not apply to a %s limit", l.Kind)
		}
		return foreign
	})
	p.places[l] = o

	p.readScope(l, o.get("scope"), v)
	l.readMeter(o.get("meter"))
	l.readWindow(o)
	if l.Kind == Calendar && l.Window > window.Day && l.Window != window.Month {
		p.newer("windows of a week, a quarter or a year", v, standIn(edit{"window", "day"})...)
	}
	l.readMax(o)
	l.readSoftness(o)
	l.Filter = readFilter(o)
	l.Group = o.get("group").identifier()
	l.MinKeys = int(o.get("min_keys").integer(2, 16, 0))
	l.Strict = o.get("strict").flag(false)
	l.Shadow = o.get("shadow").flag(false)
	l.Audit = o.get("audit").flag(false)
	l.checkSense(o)
	if p.shadow && l.Kind != Held && !o.get("shadow").present() {
		l.Shadow, l.Strict = true, false
	}

	l.Suspends = l.isBudget() && l.Scope == wire.ScopeAccount && l.isHard() && l.Group == "" &&
		(l.Filter == nil || l.Filter.onlyExemptsModels())
	var alerts []int
	if l.Kind != Size && l.Kind != Credit && !l.Shadow {
		alerts = p.alerts
	}
	l.Thresholds = readThresholds(o.get("alerts"), alerts)
	l.Status = int(o.get("status").integer(400, 599, l.defaultStatus()))
	l.Message = p.readTemplate(o.get("message"), inMessage)
	return l
}

const (
	labelScope = "label."
	// maxLabels bounds the labels that limits count by, since an admission carries their values.
	maxLabels = 4
)

func (p *parser) readScope(l *Limit, scope, limit value) {
	text, _ := scope.scalar()
	label, isLabel := strings.CutPrefix(text, labelScope)
	if !isLabel {
		if text != "" {
			l.Scope = wire.Scope(scope.oneOf(append(wire.ScopeNames[:wire.ScopeLabel:wire.ScopeLabel], labelScope+"NAME")))
		}
		return
	}
	scope.checkIdentifier(label)
	l.Scope, l.Label = wire.ScopeLabel, label
	p.policy.noteScope(l)
	if len(p.policy.Labels) > maxLabels {
		scope.failf("limits may count by at most %d different labels", maxLabels)
	}
	p.newer("limits on labels", limit, standIn(edit{"scope", "user"})...)
}

// isBudget reports whether the limit is on credit, or on the cost of a day or longer.
func (l *Limit) isBudget() bool {
	return l.Kind == Credit || l.Kind == Calendar && l.Meter.Cost && l.Window >= window.Day
}

// isHard reports whether the limit refuses whatever would pass its Max.
func (l *Limit) isHard() bool { return !l.Shadow && l.RefuseAt.IsZero() && l.MinKeys == 0 }

func (l *Limit) defaultStatus() int64 {
	switch {
	case l.Kind == Size:
		return http.StatusBadRequest
	case l.isBudget(), l.Meter.Cost && l.Window >= window.Day:
		return http.StatusPaymentRequired
	}
	return http.StatusTooManyRequests
}

var costMeter = Meter{Name: "cost", Cost: true}

func (l *Limit) readMeter(v value) {
	switch l.Kind {
	case Size, Held:
		l.Meter.Name = l.Name
		if v.present() {
			l.Meter.Name = v.identifier()
		}
	case Credit:
		if l.Meter = costMeter; v.present() && !v.is("cost") {
			v.failf("a credit limit counts cost")
		}
	default:
		if l.Meter = readMeter(v); l.Kind == Concurrent && l.Meter.Name != "requests" {
			v.failf("a concurrent limit counts requests")
		}
	}
}

func readMeter(v value) Meter {
	var names []string
	for _, item := range v.oneOrMore() {
		name := item.identifier()
		if slices.Contains(names, name) {
			item.failf("has %s twice", name)
		}
		if names = append(names, name); len(names) > wire.MaxMeters {
			item.failf("sums more than %d meters", wire.MaxMeters)
			break
		}
		warnOfMisnamedTokens(item, name)
	}
	switch {
	case len(names) == 0:
		names = []string{"requests"}
	case slices.Contains(names, "cost"):
		if len(names) > 1 {
			v.failf("cost cannot be summed with a meter")
		}
		return costMeter
	}
	return meterOf(names)
}

func meterOf(names []string) Meter {
	if names[0] == "cost" {
		return costMeter
	}
	// Sorted, the same sum keeps the same counter however it is written.
	slices.Sort(names)
	m := Meter{Name: strings.Join(names, "+"), Requests: slices.Contains(names, "requests")}
	m.Others = slices.DeleteFunc(names, func(name string) bool { return name == "requests" })
	return m
}

// warnOfMisnamedTokens catches the usual names for meters that go by another here.
// Any name is a valid meter, so nothing else would.
func warnOfMisnamedTokens(v value, meter string) {
	switch meter {
	case "tokens", "total_tokens", "prompt_tokens", "completion_tokens", "cached_tokens", "input", "output", "input_token", "output_token", "request":
		v.warnf("%s is not a built-in meter, so only events that name it count; the built-in ones are "+
			"requests, input_tokens, cache_read_tokens, cache_write_tokens and output_tokens", meter)
	}
}

// longWindows are the calendar windows above a day.
var longWindows = map[string]time.Duration{"week": window.Week, "month": window.Month, "quarter": window.Quarter, "year": window.Year}

func (l *Limit) readWindow(o object) {
	if l.Kind > Bucket {
		return
	}
	v := o.need("window")
	for name, length := range longWindows {
		if v.is(name) {
			l.Window = length
		}
	}
	switch {
	case l.Window == 0:
		l.Window = v.span(time.Minute)
		if l.Kind == Calendar && window.Day%l.Window != 0 {
			v.failf("a calendar window is day, week, month, quarter, year, or a length that divides a day; for any other, use kind: sliding")
		}
	case l.Kind != Calendar:
		v.failf("only a calendar limit has %ss; write a length such as 30d", v.node.Value)
	}
	if l.Kind == Calendar {
		l.Calendar = readCalendar(o, l.Window)
	}
}

func readCalendar(o object, length time.Duration) window.Calendar {
	c := window.Calendar{Length: length, Zone: readZone(o.get("timezone"))}
	anchor := o.get("anchor_day")
	if anchor.present() && length != window.Month {
		anchor.failf("needs window: month, or every: month")
	}
	if day := int(anchor.integer(1, 31, 1)); day > 1 {
		c.AnchorDay = day
	}
	return c
}

func readZone(v value) *time.Location {
	name, ok := v.scalar()
	if !ok {
		return nil
	}
	zone, err := window.LoadZone(name)
	if err != nil {
		v.failf("%v", err)
	}
	return zone
}

func (l *Limit) readMax(o object) {
	relative := o.get("max_of").present()
	switch {
	case l.Kind == Credit:
	case relative && o.get("max").present():
		o.get("max_of").failf("a limit has max or max_of, not both")
	case relative:
		l.Times = o.get("times").ratio(1_000_000, fixed.One)
	default:
		l.Max = o.need("max").maximum()
		if o.get("times").present() {
			o.get("times").failf("needs max_of")
		}
	}
	if _, whole := l.Max.Split(); !whole && l.Max != Unlimited && (l.Kind == Held || l.Kind == Concurrent) {
		o.get("max").failf("must be a whole number")
	}
	l.Warned = o.get("warned").ratio(1, fixed.Dec{})
	if grow := o.get("grow"); grow.present() {
		if relative || l.Max == Unlimited {
			grow.failf("needs a max to start from")
		}
		l.Growth = readGrowth(o, l.Max)
	} else if o.get("near").present() {
		o.get("near").failf("needs grow")
	}
}

func readGrowth(o object, start fixed.Dec) *Growth {
	g := &Growth{Near: o.get("near").ratio(1, fixed.MustParse("0.8")), Points: []GrowthPoint{{Max: start}}}
	for _, item := range o.get("grow").oneOrMore() {
		fields, last := item.object("after", "max"), g.Points[len(g.Points)-1]
		point := GrowthPoint{fields.need("after").span(last.After + 1), fields.need("max").amount(wire.MaxAmount)}
		if point.After <= last.After || point.Max.Less(last.Max) {
			item.failf("each point must come later than the one before, with a max no lower")
		}
		g.Points = append(g.Points, point)
	}
	return g
}

func (l *Limit) readSoftness(o object) {
	refuseAt := o.get("refuse_at")
	soft := o.get("soft").flag(refuseAt.present())
	switch {
	case !soft && refuseAt.present():
		refuseAt.failf("makes a limit soft, so it cannot go with soft: false")
	case !soft:
	case refuseAt.is("unlimited"):
		l.RefuseAt = Unlimited
	default:
		if l.RefuseAt = refuseAt.ratio(1000, Unlimited); !fixed.One.Less(l.RefuseAt) {
			refuseAt.failf("is a multiple of max, and must be above 1")
		}
	}
}

// checkSense refuses settings that are each valid but contradict one another.
func (l *Limit) checkSense(o object) {
	if (l.Kind == Credit || l.Kind == Held) && l.Scope != wire.ScopeAccount {
		o.get("scope").failf("a %s limit belongs to the account", l.Kind)
	}
	if l.Scope == wire.ScopeKey && l.MinKeys > 0 {
		o.get("min_keys").failf("needs a scope that several keys can share")
	}
	if l.Filter != nil && l.Filter.keyless && (l.Scope == wire.ScopeKey || l.MinKeys > 0) {
		o.get("keyless").failf("a limit that counts keys never applies to a call that has none")
	}
	if !l.Strict {
		return
	}
	switch strict := o.get("strict"); {
	case !l.Kind.HasCounter():
		strict.failf("does not apply to a %s limit, which is always exact", l.Kind)
	case l.Scope.Shared():
		strict.failf("needs the scope account, key, user or label.NAME")
	case !l.RefuseAt.IsZero():
		strict.failf("a soft limit cannot be strict")
	case l.Shadow:
		strict.failf("a shadow limit cannot be strict")
	case l.Growth != nil:
		strict.failf("a limit that grows cannot be strict")
	case l.MinKeys > 0:
		strict.failf("a limit with min_keys cannot be strict")
	}
}
