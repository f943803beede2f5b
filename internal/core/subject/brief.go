package subject

import (
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/policy"
)

// Long reports whether Brief could make the state shorter.
func (s *State) Long() bool {
	return slices.ContainsFunc(s.Counters, func(c counter.Counter) bool { return c.Long() })
}

// Brief returns a copy for nodes, in which a sliding window that is at most half full frees its room in
// steps of up to a hundredth of its maximum, and never early. Money and strict limits stay exact.
// So do windows of over a minute, whose maximum may well be lowered while a node has that copy.
func (s *State) Brief(c *Caller, now int64) (brief State, shortened bool) {
	brief = State{slices.Clone(s.Counters), s.Standing}
	for i := range brief.Counters {
		count := &brief.Counters[i]
		l := c.LimitOf(count.ID)
		if l == nil || l.Kind != policy.Sliding || l.Strict || l.Meter.Cost || l.Window > time.Minute || !count.Long() {
			continue
		}
		if most := c.Max(l, l.Max, now); count.Committed().Less(most.MulDiv(1, 2)) {
			*count, shortened = count.Coarse(most.MulDiv(1, 100)), true
		}
	}
	return brief, shortened
}
