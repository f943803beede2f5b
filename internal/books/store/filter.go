package store

import "math/bits"

// filter is a Bloom filter of 64-bit hashes. It sets one bit in each word of one cache line, which
// a hash's high bits choose, so a sorted part fills it from end to end. A general filter takes
// a cache miss for each bit, and ten times as long to load.
type filter [][8]uint64

// newFilter takes two bytes for each hash that it has room for. When full, it has one in a thousand of the others.
func newFilter(capacity int64) filter { return make(filter, capacity/32+1) }

// place returns the line of a hash, and six bits for each of its words.
func (f filter) place(hash uint64) (line *[8]uint64, choices uint64) {
	i, _ := bits.Mul64(hash, uint64(len(f)))
	return &f[i], hash * 0x9e3779b97f4a7c15 >> 16
}

// add reports whether the filter lacked the hash.
func (f filter) add(hash uint64) bool {
	line, choices := f.place(hash)
	var lacked uint64
	for i := range line {
		bit := uint64(1) << (choices >> (6 * i) % 64)
		lacked |= bit &^ line[i]
		line[i] |= bit
	}
	return lacked != 0
}

func (f filter) has(hash uint64) bool {
	line, choices := f.place(hash)
	for i, word := range line {
		if word&(1<<(choices>>(6*i)%64)) == 0 {
			return false
		}
	}
	return true
}
