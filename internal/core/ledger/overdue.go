package ledger

import (
	"slices"
	"strconv"
	"time"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

// A call whose process dies sends no event, so its usage is on no bill. All that shows it is
// a hold of money that expires. The event may only be late, as after an outage, so the call
// is overdue for a while before a decision flags it.

// maxOverdue is how many overdue calls an account has before all are flagged without that wait.
const maxOverdue = 10_000

// watchOverdue makes the account's expired holds overdue, and flags the calls that have been so for too long.
func (f *Fold) watchOverdue(account *tracked) {
	in := f.current
	// Every plan has this counter, and it takes every hold of money.
	if count := account.state.Find(policy.MonthSpend); count != nil {
		by := in.Arrived
		if in.Record.Kind == wire.KindRenew {
			by = min(by, in.Record.Event.Time.UnixNano()) // a renewal that was asked for in time still works
		}
		count.TakeExpired(by, func(hold wire.Stamp, amount fixed.Dec, expired int64) {
			f.addOverdue(account, hold, amount, expired)
		})
	}
	st := account.state.Standing
	if st == nil || len(st.Overdue) == 0 {
		return
	}
	crowded := len(st.Overdue) > maxOverdue
	var (
		calls       int
		estimate    fixed.Dec
		first, last int64 = counter.Never, 0
	)
	st.Overdue = slices.DeleteFunc(st.Overdue, func(call subject.OverdueCall) bool {
		if call.FlagAt > in.Arrived && !crowded {
			return false
		}
		calls, estimate = calls+1, estimate.Add(call.Estimate)
		first, last = min(first, call.Expired), max(last, call.Expired)
		return true
	})
	if calls > 0 {
		f.decide(account, CallsUnreported, "", map[string]string{
			"count": strconv.Itoa(calls), "estimate": estimate.String(), "first": formatTime(first), "last": formatTime(last),
		})
	}
}

// noteExpiredCheck covers a check that comes after its hold has expired, since no counter takes that hold.
func (f *Fold) noteExpiredCheck() {
	in := f.current
	r, account := &in.Record, in.subjects[wire.ScopeAccount]
	if expires := r.Hold.Expires.UnixNano(); account != nil && r.Hold.Cost.Positive() && expires <= in.Arrived {
		f.addOverdue(account, r.Stamp, r.Hold.Cost, expires)
	}
}

func (f *Fold) addOverdue(account *tracked, hold wire.Stamp, estimate fixed.Dec, expired int64) {
	st := f.stand(account)
	st.Overdue = append(st.Overdue, subject.OverdueCall{Hold: hold, Estimate: estimate, Expired: expired, FlagAt: f.flagTime(expired)})
	f.changed(account, routine)
}

// flagTime is between one and two hold_ttl after an expiry, or after now if that is later.
// It is rounded, so that one decision has all the calls of that stretch.
func (f *Fold) flagTime(expired int64) int64 {
	step := int64(max(f.policy.HoldTTL, time.Second))
	return (max(expired, f.current.Arrived)/step + 2) * step
}

// moveOverdue waits longer for an overdue call that is renewed, or forgets it if expires is zero.
func (f *Fold) moveOverdue(hold wire.Stamp, expires int64) {
	st := f.standing(wire.ScopeAccount)
	if st == nil {
		return
	}
	i := slices.IndexFunc(st.Overdue, func(call subject.OverdueCall) bool { return call.Hold == hold })
	if i < 0 {
		return
	}
	if expires == 0 {
		st.Overdue = slices.Delete(st.Overdue, i, i+1)
	} else {
		st.Overdue[i].Expired, st.Overdue[i].FlagAt = expires, f.flagTime(expires)
	}
	f.changed(f.current.subjects[wire.ScopeAccount], routine)
}

// nextOverdue returns when watchOverdue next has work for an account, or counter.Never.
func (t *tracked) nextOverdue() int64 {
	next := int64(counter.Never)
	if count := t.state.Find(policy.MonthSpend); count != nil {
		next = count.FirstExpiry()
	}
	if st := t.state.Standing; st != nil {
		for _, call := range st.Overdue {
			next = min(next, call.FlagAt)
		}
	}
	return next
}
