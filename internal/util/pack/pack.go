// Package pack writes and reads the varint fields that states, checkpoints and
// batches are made of. It has no field tags: each format starts with its version.
package pack

import (
	"encoding/binary"
	"errors"

	"github.com/tallygate/tallygate/internal/util/fixed"
)

// Writer appends fields to itself.
type Writer []byte

// Uint appends an unsigned number.
func (w *Writer) Uint(n uint64) { *w = binary.AppendUvarint(*w, n) }

// Int appends a signed number.
func (w *Writer) Int(n int64) { *w = binary.AppendVarint(*w, n) }

// Len appends the length of a list.
func (w *Writer) Len(n int) { w.Uint(uint64(n)) }

// Bool appends a flag.
func (w *Writer) Bool(b bool) {
	if b {
		w.Uint(1)
	} else {
		w.Uint(0)
	}
}

// Bytes appends a length and the bytes.
func (w *Writer) Bytes(b []byte) { w.Len(len(b)); *w = append(*w, b...) }

// String appends a length and the string.
func (w *Writer) String(s string) { w.Len(len(s)); *w = append(*w, s...) }

// Dec appends a decimal. A small whole number, as most counts are, takes one byte.
func (w *Writer) Dec(d fixed.Dec) {
	hi, lo := d.Bits()
	if hi == 0 && lo%fixed.Scale == 0 {
		w.Uint(lo/fixed.Scale + 1)
		return
	}
	w.Uint(0)
	w.Int(hi)
	w.Uint(lo)
}

// Reader reads fields. After the first that is damaged, all read as zero and Err is set.
type Reader struct {
	data    []byte
	damaged bool
}

// NewReader returns a Reader of data.
func NewReader(data []byte) Reader { return Reader{data: data} }

// Err reports whether any field so far was damaged.
func (r *Reader) Err() error {
	if r.damaged {
		return errors.New("the data is cut short or damaged")
	}
	return nil
}

// More reports whether any bytes remain, as they do where a later format has added fields.
func (r *Reader) More() bool { return len(r.data) > 0 }

// Rest returns the bytes that remain, which point into the Reader's data.
func (r *Reader) Rest() []byte { return r.data }

func (r *Reader) fail() uint64 {
	r.data, r.damaged = nil, true
	return 0
}

// Uint reads an unsigned number.
func (r *Reader) Uint() uint64 {
	n, size := binary.Uvarint(r.data)
	if size <= 0 {
		return r.fail()
	}
	r.data = r.data[size:]
	return n
}

// Below reads an unsigned number that must be less than bound.
func (r *Reader) Below(bound uint64) uint64 {
	if n := r.Uint(); n < bound {
		return n
	}
	return r.fail()
}

// Int reads a signed number.
func (r *Reader) Int() int64 {
	n := r.Uint()
	return int64(n>>1) ^ -int64(n&1)
}

// Len reads the length of a list, which cannot be above the bytes that remain.
func (r *Reader) Len() int {
	if n := r.Uint(); n <= uint64(len(r.data)) {
		return int(n)
	}
	return int(r.fail())
}

// Bool reads a flag.
func (r *Reader) Bool() bool { return r.Uint() != 0 }

// Bytes reads bytes, which point into the Reader's data.
func (r *Reader) Bytes() []byte {
	n := r.Len()
	b := r.data[:n:n]
	r.data = r.data[n:]
	return b
}

// String reads a string.
func (r *Reader) String() string { return string(r.Bytes()) }

// Dec reads a decimal.
func (r *Reader) Dec() fixed.Dec {
	if n := r.Uint(); n > 0 {
		return fixed.FromBits(0, (n-1)*fixed.Scale)
	}
	return fixed.FromBits(r.Int(), r.Uint())
}

// List reads a length, then that many items. An empty list is nil.
func List[T any](r *Reader, item func() T) []T {
	n := r.Len()
	if n == 0 {
		return nil
	}
	items := make([]T, n)
	for i := range items {
		items[i] = item()
	}
	return items
}
