package policy

import (
	"time"

	"github.com/tallygate/tallygate/internal/core/window"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// Kind is how a limit counts.
type Kind uint8

const (
	// Calendar counts in aligned windows.
	Calendar Kind = iota
	// Sliding counts over any span of the window's length.
	Sliding
	// Bucket holds Burst, and refills by Max in each Window.
	Bucket
	// Concurrent counts requests from their check until they are settled.
	Concurrent
	// Credit lets an account with no payment method spend its prepaid balance.
	Credit
	// Size caps one of a check's sizes, which Meter.Name names. It has no counter.
	Size
	// Held is a quota that commands acquire and release. Checks ignore it.
	Held
)

// KindNames has each kind's name in YAML and JSON.
var KindNames = []string{"calendar", "sliding", "bucket", "concurrent", "credit", "size", "held"}

func (k Kind) String() string { return KindNames[k] }

// HasCounter reports whether limits of this kind keep a counter.
func (k Kind) HasCounter() bool { return k < Size }

// Unlimited is the Max of a limit that counts but, unless overridden, never refuses.
var Unlimited = fixed.Huge

// CounterID names a counter within a subject. It is a hash of a limit's name,
// kind, scope, meter and window, so plans and policies that agree on those share
// the count. It is stored: the hash must never change.
type CounterID uint32

// MonthSpend is the counter of an account's whole spend in the UTC month.
const MonthSpend CounterID = 1

// Limit is one rule of a plan.
type Limit struct {
	Name    string
	Counter CounterID
	Kind    Kind
	Scope   wire.Scope
	// Label is the one whose values are counted apart, if that is the Scope.
	Label string
	Meter Meter
	// Window is the length of a sliding window or of a bucket's refill period, and
	// Calendar.Length for a calendar limit.
	Window   time.Duration
	Calendar window.Calendar

	// Max is the starting value of a limit that grows, and that of MaxOf times
	// Times for a relative one.
	Max fixed.Dec
	// Burst is a bucket's size; it is Max unless the file says otherwise. It keeps
	// its ratio to Max when an override, growth or risk moves Max.
	Burst fixed.Dec
	// Fill is how long an emptied bucket takes to fill.
	Fill time.Duration
	// MaxOf makes Max follow the caller's maximum in another limit, overrides included.
	MaxOf *Limit
	Times fixed.Dec
	// Warned scales Max for a key whose risk is Warned; zero means no change.
	Warned fixed.Dec
	Growth *Growth
	// RefuseAt makes the limit soft: above Max a check is only marked low priority,
	// and above this multiple of Max it is refused. Zero means a hard limit, and
	// Unlimited one that never refuses.
	RefuseAt fixed.Dec

	// Filter is nil for a limit that applies to every check.
	Filter *Filter
	// Group makes limits exclusive: of those that share it, the first that matches applies.
	Group string
	// MinKeys keeps a calendar limit from refusing until this many keys share its window.
	MinKeys int

	Strict bool
	// Shadow records what the limit would refuse, and allows it.
	Shadow bool
	// Audit makes each refusal a decision.
	Audit bool
	// Suspends marks a limit whose exhaustion suspends the account: a hard limit on
	// the account's credit or on its cost for a day or longer, with no filter
	// other than exempt models.
	Suspends bool
	// Thresholds are the percentages of Max that raise an alert, rising.
	Thresholds []int

	// Reason and Status go in the verdict of a refusal; Message is the policy's own
	// prose for it, if it has any.
	Reason  string
	Status  int
	Message *Template

	// tally keeps a risk rule's counter apart from that of a limit with its name.
	tally bool
}

// SubjectOf returns the subject that l counts a call for, if the call has one.
func (l *Limit) SubjectOf(e *schema.Event) (wire.Subject, bool) {
	if l.Label == "" {
		return wire.SubjectOf(e, l.Scope)
	}
	value := e.Labels[l.Label]
	return wire.LabelSubject(e.Account, l.Label, value), e.Account != "" && value != ""
}

// ScopeName is the scope as a policy gives it.
func (l *Limit) ScopeName() string {
	if l.Label == "" {
		return l.Scope.String()
	}
	return labelScope + l.Label
}

// Meter is what a limit counts: cost, or the sum of some meters.
type Meter struct {
	// Name is "cost", a meter, or several joined by "+".
	Name string
	Cost bool
	// Requests is set if requests are among the meters, and Others has the rest.
	Requests bool
	Others   []string
}

// Amount returns how much usage, which costs cost, counts on the meter.
func (m *Meter) Amount(usage *schema.Usage, cost fixed.Dec) fixed.Dec {
	if m.Cost {
		return cost
	}
	var sum fixed.Dec
	if m.Requests {
		sum = fixed.Int(usage.Requests)
	}
	for _, meter := range m.Others {
		sum = sum.Add(fixed.Dec(usage.Get(meter)))
	}
	return sum
}

// Growth makes a bucket's Max rise under sustained use.
type Growth struct {
	// Near is the share of Max that a window must use to count as sustained.
	Near fixed.Dec
	// Points rise in After and start with {0, Max}. Max is linear between them, and
	// stays at the last.
	Points []GrowthPoint
}

// GrowthPoint is the Max that a time of sustained use earns.
type GrowthPoint struct {
	After time.Duration
	Max   fixed.Dec
}

// At returns the Max after so much sustained use.
func (g *Growth) At(sustained time.Duration) fixed.Dec {
	from := g.Points[0]
	for _, to := range g.Points[1:] {
		if sustained < to.After {
			return from.Max.Add(to.Max.Sub(from.Max).MulDiv(uint64(sustained-from.After), uint64(to.After-from.After)))
		}
		from = to
	}
	return from.Max
}

// Selection picks the limits of a plan that apply to one call. The zero value is
// ready; give it the limits in the plan's order.
type Selection struct{ group string }

// Applies reports whether l applies to a call with e's names.
func (s *Selection) Applies(l *Limit, e *schema.Event) bool {
	if l.Group != "" && l.Group == s.group || l.Filter != nil && !l.passes(e) {
		return false
	}
	// A limit that cannot count the call must not keep the rest of its group from doing so.
	if l.Group != "" && (l.Scope == wire.ScopeUser && e.User == "" || l.Scope == wire.ScopeKey && e.Key == "" || l.Label != "" && e.Labels[l.Label] == "") {
		return false
	}
	s.group = l.Group
	return true
}

// Reasons for a refusal that no limit gives.
const (
	ReasonBanned        = "banned"                // 403
	ReasonRisk          = "risk_blocked"          // 429
	ReasonInvoiceFailed = "invoice_failed"        // 402
	ReasonLeasePending  = "lease_pending"         // 503: a strict limit's lease did not come in time
	ReasonStale         = "cache_stale"           // 503: the node fails closed
	ReasonSpoolFull     = "spool_full"            // 503: the request could not be recorded
	ReasonTooManyHolds  = "too_many_holds"        // 429: a limit has as many open holds as it may
	ReasonTooManyValues = "too_many_label_values" // 429: limits count as many values of the account's labels as they may
)
