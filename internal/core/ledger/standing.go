package ledger

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

// stand returns a subject's standing, which it creates if there is none.
func (f *Fold) stand(t *tracked) *subject.Standing {
	if t.state.Standing == nil {
		t.state.Standing = &subject.Standing{PolicyVersion: f.policy.Version}
	}
	return t.state.Standing
}

// catchUp records what has ended with time. Nodes have already ended it by their own clocks.
func (f *Fold) catchUp(t *tracked) {
	if t.rewound {
		t.rewound = false
		f.changed(t, urgent)
	}
	if t.id.Scope == wire.ScopeAccount {
		f.catchUpMoney(t)
		f.watchOverdue(t)
	}
	st, now := t.state.Standing, f.current.Arrived
	if st == nil {
		return
	}
	if st.BannedUntil != 0 && !st.Banned(now) {
		st.BannedUntil = 0
		f.decide(t, Unbanned, "expired", nil)
	}
	if st.Risk != st.RiskAt(now) {
		f.setRisk(t, policy.Normal, "quiet", map[string]string{})
	}
	for i := len(st.Overrides) - 1; i >= 0; i-- {
		o := &st.Overrides[i]
		if o.Until <= now && !o.Ended {
			o.Ended = true
			f.decide(t, OverrideEnded, o.Limit, map[string]string{"max": o.Max.String()})
		}
		if o.Ended && (o.Until <= now-keepEnded || !f.isBucket(o.Limit)) {
			st.Overrides = slices.Delete(st.Overrides, i, i+1)
			f.changed(t, routine)
		}
	}
	for i := len(st.Alerts) - 1; i >= 0; i-- {
		if st.Alerts[i].Until <= now {
			st.Alerts = slices.Delete(st.Alerts, i, i+1)
			f.changed(t, routine)
		}
	}
	if expired := func(r subject.Reset) bool { return r.Until <= now }; slices.ContainsFunc(st.Resets, expired) {
		st.Resets = slices.DeleteFunc(st.Resets, expired)
		f.changed(t, routine)
	}
	if len(st.Reasons) > 0 {
		// Before the record acts, so that a new month's resumption is recorded even if
		// this very record suspends the account again.
		f.review(t)
	}
}

// keepEnded is how long a bucket's override is kept after its end.
const keepEnded = int64(24 * time.Hour)

func (f *Fold) isBucket(override string) bool {
	limit, _, _ := strings.Cut(override, "=")
	l := f.standing(wire.ScopeAccount).PlanIn(f.policy).Limit(limit)
	return l != nil && l.Kind == policy.Bucket
}

// review records any change in why an account is suspended.
func (f *Fold) review(account *tracked) {
	var before []string
	if st := account.state.Standing; st != nil {
		before = st.Reasons
	}
	after, _ := account.state.Reasons(f.policy, f.current.Arrived)
	if slices.Equal(before, after) {
		return
	}
	f.stand(account).Reasons = after
	f.changed(account, urgent)
	// A ban has decisions of its own.
	isBan := func(reason string) bool { return reason == policy.ReasonBanned }
	before, after = slices.DeleteFunc(slices.Clone(before), isBan), slices.DeleteFunc(slices.Clone(after), isBan)
	for i, reason := range before {
		if len(after) == 0 && i == len(before)-1 {
			f.decide(account, Resumed, reason, nil)
		} else if !slices.Contains(after, reason) {
			f.decide(account, CauseCleared, reason, nil)
		}
	}
	for _, reason := range after {
		if !slices.Contains(before, reason) {
			f.decide(account, Suspended, reason, f.suspension(account, reason))
		}
	}
}

// suspension gives the numbers behind a cause.
func (f *Fold) suspension(account *tracked, reason string) map[string]string {
	now := f.current.Arrived
	caller := subject.NewCaller(f.policy, account.state.Standing, nil)
	for _, l := range caller.Plan.Limits {
		if count := account.state.Find(l.Counter); l.Reason == reason && l.Suspends && l.Kind == policy.Calendar && count != nil {
			used, end := count.UsedAt(l, now)
			return map[string]string{"used": used.String(), "max": caller.Max(l, l.Max, now).String(), "until": formatTime(end)}
		}
	}
	return nil
}

// denied audits the current refusal, and shows it to the risk rules.
func (f *Fold) denied(plan *policy.Plan) {
	in := f.current
	e, reason := &in.Record.Event, in.Record.Denial.Reason
	about := in.subjects[wire.ScopeKey]
	if about == nil {
		about = in.subjects[wire.ScopeAccount]
	}
	if slices.ContainsFunc(plan.Limits, func(l *policy.Limit) bool { return l.Audit && l.Reason == reason }) {
		detail := map[string]string{"count": strconv.FormatInt(e.Usage.Requests, 10)}
		if e.Origin != "" {
			detail["origin"] = e.Origin
		}
		f.decide(about, Throttled, reason, detail)
	}
	f.assess(reason, fixed.Dec{})
}

// assess runs the risk rules on the current record: a refusal for this reason, or
// usage with this cost if the reason is empty.
func (f *Fold) assess(denial string, cost fixed.Dec) {
	in := f.current
	key, e, now := in.subjects[wire.ScopeKey], &in.Record.Event, in.Arrived
	if key == nil {
		return
	}
	for _, rule := range f.policy.Risk.Rules {
		if rule.Denials != denial {
			continue
		}
		l, amount := rule.Tally, fixed.Int(e.Usage.Requests)
		if denial == "" {
			amount = l.Meter.Amount(&e.Usage, cost)
		}
		if amount.IsZero() {
			continue
		}
		f.changed(key, routine)
		count, terms := key.state.Counter(l.Counter), counter.TermsAt(l, l.Max)
		count.Advance(l, terms, now)
		if rule.Per > 0 {
			amount = (fixed.Dec{})
			if count.FirstIn(rule.Per, e.Time.UnixNano()) {
				amount = fixed.One
			}
		}
		count.Add(l, terms, e.Time.UnixNano(), now, amount)
		if count.Used.Less(l.Max) {
			continue
		}
		if level := key.state.Standing.RiskAt(now); level < rule.Level {
			f.setRisk(key, rule.Level, l.Name, map[string]string{"count": count.Used.String()})
		} else if level == policy.Warned {
			key.state.Standing.RiskUntil = f.riskEnd(level)
		}
	}
}

func (f *Fold) setRisk(key *tracked, level policy.RiskLevel, reason string, detail map[string]string) {
	st := f.stand(key)
	detail["from"], detail["to"] = st.Risk.String(), level.String()
	st.Risk, st.RiskUntil = level, f.riskEnd(level)
	f.decide(key, RiskChanged, reason, detail)
}

func (f *Fold) riskEnd(level policy.RiskLevel) int64 {
	switch quiet := f.policy.Risk.ClearAfter; {
	case level == policy.Normal:
		return 0
	case level == policy.Warned && quiet > 0:
		return f.current.Arrived + int64(quiet)
	}
	return counter.Never
}
