// Package fixed is the 128-bit decimal behind money, quantities and counters.
//
// General decimal libraries allocate on every operation, which a check cannot
// afford, and 64 bits at this scale end at 9.2 million.
package fixed

import (
	"cmp"
	"math"
	"math/big"
	"math/bits"
)

// Places is the number of decimal places that a Dec keeps.
const Places = 12

// Scale is the number of units in 1.
const Scale = 1_000_000_000_000

// Dec is a signed count of 1e-12, as in ClickHouse's Decimal(38,12). The zero
// value is 0, and == compares values.
type Dec struct {
	hi int64
	lo uint64
}

var (
	// Epsilon is the smallest positive Dec.
	Epsilon = Dec{lo: 1}
	// One is 1.
	One = Dec{lo: Scale}
	// Huge is about 2e25: above any real amount, yet safe to add to. Products
	// saturate at it.
	Huge = Dec{hi: 1 << 60}
)

// Int returns n as a Dec.
func Int(n int64) Dec {
	if n < 0 {
		hi, lo := bits.Mul64(uint64(-n), Scale)
		return Dec{int64(hi), lo}.Neg()
	}
	hi, lo := bits.Mul64(uint64(n), Scale)
	return Dec{int64(hi), lo}
}

// FromBits builds a Dec from the two's-complement halves of its unit count.
func FromBits(hi int64, lo uint64) Dec { return Dec{hi, lo} }

// Bits is the inverse of FromBits.
func (d Dec) Bits() (hi int64, lo uint64) { return d.hi, d.lo }

// Add returns d + e.
func (d Dec) Add(e Dec) Dec {
	lo, carry := bits.Add64(d.lo, e.lo, 0)
	return Dec{d.hi + e.hi + int64(carry), lo}
}

// Sub returns d - e.
func (d Dec) Sub(e Dec) Dec {
	lo, borrow := bits.Sub64(d.lo, e.lo, 0)
	return Dec{d.hi - e.hi - int64(borrow), lo}
}

// Neg returns -d.
func (d Dec) Neg() Dec { return Dec{}.Sub(d) }

// Less reports whether d < e.
func (d Dec) Less(e Dec) bool { return d.hi < e.hi || d.hi == e.hi && d.lo < e.lo }

// Cmp returns -1, 0 or 1 as d is below, equal to or above e.
func (d Dec) Cmp(e Dec) int { return cmp.Or(cmp.Compare(d.hi, e.hi), cmp.Compare(d.lo, e.lo)) }

// IsZero reports whether d is 0.
func (d Dec) IsZero() bool { return d == Dec{} }

// Negative reports whether d < 0.
func (d Dec) Negative() bool { return d.hi < 0 }

// Positive reports whether d > 0.
func (d Dec) Positive() bool { return d.hi >= 0 && d != Dec{} }

// AtLeastZero returns d, or 0 if d is negative.
func (d Dec) AtLeastZero() Dec {
	if d.hi < 0 {
		return Dec{}
	}
	return d
}

// Min returns the smaller of a and b.
func Min(a, b Dec) Dec {
	if b.Less(a) {
		return b
	}
	return a
}

// Max returns the larger of a and b.
func Max(a, b Dec) Dec {
	if a.Less(b) {
		return b
	}
	return a
}

// MulDivRem returns the quotient and remainder of d * num / den, for d >= 0.
// The product is kept at full width; the quotient saturates at Huge.
func (d Dec) MulDivRem(num, den uint64) (Dec, uint64) {
	carry, w0 := bits.Mul64(d.lo, num)
	if d.hi == 0 && carry < den {
		q, r := bits.Div64(carry, w0, den)
		return Dec{lo: q}, r
	}
	w2, w1 := bits.Mul64(uint64(d.hi), num)
	w1, c := bits.Add64(w1, carry, 0)
	if w2 += c; w2 >= den {
		return Huge, 0
	}
	hi, r := bits.Div64(w2, w1, den)
	lo, r := bits.Div64(r, w0, den)
	if hi >= uint64(Huge.hi) {
		return Huge, 0
	}
	return Dec{int64(hi), lo}, r
}

// MulDiv returns d * num / den rounded down, for d >= 0.
func (d Dec) MulDiv(num, den uint64) Dec {
	q, _ := d.MulDivRem(num, den)
	return q
}

// Mul returns d * e rounded down, for d, e >= 0.
func (d Dec) Mul(e Dec) Dec {
	if e.hi == 0 {
		return d.MulDiv(e.lo, Scale)
	}
	return d.Scaled(e, One)
}

// Scaled returns d * num / den rounded down, for d, num >= 0 and den > 0.
func (d Dec) Scaled(num, den Dec) Dec {
	if num.hi == 0 && den.hi == 0 {
		return d.MulDiv(num.lo, den.lo)
	}
	n := d.Big()
	q, ok := FromBig(n.Quo(n.Mul(n, num.Big()), den.Big()))
	if !ok {
		return Huge
	}
	return q
}

// Split returns the whole part of d, rounded toward zero and saturated, and
// whether d has no fraction.
func (d Dec) Split() (whole int64, exact bool) {
	if d.hi < 0 {
		whole, exact = d.Neg().Split()
		return -whole, exact
	}
	q, r := d.MulDivRem(1, Scale)
	return q.Units(), r == 0
}

// Units returns d >= 0 as a count of 1e-12, saturated at the largest int64.
func (d Dec) Units() int64 {
	if d.hi != 0 || d.lo > math.MaxInt64 {
		return math.MaxInt64
	}
	return int64(d.lo)
}

// Big returns d as a count of 1e-12.
func (d Dec) Big() *big.Int {
	if d.hi == 0 {
		return new(big.Int).SetUint64(d.lo)
	}
	n := big.NewInt(d.hi)
	return n.Add(n.Lsh(n, 64), new(big.Int).SetUint64(d.lo))
}

// FromBig is the inverse of Big. It reports false for a magnitude of Huge or more.
func FromBig(units *big.Int) (Dec, bool) {
	if units.BitLen() > 124 {
		return Dec{}, false
	}
	abs := new(big.Int).Abs(units)
	lo := new(big.Int).And(abs, new(big.Int).SetUint64(math.MaxUint64)).Uint64()
	d := Dec{abs.Rsh(abs, 64).Int64(), lo}
	if units.Sign() < 0 {
		d = d.Neg()
	}
	return d, true
}

// Share returns roughly what part of whole d is, without its sign. It is for judging sizes, and never makes an amount.
func (d Dec) Share(whole Dec) float64 {
	if d.Negative() {
		d = d.Neg()
	}
	size := func(d Dec) float64 { return float64(d.hi)*(1<<64) + float64(d.lo) }
	return size(d) / max(size(whole), 1)
}
