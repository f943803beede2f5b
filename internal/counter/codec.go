package counter

import (
	"time"

	"github.com/tallygate/tallygate/internal/pack"
	"github.com/tallygate/tallygate/internal/policy"
	"github.com/tallygate/tallygate/internal/wire"
)

// Write encodes the counter, as part of a subject's state.
func (c *Counter) Write(w *pack.Writer) {
	w.Uint(uint64(c.ID))
	w.Int(c.at)
	w.Dec(c.Used)
	w.Len(len(c.slots))
	end := c.at
	for _, s := range c.slots {
		w.Int(s.end - end)
		w.Dec(s.amount)
		end = s.end
	}
	x := c.extra
	if w.Bool(x != nil); x == nil {
		return
	}
	w.Len(len(x.holds))
	for _, h := range x.holds {
		w.Uint(h.id.Node)
		w.Uint(h.id.Seq)
		w.Dec(h.amount)
		w.Int(h.expires)
	}
	w.Len(len(x.leases))
	for _, l := range x.leases {
		w.Uint(l.Node)
		w.Dec(l.Left)
		w.Int(l.Expires)
		w.Bool(l.Recalled)
		w.Int(l.reclaim)
	}
	w.Len(len(x.keys))
	for _, key := range x.keys {
		w.Uint(key)
	}
	w.Dec(x.soft)
	w.Int(x.overdrawn)
	w.Int(int64(x.sustained))
	w.Int(x.period)
	w.Dec(x.periodUse)
}

// Read decodes what Write encoded.
func Read(r *pack.Reader) Counter {
	c := Counter{ID: policy.CounterID(r.Uint()), at: r.Int(), Used: r.Dec()}
	if n, end := r.Len(), c.at; n > 0 {
		// With room to spare, or the first check after each push would allocate.
		c.slots = make([]slot, n, n+n/4+1)
		for i := range c.slots {
			end += r.Int()
			c.slots[i] = slot{end, r.Dec()}
		}
	}
	if !r.Bool() {
		return c
	}
	c.extra = &extra{
		holds:     pack.List(r, func() hold { return hold{wire.Stamp{Node: r.Uint(), Seq: r.Uint()}, r.Dec(), r.Int()} }),
		leases:    pack.List(r, func() Lease { return Lease{r.Uint(), r.Dec(), r.Int(), r.Bool(), r.Int()} }),
		keys:      pack.List(r, r.Uint),
		soft:      r.Dec(),
		overdrawn: r.Int(),
		sustained: time.Duration(r.Int()),
		period:    r.Int(),
		periodUse: r.Dec(),
	}
	c.extra.expire(0)
	return c
}
