package counter

import (
	"time"

	"github.com/tallygate/tallygate/internal/fixed"
	"github.com/tallygate/tallygate/internal/policy"
)

// The methods here read a counter that has been advanced to now.

// Committed is what is used or held.
func (c *Counter) Committed() fixed.Dec {
	if c.extra == nil {
		return c.Used
	}
	return c.Used.Add(c.extra.held)
}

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
		return t.Burst.Sub(c.more().soft).Sub(c.extra.held)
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
		missing = c.more().soft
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
	settled := c.fallsTo(l, t, now, spare, c.Held())
	if c.Held().IsZero() || spare.Less(c.Used) {
		return settled
	}
	return min(settled, c.extra.heldFallsTo(spare.Sub(c.Used)))
}

// fallsTo returns when use falls to level, if held were all used now.
func (c *Counter) fallsTo(l *policy.Limit, t Terms, now int64, level, held fixed.Dec) int64 {
	excess := c.Used.Add(held).Sub(level)
	switch l.Kind {
	case policy.Calendar:
		start := c.at
		for _, next := range c.slots {
			if next.end != l.Calendar.End(start) || !level.Less(next.amount) {
				break
			}
			start = next.end
		}
		return start
	case policy.Sliding:
		for _, s := range c.slots {
			if excess = excess.Sub(s.amount); !excess.Positive() {
				return s.end
			}
		}
		return SlotEnd(l, now)
	case policy.Bucket:
		return after(max(now, c.at), refillTime(t.Max, l.Window, excess))
	}
	return Never
}

// UsedAt returns a calendar or credit limit's use at now, and when its window
// ends. Unlike the methods above it needs no Advance, and changes nothing.
func (c *Counter) UsedAt(l *policy.Limit, now int64) (used fixed.Dec, end int64) {
	switch {
	case l.Kind != policy.Calendar:
		return c.Used, Never
	case now < c.at:
		return c.Used, c.at
	}
	later := Counter{slots: c.slots}
	later.turn(l.Calendar.End(now))
	return later.Used, later.at
}

// KeepsUnsent reports whether unsent use from the given time is still noted. It is
// forgotten with its calendar window, unless it also drew on a lease.
func (c *Counter) KeepsUnsent(l *policy.Limit, at int64) bool {
	return l.Kind != policy.Calendar || l.Strict || l.Calendar.End(at) == c.at
}
