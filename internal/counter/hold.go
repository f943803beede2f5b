package counter

import (
	"cmp"
	"slices"

	"github.com/tallygate/tallygate/internal/fixed"
	"github.com/tallygate/tallygate/internal/wire"
)

// hold is a call's estimate. It counts in whichever window is current, until the
// call settles or the hold expires.
type hold struct {
	id      wire.Stamp
	amount  fixed.Dec
	expires int64
}

// Held is the sum of the open holds.
func (c *Counter) Held() fixed.Dec {
	if c.extra == nil {
		return fixed.Dec{}
	}
	return c.extra.held
}

// Hold opens a hold.
func (c *Counter) Hold(id wire.Stamp, amount fixed.Dec, expires int64) {
	x := c.more()
	x.holds = append(x.holds, hold{id, amount, expires})
	x.held = x.held.Add(amount)
	x.dueBy(expires)
}

// MoveHold makes a hold expire at another time, or ends it if that is zero, and
// reports whether the counter has it. One that had expired when this was asked for
// stays so: its room may have gone to another call.
func (c *Counter) MoveHold(id wire.Stamp, asked, expires int64) bool {
	x := c.extra
	if x == nil {
		return false
	}
	for i := range x.holds {
		if x.holds[i].id != id {
			continue
		}
		if expires == 0 || x.holds[i].expires <= asked {
			x.held = x.held.Sub(x.holds[i].amount)
			x.holds = slices.Delete(x.holds, i, i+1)
		} else {
			x.holds[i].expires = expires
			x.dueBy(expires)
		}
		return true
	}
	return false
}

func (x *extra) dueBy(t int64) {
	if x.due == 0 || t < x.due {
		x.due = t
	}
}

// expire drops the holds and leases that have run out, and recomputes held and due.
func (x *extra) expire(now int64) {
	x.holds = slices.DeleteFunc(x.holds, func(h hold) bool { return h.expires <= now })
	x.leases = slices.DeleteFunc(x.leases, func(l Lease) bool { return l.reclaim <= now })
	x.held, x.due = fixed.Dec{}, 0
	for _, h := range x.holds {
		x.held = x.held.Add(h.amount)
		x.dueBy(h.expires)
	}
	for _, l := range x.leases {
		x.dueBy(l.reclaim)
	}
}

// heldFallsTo returns when expiry alone brings the holds down to level.
func (x *extra) heldFallsTo(level fixed.Dec) int64 {
	held := x.held
	for _, h := range slices.SortedFunc(slices.Values(x.holds), func(a, b hold) int { return cmp.Compare(a.expires, b.expires) }) {
		if held = held.Sub(h.amount); !level.Less(held) {
			return h.expires
		}
	}
	return Never
}
