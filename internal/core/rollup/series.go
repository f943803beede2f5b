package rollup

import (
	"cmp"
	"slices"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/internal/util/pack"
)

// series is the rows in memory that have the same names.
type series struct {
	names string
	name  pack.Name
	// rows are in order of start, and then of grain, from the widest.
	rows []*Row
	room [Grains + 2]*Row
	// shelved has the start of each grain's newest row when the series left the shelf, or -1.
	// The owner has touched no later one.
	shelved Horizon
}

// search returns the place of a row, or where it would go.
func (s *series) search(grain Grain, start int64) (int, bool) {
	if last := len(s.rows) - 1; last >= 0 && s.rows[last].Start == start && s.rows[last].Grain == grain {
		return last, true
	}
	return slices.BinarySearchFunc(s.rows, start, func(r *Row, start int64) int {
		return cmp.Or(cmp.Compare(r.Start, start), cmp.Compare(grain, r.Grain))
	})
}

// write encodes the rows that are likely to change again, newest first: each grain's newest,
// and its newest that was just used. The two differ after an event that is dated ahead.
func (s *series) write(w *pack.Writer) {
	var hasNewest, hasUsed [Grains]bool
	for _, r := range slices.Backward(s.rows) {
		if hasNewest[r.Grain] && (hasUsed[r.Grain] || !r.used) {
			continue
		}
		hasNewest[r.Grain], hasUsed[r.Grain] = true, r.used
		w.Uint(uint64(r.Grain))
		w.Int(r.Start / 60)
		w.Int(int64(r.Position))
		for _, n := range r.numbers() {
			w.Int(*n)
		}
		w.Dec(r.Cost)
		w.Len(len(r.Other))
		for meter, amount := range r.Other {
			w.String(meter)
			w.Dec(amount)
		}
	}
}

func (r *Totals) numbers() [9]*int64 {
	return [...]*int64{&r.Updated, &r.Requests, &r.InputTokens, &r.CacheReadTokens, &r.CacheWriteTokens, &r.OutputTokens, &r.Denied, &r.Unpriced, &r.Estimated}
}

// readRow decodes one row of those that write encoded, apart from its names.
func readRow(from *pack.Reader, r *Row) {
	r.Grain, r.Start = Grain(from.Uint()), from.Int()*60
	r.Totals = Totals{Position: wire.Position(from.Int())}
	for _, n := range r.numbers() {
		*n = from.Int()
	}
	r.Cost = from.Dec()
	for range from.Len() {
		if r.Other == nil {
			r.Other = map[string]fixed.Dec{}
		}
		meter := from.String()
		r.Other[meter] = from.Dec()
	}
}
