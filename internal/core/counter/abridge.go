package counter

import (
	"cmp"
	"slices"

	"github.com/tallygate/tallygate/internal/util/fixed"
)

// Abridge leaves at most so many holds, slots and leases, in a copy that nodes are to be sent.
// What is used and held keeps its sum, and comes free no sooner than it would have.
func (c *Counter) Abridge(most int) {
	if len(c.slots) > most {
		c.abridgeSlots(most)
	}
	x := c.extra
	if x == nil {
		return
	}
	x.leases = x.leases[:min(len(x.leases), most)] // a node that does not see its lease admits nothing
	if len(x.holds.open) <= most {
		return
	}
	slices.SortFunc(x.holds.open, func(a, b hold) int { return cmp.Compare(a.expires, b.expires) })
	x.holds.open = mergeRuns(x.holds.open, most, func(sum, next hold) hold {
		return hold{amount: sum.amount.Add(next.amount), expires: next.expires}
	})
}

func (c *Counter) abridgeSlots(most int) {
	if c.at != c.slots[0].end {
		// A calendar's slots are windows that have not begun. A later push brings the farther ones.
		c.slots = c.slots[:most]
		return
	}
	c.slots = mergeRuns(c.slots, most, func(sum, next slot) slot { return slot{next.end, sum.amount.Add(next.amount)} })
	c.at = c.slots[0].end
}

// mergeRuns makes at most so many items, each from a run of neighbours.
func mergeRuns[T any](items []T, most int, add func(sum, next T) T) (merged []T) {
	for run := range slices.Chunk(items, (len(items)+most-1)/most) {
		sum := run[0]
		for _, next := range run[1:] {
			sum = add(sum, next)
		}
		merged = append(merged, sum)
	}
	return merged
}

// Long reports whether a counter has more slots than Coarse need leave.
func (c *Counter) Long() bool { return len(c.slots) > 3 }

// Coarse returns a sliding counter whose neighbouring slots are merged, as far as each stays
// within step. It keeps the sum and the next slot to end, and shows at most step too much
// in use at any later time. It shares all but its slots with c.
func (c *Counter) Coarse(step fixed.Dec) Counter {
	coarse := *c
	coarse.slots = append(make(slots, 0, 8), c.slots[:2]...)
	for _, next := range c.slots[2:] {
		last := &coarse.slots[len(coarse.slots)-1]
		if sum := last.amount.Add(next.amount); step.Less(sum) {
			coarse.slots = append(coarse.slots, next)
		} else {
			*last = slot{next.end, sum}
		}
	}
	return coarse
}
