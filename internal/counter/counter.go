// Package counter is the arithmetic of one limit for one subject. Nodes and the
// fold share it, so both reach the same count from the same records.
//
// Times are Unix nanoseconds, and always come from the caller.
package counter

import (
	"math"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/fixed"
	"github.com/tallygate/tallygate/internal/policy"
)

// Never is the time of something that waiting does not bring.
const Never = math.MaxInt64

// slotsPerWindow sets a sliding window's accuracy. Use is kept in slots that end
// late by at most one, so the window may free room late by 0.1%, and never early.
const slotsPerWindow = 1000

// Counter is one limit's count. It fills one cache line: all that most limits
// never need is behind extra.
type Counter struct {
	ID policy.CounterID
	// unsent counts a node's own requests that are not yet in a record.
	unsent uint32
	// at is the end of a calendar window, the end of a sliding window's oldest
	// slot, or the time to which a bucket has refilled.
	at int64
	// Used is the use in the window, or how far a bucket is below full.
	Used fixed.Dec
	// slots has a sliding window's use, or a calendar limit's future windows, by end.
	slots []slot
	extra *extra
}

type slot struct {
	end    int64
	amount fixed.Dec
}

type extra struct {
	held   fixed.Dec
	holds  []hold
	leases []Lease
	// due is no later than the first expiry among holds and leases.
	due int64

	// keys has hashes of the first keys seen in the window, up to MinKeys.
	keys []uint64
	// soft is the level of a soft bucket's inner bucket, which sets the priority.
	soft fixed.Dec
	// overdrawn is when a bucket that went below empty is full again.
	overdrawn int64

	// sustained is the use near the limit that a growing limit has earned, and
	// periodUse the use since period began.
	sustained time.Duration
	period    int64
	periodUse fixed.Dec

	unsent fixed.Dec
}

func (c *Counter) more() *extra {
	if c.extra == nil {
		c.extra = &extra{}
	}
	return c.extra
}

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

// Advance brings the counter to now. It does nothing if the counter is already later.
func (c *Counter) Advance(l *policy.Limit, t Terms, now int64) {
	if x := c.extra; x != nil && x.due != 0 && x.due <= now {
		x.expire(now)
	}
	if now < c.at {
		return
	}
	switch l.Kind {
	case policy.Calendar:
		if c.turn(l.Calendar.End(now)); !l.Strict {
			c.MarkSent()
		}
	case policy.Sliding:
		c.slide(now)
	case policy.Bucket:
		c.refill(l, t, now)
	}
}

// At returns the end of a calendar limit's window, or the time to which a bucket has refilled.
func (c *Counter) At() int64 { return c.at }

// lastEnd returns the end of the newest slot, or zero.
func (c *Counter) lastEnd() int64 {
	if len(c.slots) == 0 {
		return 0
	}
	return c.slots[len(c.slots)-1].end
}

func (c *Counter) turn(end int64) {
	c.at, c.Used = end, fixed.Dec{}
	for len(c.slots) > 0 && c.slots[0].end <= end {
		if c.slots[0].end == end {
			c.Used = c.slots[0].amount
		}
		c.slots = c.slots[1:]
	}
	if c.extra != nil {
		c.extra.keys = c.extra.keys[:0]
	}
}

func (c *Counter) slide(now int64) {
	ended := 0
	for ; ended < len(c.slots) && c.slots[ended].end <= now; ended++ {
		c.Used = c.Used.Sub(c.slots[ended].amount)
	}
	// Moving the rest down keeps the capacity, so a steady caller never allocates.
	c.slots = c.slots[:copy(c.slots, c.slots[ended:])]
	if c.at = 0; len(c.slots) > 0 {
		c.at = c.slots[0].end
	}
}

func (c *Counter) refill(l *policy.Limit, t Terms, now int64) {
	elapsed := now - c.at
	c.at = now
	if !c.Used.IsZero() {
		c.Used = c.Used.Sub(refilled(t.refusing(l).Max, l.Window, elapsed)).AtLeastZero()
	}
	if x := c.extra; x != nil && !x.soft.IsZero() {
		x.soft = x.soft.Sub(refilled(t.Max, l.Window, elapsed)).AtLeastZero()
	}
}

// refilled rounds up, so that many small refills never fall short of one large.
func refilled(rate fixed.Dec, window time.Duration, elapsed int64) fixed.Dec {
	amount, remainder := rate.MulDivRem(uint64(elapsed), uint64(window))
	if remainder != 0 {
		return amount.Add(fixed.Epsilon)
	}
	return amount
}

// refillTime is how long a bucket takes to regain amount.
func refillTime(rate fixed.Dec, window time.Duration, amount fixed.Dec) int64 {
	if !amount.Positive() {
		return 0
	}
	if rate.IsZero() {
		return Never
	}
	wait := amount.Scaled(fixed.FromBits(0, uint64(window)), rate).Units()
	if wait < Never && rate.MulDiv(uint64(wait), uint64(window)).Less(amount) {
		wait++
	}
	return wait
}

func after(now, wait int64) int64 {
	if wait > Never-now {
		return Never
	}
	return now + wait
}

// SlotEnd returns when use at the given time stops counting against l: the end
// of its window or slot, and for a bucket the latest that it can matter.
func SlotEnd(l *policy.Limit, at int64) int64 {
	switch l.Kind {
	case policy.Calendar:
		return l.Calendar.End(at)
	case policy.Credit:
		return Never
	}
	step := max(int64(l.Window)/slotsPerWindow, 1)
	return (at+step-1)/step*step + int64(max(l.Window, l.Fill))
}

// Add counts an amount that was used at the given time, on a counter that has
// been advanced to now. Use from a window that is over counts for nothing. Only a
// calendar limit takes a negative amount, as from a refund.
func (c *Counter) Add(l *policy.Limit, t Terms, at, now int64, amount fixed.Dec) {
	switch {
	case amount.IsZero():
	case l.Kind == policy.Calendar:
		end := c.at
		if at != now {
			end = l.Calendar.End(at)
		}
		if end == c.at {
			c.Used = c.Used.Add(amount)
		} else if end > c.at && !amount.Negative() {
			c.addToSlot(end, amount)
		}
	case l.Kind == policy.Credit:
		c.Used = c.Used.Add(amount)
	case amount.Negative():
	case l.Kind == policy.Sliding:
		if end := SlotEnd(l, min(at, now)); end > now {
			c.addToSlot(end, amount)
			if c.Used = c.Used.Add(amount); c.at == 0 || end < c.at {
				c.at = end
			}
		}
	case l.Kind == policy.Bucket && now-at < int64(max(l.Window, l.Fill)):
		// Late use is taken whole. Crediting it the refill since its own time would
		// count that refill twice whenever the bucket was not full.
		c.take(l, t, amount)
	}
}

func (c *Counter) addToSlot(end int64, amount fixed.Dec) {
	i := len(c.slots)
	for i > 0 && c.slots[i-1].end > end {
		i--
	}
	if i > 0 && c.slots[i-1].end == end {
		c.slots[i-1].amount = c.slots[i-1].amount.Add(amount)
		return
	}
	if i == len(c.slots) {
		c.slots = append(c.slots, slot{end, amount})
	} else {
		c.slots = slices.Insert(c.slots, i, slot{end, amount})
	}
}

func (c *Counter) take(l *policy.Limit, t Terms, amount fixed.Dec) {
	outer := t.refusing(l)
	before := c.Used
	if c.Used = c.Used.Add(amount); outer.Burst.Less(c.Used) {
		if !l.RefuseAt.IsZero() {
			// A soft limit paces traffic and guards no budget. Without this cap, one
			// event with a batch job's tokens would shut its account out for days.
			oneWindow := outer.Burst.Add(outer.Max).Sub(fixed.Epsilon)
			c.Used = fixed.Max(before, fixed.Min(c.Used, oneWindow))
		}
		c.more().overdrawn = after(c.at, refillTime(outer.Max, l.Window, c.Used))
	}
	if !l.RefuseAt.IsZero() {
		// The inner bucket's debt is capped, so that priority returns soon after a
		// caller slows down, however long it was over.
		x := c.more()
		x.soft = fixed.Min(x.soft.Add(amount), fixed.Min(outer.Burst, t.Burst.Add(t.Burst)))
	}
	if l.Growth != nil {
		x := c.more()
		x.periodUse = x.periodUse.Add(amount)
	}
}

// AddKey notes that a key, given by its hash, was among the window's callers.
func (c *Counter) AddKey(l *policy.Limit, key uint64) {
	if x := c.more(); key != 0 && len(x.keys) < l.MinKeys && !slices.Contains(x.keys, key) {
		x.keys = append(x.keys, key)
	}
}

// HasKeys reports whether, with this key, the window has the callers that l needs to refuse.
func (c *Counter) HasKeys(l *policy.Limit, key uint64) bool {
	keys := c.more().keys
	if key != 0 && !slices.Contains(keys, key) {
		return len(keys)+1 >= l.MinKeys
	}
	return len(keys) >= l.MinKeys
}

// FirstIn reports whether this is the first call in the aligned span that holds at.
func (c *Counter) FirstIn(span time.Duration, at int64) bool {
	x := c.more()
	period := at - at%int64(span)
	first := period > x.period
	x.period = max(x.period, period)
	return first
}

// Idle returns the time from which the counter is the same as a new one.
func (c *Counter) Idle(l *policy.Limit) int64 {
	var idle int64
	switch {
	case len(c.slots) > 0:
		idle = c.lastEnd()
	case c.Used.IsZero():
	case l.Kind == policy.Calendar:
		idle = c.at
	case l.Kind == policy.Bucket:
		// It may be further below full than its burst, as after a raise has ended.
		idle = after(c.at, int64(l.Fill))
		if l.Burst.Less(c.Used) && l.Max.Positive() {
			idle = max(idle, after(c.at, refillTime(l.Max, l.Window, c.Used)))
		}
	}
	x := c.extra
	if x == nil {
		return idle
	}
	if !x.soft.IsZero() {
		idle = max(idle, c.at+2*int64(l.Fill))
	}
	if l.Growth != nil {
		idle = max(idle, x.period+int64(x.sustained+3*l.Window))
	}
	for _, h := range x.holds {
		idle = max(idle, h.expires)
	}
	for _, lease := range x.leases {
		idle = max(idle, lease.reclaim)
	}
	return max(idle, x.overdrawn)
}

// NoteUnsent records that a node has added an amount that no record carries yet.
func (c *Counter) NoteUnsent(amount fixed.Dec) {
	if amount == fixed.One {
		c.unsent++
	} else if !amount.IsZero() {
		c.more().unsent = c.more().unsent.Add(amount)
	}
}

// NoteSent undoes NoteUnsent, once a record carries the amount.
func (c *Counter) NoteSent(amount fixed.Dec) {
	rest := c.Unsent().Sub(amount).AtLeastZero()
	c.MarkSent()
	if n, whole := rest.Split(); whole && n < math.MaxInt32 {
		c.unsent = uint32(n)
	} else {
		c.more().unsent = rest
	}
}

// Unsent returns what is noted as unsent.
func (c *Counter) Unsent() fixed.Dec {
	sum := fixed.Int(int64(c.unsent))
	if c.extra != nil {
		return sum.Add(c.extra.unsent)
	}
	return sum
}

// MarkSent clears Unsent.
func (c *Counter) MarkSent() {
	if c.unsent = 0; c.extra != nil {
		c.extra.unsent = fixed.Dec{}
	}
}

// Clone returns a copy that shares nothing with c.
func (c *Counter) Clone() Counter {
	clone := *c
	clone.slots = slices.Clone(c.slots)
	if c.extra != nil {
		x := *c.extra
		x.holds, x.leases, x.keys = slices.Clone(x.holds), slices.Clone(x.leases), slices.Clone(x.keys)
		clone.extra = &x
	}
	return clone
}
