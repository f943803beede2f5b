package counter

import (
	"time"

	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

// Terms are a limit's numbers for one subject at one time.
type Terms struct {
	// Max is the maximum, or a bucket's rate.
	Max fixed.Dec
	// Burst is how much may be in use at once: Max, except in a bucket.
	Burst fixed.Dec
}

// TermsAt returns l's terms when its maximum is most.
func TermsAt(l *policy.Limit, most fixed.Dec) Terms {
	switch {
	case l.Kind != policy.Bucket || l.Burst == l.Max || l.Max.IsZero():
		return Terms{most, most}
	case most == l.Max || l.Max == policy.Unlimited:
		return Terms{most, l.Burst}
	}
	return Terms{most, fixed.Max(l.Burst.Scaled(most, l.Max), fixed.Min(most, fixed.Min(l.Burst, fixed.One)))}
}

// refusing returns the terms past which l refuses: wider than t, for a soft limit.
func (t Terms) refusing(l *policy.Limit) Terms {
	if l.RefuseAt.IsZero() {
		return t
	}
	if l.RefuseAt == policy.Unlimited {
		return Terms{policy.Unlimited, policy.Unlimited}
	}
	return Terms{t.Max.Mul(l.RefuseAt), t.Burst.Mul(l.RefuseAt)}
}

// The methods below read a counter that has been advanced to now.

// Committed is what is used or held.
func (c *Counter) Committed() fixed.Dec {
	if c.extra == nil {
		return c.Used
	}
	return c.Used.Add(c.extra.holds.sum)
}

// NearlyFull reports whether a count is so near its maximum that every node should hear of each change soon.
func NearlyFull(count, most fixed.Dec) bool { return count.Share(most) >= 0.9 }

// atLeastSome makes a call of unknown size need some room: it is refused once the
// maximum is reached, while a call of known size may fill the limit exactly.
func atLeastSome(need fixed.Dec) fixed.Dec {
	if need.IsZero() {
		return fixed.Epsilon
	}
	return need
}

// Fits reports whether l admits a call that needs so much.
func (c *Counter) Fits(l *policy.Limit, t Terms, need fixed.Dec) bool {
	if !l.RefuseAt.IsZero() {
		t = t.refusing(l)
	}
	return !t.Burst.Less(c.Committed().Add(atLeastSome(need)))
}

// Spare is what could be used before l refuses.
func (c *Counter) Spare(l *policy.Limit, t Terms) fixed.Dec {
	return t.refusing(l).Burst.Sub(c.Committed()).AtLeastZero()
}

// Room is what could be used now at full priority. It is negative past the maximum.
func (c *Counter) Room(l *policy.Limit, t Terms) fixed.Dec {
	if l.Kind == policy.Bucket && !l.RefuseAt.IsZero() {
		return t.Burst.Sub(c.more().bucket.soft).Sub(c.extra.holds.sum)
	}
	return t.Burst.Sub(c.Committed())
}

// Over reports whether a call that needs so much goes past a soft limit's maximum.
func (c *Counter) Over(l *policy.Limit, t Terms, need fixed.Dec) bool {
	return c.Room(l, t).Less(atLeastSome(need))
}

// Reset is when a calendar window ends, a sliding one next frees room, or a bucket is full.
func (c *Counter) Reset(l *policy.Limit, t Terms, now int64) int64 {
	if l.Kind != policy.Bucket {
		return max(c.at, now)
	}
	missing := c.Used
	if !l.RefuseAt.IsZero() {
		missing = c.more().bucket.soft
	}
	if full := after(now, refillTime(t.Max, l.Window, missing)); full != Never {
		return full
	}
	return now
}

// concurrentRetry is the wait suggested while other calls take up a concurrency
// limit. Their holds would give a true bound, but one of minutes.
const concurrentRetry = int64(time.Second)

// FitsAt returns the first time at which a call that does not fit now will, if
// the terms stay and there is no other traffic, or Never.
//
// Calls in flight may settle at their estimates or expire; it assumes whichever
// frees room sooner.
func (c *Counter) FitsAt(l *policy.Limit, t Terms, now int64, need fixed.Dec) int64 {
	t = t.refusing(l)
	// spare is how much may stay in use beside this call.
	spare := t.Burst.Sub(atLeastSome(need))
	switch {
	case spare.Negative():
		return Never
	case l.Kind == policy.Concurrent:
		return now + concurrentRetry
	}
	settled := c.as(l).fallsTo(l, t, now, spare, c.Held())
	if c.Held().IsZero() || spare.Less(c.Used) {
		return settled
	}
	return min(settled, c.extra.holds.fallTo(spare.Sub(c.Used)))
}
