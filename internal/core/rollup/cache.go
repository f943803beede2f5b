package rollup

import (
	"slices"

	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/pack"
)

// Horizon is, for each grain, a time after which no stored bucket starts.
type Horizon [Grains]int64

// Cache holds the recent rows of one partition for as long as one owner has it.
// It is not safe for concurrent use.
type Cache struct {
	// open has the series that entries have met since the last Trim, by their names, and shelf the others.
	open  map[string]*series
	shelf pack.Shelf
	// A row past the horizon needs no lookup. It had no entries at the owner's
	// checkpoint and has not been evicted since, so this cache sees all of them. If
	// another owner stores that row meanwhile, it has summed the same entries.
	horizon Horizon
	// spare is rows that are not in use yet, and buffer is scratch space.
	spare  []Row
	buffer []byte

	// The staged entries, and the minute row of each.
	entries []ledger.Entry
	minutes []*Row
}

// NewCache returns an empty cache. The horizon must have been read after the
// checkpoint that the entries follow.
func NewCache(horizon Horizon) *Cache { return &Cache{open: map[string]*series{}, horizon: horizon} }

// Stage takes the next entries, in order, and returns the rows that may be stored
// but are not in memory. Fill in those that are, and then call Apply.
func (c *Cache) Stage(entries []ledger.Entry) (missing []*Row) {
	c.entries, c.minutes = entries, make([]*Row, len(entries))
	var names []byte
	for i := range entries {
		e := &entries[i]
		if e.Kind == ledger.EntryShadow || e.Kind == ledger.EntryMark {
			continue
		}
		names = appendNames(names[:0], e)
		s := c.open[string(names)]
		if s == nil {
			s = c.unshelve(string(names))
		}
		c.minutes[i] = c.row(s, Minute, e.Time/1e9, &missing)
	}
	return missing
}

func (c *Cache) unshelve(names string) *series {
	s := &series{names: names, name: pack.NameOf(0, names, ""), shelved: Horizon{-1, -1, -1, -1}}
	s.rows, c.open[names] = s.room[:0], s
	shelved, _ := c.shelf.Get(s.name)
	for from := pack.NewReader(shelved); from.More(); {
		row := c.newRow(Key{names: names})
		readRow(&from, row)
		s.rows, s.shelved[row.Grain] = append(s.rows, row), max(s.shelved[row.Grain], row.Start)
	}
	slices.Reverse(s.rows)
	return s
}

func (c *Cache) newRow(key Key) *Row {
	if len(c.spare) == 0 {
		c.spare = make([]Row, 64)
	}
	row := &c.spare[0]
	c.spare, row.Key, row.Position = c.spare[1:], key, wire.NoPosition
	return row
}

// row returns the row of a series that holds a time, with its parents.
func (c *Cache) row(s *series, grain Grain, at int64, missing *[]*Row) *Row {
	start := grain.start(at)
	place, found := s.search(grain, start)
	if !found {
		s.rows = slices.Insert(s.rows, place, c.newRow(Key{grain, start, s.names}))
	}
	row := s.rows[place]
	if row.parent == nil && grain < Month {
		row.parent = c.row(s, grain+1, at, missing)
	}
	if !found && start <= max(c.horizon[grain], s.shelved[grain]) {
		*missing = append(*missing, row)
	}
	return row
}

// Apply adds the staged entries, and returns the rows that changed. They must be
// stored before the next call of any method.
func (c *Cache) Apply() []*Row {
	return c.change(func(row *Row, e *ledger.Entry) bool {
		// An attempt that crashed before its checkpoint may have stored the row already.
		// It is stored again, since no checkpoint vouches that replicas have that attempt's.
		if e.Position <= row.Position {
			return true
		}
		row.add(e, 1)
		row.Position, row.Updated = e.Position, max(row.Updated, e.Arrived)
		return true
	})
}

// Retract is the opposite of Apply: it takes the staged entries out of the rows that
// include them. Those move on to a position above any entry's, so it is safe to repeat.
func (c *Cache) Retract(to wire.Position) []*Row {
	changed := c.change(func(row *Row, e *ledger.Entry) bool {
		included := e.Position <= row.Position && row.Position < to
		if included {
			row.add(e, -1)
		}
		return included
	})
	for _, row := range changed {
		row.Position = to
	}
	return changed
}

func (c *Cache) change(by func(*Row, *ledger.Entry) bool) (changed []*Row) {
	for i, row := range c.minutes {
		for ; row != nil; row = row.parent {
			row.used = true
			if by(row, &c.entries[i]) && !row.changed {
				row.changed, changed = true, append(changed, row)
			}
		}
	}
	for _, row := range changed {
		row.changed = false
	}
	c.entries, c.minutes = nil, nil
	return changed
}

// Trim puts the open series on the shelf, and forgets any that do not fit in so many bytes.
// Rows that it has given out are of no further use.
func (c *Cache) Trim(keepBytes int) {
	for _, s := range c.open {
		w := pack.Writer(c.buffer[:0])
		s.write(&w)
		c.shelf.Put(s.name, w)
		c.buffer = w
	}
	c.open, c.spare = make(map[string]*series, len(c.open)), nil
	c.shelf.Trim(keepBytes, func(dropped []byte) {
		var row Row
		for from := pack.NewReader(dropped); from.More(); {
			readRow(&from, &row)
			c.horizon[row.Grain] = max(c.horizon[row.Grain], row.Start)
		}
	})
}
