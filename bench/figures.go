package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
)

// sample has one value for each round, or each call.
type sample []float64

func (s *sample) add(value float64) { *s = append(*s, value) }

func (s sample) quantile(q float64) float64 {
	expect(len(s) > 0, "nothing was measured")
	return slices.Sorted(slices.Values(s))[max(int(math.Ceil(q*float64(len(s))))-1, 0)]
}

func (s sample) median() float64 { return s.quantile(0.5) }

// show prints the median and, if there were several rounds, the least and the most.
func show(label, unit string, values ...float64) {
	s, spread := sample(values), ""
	if len(s) > 1 {
		spread = fmt.Sprintf(" (%s to %s in %d rounds)", number(slices.Min(s)), number(slices.Max(s)), len(s))
	}
	fmt.Printf("%-64s %9s %s%s\n", label, number(s.median()), unit, spread)
}

func ratio(name string, over, under sample) {
	fmt.Printf("ratio %s %s\n", name, number(over.median()/under.median()))
}

// number keeps at least three digits, and uses no exponent.
func number(x float64) string {
	decimals := 0
	for limit := 100.0; x != 0 && math.Abs(x) < limit && decimals < 4; limit /= 10 {
		decimals++
	}
	return strconv.FormatFloat(x, 'f', decimals, 64)
}

func percent[T int | int64](part, whole T) float64 { return 100 * float64(part) / float64(whole) }
