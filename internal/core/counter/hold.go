package counter

import (
	"cmp"
	"slices"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

// hold is a call's estimate. It counts in whichever window is current, until the
// call settles or the hold expires.
type hold struct {
	id      wire.Stamp
	amount  fixed.Dec
	expires int64
}

type holds struct {
	open []hold
	sum  fixed.Dec
}

// maxHolds is how many open holds a counter has before nodes refuse to open more. The fold
// keeps any that they opened meanwhile, since those calls are under way.
const maxHolds = 10_000

// HoldsFull reports whether the counter has as many holds as it may.
func (c *Counter) HoldsFull() bool { return c.extra != nil && len(c.extra.holds.open) >= maxHolds }

// Held is the sum of the open holds.
func (c *Counter) Held() fixed.Dec {
	if c.extra == nil {
		return fixed.Dec{}
	}
	return c.extra.holds.sum
}

// Holds returns the ids of the open holds.
func (c *Counter) Holds() (ids []wire.Stamp) {
	if c.extra != nil {
		for _, open := range c.extra.holds.open {
			ids = append(ids, open.id)
		}
	}
	return ids
}

// Hold opens a hold.
func (c *Counter) Hold(id wire.Stamp, amount fixed.Dec, expires int64) {
	x := c.more()
	x.holds.open = append(x.holds.open, hold{id, amount, expires})
	x.holds.sum = x.holds.sum.Add(amount)
	x.dueBy(expires)
}

// MoveHold makes a hold expire at another time, or ends it if that is zero, and
// reports whether the counter has it. One that had expired when this was asked for
// stays so: its room may have gone to another call.
func (c *Counter) MoveHold(id wire.Stamp, asked, expires int64) bool {
	if c.extra == nil {
		return false
	}
	h := &c.extra.holds
	i := slices.IndexFunc(h.open, func(open hold) bool { return open.id == id })
	switch {
	case i < 0:
		return false
	case expires == 0 || h.open[i].expires <= asked:
		h.sum = h.sum.Sub(h.open[i].amount)
		h.open = slices.Delete(h.open, i, i+1)
	default:
		h.open[i].expires = expires
		c.extra.dueBy(expires)
	}
	return true
}

// TakeExpired removes the holds that have run out by a time, and calls visit for each.
func (c *Counter) TakeExpired(by int64, visit func(id wire.Stamp, amount fixed.Dec, expired int64)) {
	if c.extra == nil || c.extra.due > by {
		return
	}
	for _, open := range c.extra.holds.open {
		if open.expires <= by {
			visit(open.id, open.amount, open.expires)
		}
	}
	c.extra.holds.expire(by)
}

// FirstExpiry returns when the first of the open holds runs out, or Never.
func (c *Counter) FirstExpiry() int64 {
	first := int64(Never)
	if c.extra != nil {
		for _, open := range c.extra.holds.open {
			first = min(first, open.expires)
		}
	}
	return first
}

// expire drops the holds that have run out, and returns when the next one does.
func (h *holds) expire(now int64) (next int64) {
	h.open = slices.DeleteFunc(h.open, func(open hold) bool { return open.expires <= now })
	h.sum, next = fixed.Dec{}, Never
	for _, open := range h.open {
		h.sum, next = h.sum.Add(open.amount), min(next, open.expires)
	}
	return next
}

func (h *holds) idle() (last int64) {
	for _, open := range h.open {
		last = max(last, open.expires)
	}
	return last
}

// fallTo returns when expiry alone brings the holds down to level.
func (h *holds) fallTo(level fixed.Dec) int64 {
	sum := h.sum
	for _, open := range slices.SortedFunc(slices.Values(h.open), func(a, b hold) int { return cmp.Compare(a.expires, b.expires) }) {
		sum = sum.Sub(open.amount)
		if !level.Less(sum) {
			return open.expires
		}
	}
	return Never
}
