// Package rollup sums ledger entries by UTC minute, hour, day and month. It does no
// I/O: its caller loads the rows that it asks for, and stores those that it changes.
package rollup

import (
	"encoding/json"
	"math"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

// Grain is the length of a bucket. The values are stored.
type Grain int8

// Each grain's buckets nest in those of the next.
const (
	Minute Grain = iota
	Hour
	Day
	Month
	Grains // the number of grains
)

// start returns the start of the bucket that holds t. Both are Unix seconds.
func (g Grain) start(t int64) int64 {
	if g == Month {
		year, month, _ := time.Unix(t, 0).UTC().Date()
		return time.Date(year, month, 1, 0, 0, 0, 0, time.UTC).Unix()
	}
	return t - t%[...]int64{60, 3600, 86400}[g]
}

// Key identifies a row.
type Key struct {
	Grain Grain
	// Start is in Unix seconds.
	Start int64
	// names is Names joined, which is cheaper to hash and to keep.
	names string
}

// Names is the account, key, user, model and endpoint of a row, and its labels as
// a JSON object in the order of their names, or "" if it has none.
type Names [6]string

// separator is in no name, since names have no control characters.
const separator = "\x00"

// NewKey is the inverse of Key.Names.
func NewKey(grain Grain, start int64, names Names) Key {
	return Key{grain, start, strings.Join(names[:], separator)}
}

// Names returns what the row is grouped by.
func (k Key) Names() (names Names) {
	rest := k.names
	for i := range names {
		names[i], rest, _ = strings.Cut(rest, separator)
	}
	return names
}

func appendNames(b []byte, e *ledger.Entry) []byte {
	for _, name := range [...]string{e.Account, e.Key, e.User, e.Model, e.Endpoint} {
		b = append(append(b, name...), separator...)
	}
	if len(e.Labels) == 0 {
		return b
	}
	labels, _ := json.Marshal(e.Labels) // strings cannot fail
	return append(b, labels...)
}

// Row is one bucket.
type Row struct {
	Key
	Totals

	// parent is the row of the next grain.
	parent *Row
	// used is set once an entry has met the row.
	used, changed bool
}

// Totals are absolute, and include every entry up to Position.
type Totals struct {
	Position wire.Position
	// Updated is the latest arrival among its entries, in Unix nanoseconds.
	Updated int64

	Requests, InputTokens, CacheReadTokens, CacheWriteTokens, OutputTokens int64

	Cost  fixed.Dec
	Other map[string]fixed.Dec
	// Denied counts refused checks. Unpriced and Estimated count entries.
	Denied, Unpriced, Estimated int64
}

// add adds an entry to the totals, or with a sign of -1 takes it out.
func (r *Totals) add(e *ledger.Entry, sign int64) {
	u := &e.Usage
	sum(&r.Requests, sign*u.Requests)
	sum(&r.InputTokens, sign*u.InputTokens)
	sum(&r.CacheReadTokens, sign*u.CacheReadTokens)
	sum(&r.CacheWriteTokens, sign*u.CacheWriteTokens)
	sum(&r.OutputTokens, sign*u.OutputTokens)
	sum(&r.Denied, sign*e.Denied)
	r.Unpriced += sign * int64(e.Unpriced)
	if e.Estimated && e.Kind.Voids() {
		r.Estimated -= sign
	} else if e.Estimated {
		r.Estimated += sign
	}
	r.Cost = r.Cost.Add(signed(e.Cost, sign))
	if len(u.Other) == 0 {
		return
	}
	if r.Other == nil {
		r.Other = map[string]fixed.Dec{}
	}
	for meter, amount := range u.Other {
		// Cloned, or the row would keep the whole record in memory.
		if total := r.Other[meter].Add(signed(fixed.Dec(amount), sign)); total.IsZero() {
			delete(r.Other, meter)
		} else {
			r.Other[strings.Clone(meter)] = total
		}
	}
}

// sum stops at the largest Int64, where wrapping would turn a total negative.
func sum(total *int64, n int64) {
	if *total += n; *total < 0 && n > 0 {
		*total = math.MaxInt64
	}
}

func signed(d fixed.Dec, sign int64) fixed.Dec {
	if sign < 0 {
		return d.Neg()
	}
	return d
}
