package dashboard

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/window"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// nearPercent is the use from which a limit counts as near.
const nearPercent = 75

// gauge is one limit's use, in words.
type gauge struct {
	Name, Key, Label string
	// Rule says what it counts, and Use how much of that there has been.
	Rule, Use, Note string
	Percent         int64
	Bounded, Credit bool
	// Max is exact, for the form that changes it.
	Max string
}

// Tone is the class that colours it.
func (g gauge) Tone() string {
	switch {
	case g.Percent >= 100:
		return "bad"
	case g.Percent >= nearPercent:
		return "warn"
	}
	return ""
}

// gaugeOf describes a limit of an account, or of one of its keys. The plan adds
// the window, and is nil if the policy cannot be read.
func gaugeOf(use schema.LimitUse, account *schema.Account, plan *policy.Plan, key string) gauge {
	g := gauge{Name: use.Name, Key: key, Label: use.Label, Bounded: use.Max != nil, Rule: strings.ReplaceAll(use.Meter, "+", " + ")}
	if use.Meter == costMeter {
		g.Rule = "spend"
	}
	used := fixed.Dec(use.Used)
	switch use.Kind {
	case policy.Credit.String():
		return creditGauge(g, account)
	case policy.Concurrent.String():
		used, g.Rule = fixed.Dec(use.Held), g.Rule+" in progress"
	case policy.Held.String():
		g.Rule = "held quota"
	default:
		g.Rule += period(plan, use.Name)
	}
	if g.Use = amount(used, use.Meter) + ", no maximum"; g.Bounded {
		most := fixed.Dec(*use.Max)
		g.Use, g.Percent, g.Max = amount(used, use.Meter)+" of "+amount(most, use.Meter), percent(used, most), most.String()
	}
	var notes []string
	if held := fixed.Dec(use.Held); held.Positive() && use.Kind != policy.Concurrent.String() {
		notes = append(notes, amount(held, use.Meter)+" more is held")
	}
	if use.Kind == policy.Calendar.String() && !use.ResetsAt.IsZero() {
		notes = append(notes, "resets in "+lasting(time.Until(use.ResetsAt)))
	}
	g.Note = strings.Join(notes, ", ")
	return g
}

// creditGauge measures the balance against the month's spend, since a balance has no maximum.
func creditGauge(g gauge, account *schema.Account) gauge {
	g.Credit, g.Rule, g.Use = true, "prepaid credit", "backed by a payment method"
	if spend, balance := fixed.Dec(account.MonthSpend).AtLeastZero(), fixed.Dec(account.CreditBalance); g.Bounded {
		g.Use, g.Percent = dollars(balance)+" left", percent(spend, spend.Add(balance))
	}
	return g
}

func period(plan *policy.Plan, name string) string {
	if plan == nil || plan.Limit(name) == nil {
		return ""
	}
	switch l := plan.Limit(name); {
	case l.Calendar.Length > window.Day:
		return " per " + l.WindowName()
	case l.Window == 24*time.Hour:
		return " per day"
	case l.Window == time.Hour:
		return " per hour"
	case l.Window == time.Minute:
		return " per minute"
	case l.Window > 0:
		return " per " + l.Window.String()
	}
	return ""
}

func gaugesOf(uses []schema.LimitUse, account *schema.Account, plan *policy.Plan, key string) []gauge {
	gauges := make([]gauge, len(uses))
	for i, use := range uses {
		gauges[i] = gaugeOf(use, account, plan, key)
	}
	return gauges
}

// cause is one reason that an account is blocked. Gauge is the limit behind it, if any.
type cause struct {
	Reason, Text string
	Gauge        *gauge
	// Own is set if that is a limit which the account set for itself.
	Own bool
}

func causesOf(account *schema.Account, plan *policy.Plan) []cause {
	causes := make([]cause, len(account.Reasons))
	for i, reason := range account.Reasons {
		c := cause{Reason: reason, Text: "It has reached " + reason + "."}
		at := slices.IndexFunc(account.Limits, func(use schema.LimitUse) bool {
			if plan == nil || plan.Limit(use.Name) == nil {
				return use.Name == reason
			}
			l := plan.Limit(use.Name)
			return l.Suspends && l.Reason == reason && use.Remaining != nil && *use.Remaining == schema.Quantity{}
		})
		switch {
		case reason == policy.ReasonBanned:
			c.Text = "An operator banned it."
		case reason == policy.ReasonInvoiceFailed:
			c.Text = "An invoice is unpaid."
		case at >= 0:
			use := account.Limits[at]
			c.Gauge = new(gaugeOf(use, account, plan, ""))
			c.Text = fmt.Sprintf("It has spent %s under %s, which resets on %s.", c.Gauge.Use, use.Name, moment(use.ResetsAt))
			if c.Gauge.Credit {
				c.Text = "It has no credit left and no payment method."
				if owed := fixed.Dec(account.Owed); owed.Positive() {
					c.Text += " It owes " + dollars(owed) + ", which its next grant pays first."
				}
			}
		}
		causes[i] = c
	}
	return causes
}

// forecast carries a month's spend on at its average rate so far.
type forecast struct {
	// Known is false when the month is too young, or has no spend, to go by.
	Known bool
	Spend schema.Money
	// Limit is when the spend limit would be reached, if that is within the month.
	Limit time.Time
}

func forecastOf(account *schema.Account, now time.Time) forecast {
	start := monthOf(now)
	elapsed, length := now.Sub(start), start.AddDate(0, 1, 0).Sub(start)
	spend := fixed.Dec(account.MonthSpend)
	if elapsed < 6*time.Hour || !spend.Positive() {
		return forecast{}
	}
	f := forecast{Known: true, Spend: schema.Money(spend.MulDiv(uint64(length), uint64(elapsed)))}
	if most := account.SpendLimit; most != nil && account.MonthSpend.Cmp(*most) < 0 && f.Spend.Cmp(*most) > 0 {
		seconds, _ := fixed.Int(int64(elapsed/time.Second)).Scaled(fixed.Dec(*most), spend).Split()
		f.Limit = start.Add(time.Duration(seconds) * time.Second)
	}
	return f
}

func monthOf(t time.Time) time.Time {
	year, month, _ := t.UTC().Date()
	return time.Date(year, month, 1, 0, 0, 0, 0, time.UTC)
}

// tier is the way to the next plan on the ladder.
type tier struct {
	Next     string
	At, ToGo schema.Money
	Percent  int64
}

// nextTier returns nil at the top, and for a plan that spend does not move an account from.
func nextTier(account *schema.Account, p *policy.Policy) *tier {
	plan, lifetime := p.Plan(account.Plan), fixed.Dec(account.LifetimeSpend)
	if plan.ReachedAt == nil && plan != p.Default {
		return nil
	}
	for _, next := range p.Ladder {
		if at := *next.ReachedAt; lifetime.Less(at) && (plan.ReachedAt == nil || plan.ReachedAt.Less(at)) {
			return &tier{next.Name, schema.Money(at), schema.Money(at.Sub(lifetime)), percent(lifetime, at)}
		}
	}
	return nil
}
