package pack

// Arena holds many encoded values in a few blocks. One growing slice would copy them again
// and again, and each value would keep the copy of its time alive. The zero value is empty.
type Arena struct {
	free []byte
	// block is the size of the last block.
	block int
}

const (
	firstBlock, largestBlock = 1 << 10, 64 << 10
	// leastFree is room for most values. A larger one gets memory of its own.
	leastFree = 512
)

// Keep returns what encode appends to the slice that it is given.
func (a *Arena) Keep(encode func([]byte) []byte) []byte {
	if cap(a.free) < leastFree {
		a.block = min(max(2*a.block, firstBlock), largestBlock)
		a.free = make([]byte, 0, a.block)
	}
	value := encode(a.free)
	if len(value) <= cap(a.free) {
		a.free = a.free[len(value):len(value)]
	}
	return value[:len(value):len(value)]
}
