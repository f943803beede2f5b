package node

// table finds entries by their subject's hash, with linear probing.
//
// A Go map would hash the hash again, take two or three cache misses where this
// takes one, and never give memory back.
type table struct {
	// cells has a power of two of them, and at least a quarter are empty.
	cells []cell
	count int
}

type cell struct {
	hash  subjectHash
	entry *entry
}

const fewestCells = 8

// find returns the cell that has a hash, or else the empty one where it would go.
func (t *table) find(hash subjectHash) *cell {
	mask := uint64(len(t.cells) - 1)
	for i := hash.Lo; ; i++ {
		if c := &t.cells[i&mask]; c.hash == hash || c.entry == nil {
			return c
		}
	}
}

func (t *table) get(hash subjectHash) *entry { return t.find(hash).entry }

// add enters a hash that the table lacks.
func (t *table) add(hash subjectHash, e *entry) {
	if t.count++; t.count > len(t.cells)/4*3 {
		t.resize(2 * len(t.cells))
	}
	*t.find(hash) = cell{hash, e}
}

func (t *table) resize(size int) {
	old := t.cells
	t.cells = make([]cell, size)
	for _, c := range old {
		if c.entry != nil {
			*t.find(c.hash) = c
		}
	}
}

// remove empties a cell, and moves up those that probing would no longer reach.
func (t *table) remove(index int) {
	mask := uint64(len(t.cells) - 1)
	hole := uint64(index)
	for i := (hole + 1) & mask; t.cells[i].entry != nil; i = (i + 1) & mask {
		if (i-t.cells[i].hash.Lo)&mask >= (i-hole)&mask {
			t.cells[hole], hole = t.cells[i], i
		}
	}
	t.cells[hole] = cell{}
	t.count--
}

// filter removes the entries that keep rejects, and frees spare cells. Now and then
// it calls pause, during which entries may be added. It visits every entry that
// was there at the start, and some of them twice.
func (t *table) filter(keep func(*entry) bool, pause func()) {
	for i, steps := 0, 1; i < len(t.cells); steps++ {
		if e := t.cells[i].entry; e == nil || keep(e) {
			i++
		} else {
			t.remove(i)
		}
		if size := len(t.cells); steps%256 == 0 {
			if pause(); len(t.cells) != size {
				i = 0
			}
		}
	}
	size := len(t.cells)
	for size > fewestCells && t.count < size/8 {
		size /= 2
	}
	if size < len(t.cells) {
		t.resize(size)
	}
}
