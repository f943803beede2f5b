package price

import (
	"cmp"
	"math/big"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/internal/util/meters"
	"github.com/tallygate/tallygate/schema"
)

// MaxCost is the most that one event can cost. It leaves room to sum millions of
// such events in a Dec.
var MaxCost = fixed.Int(1e18)

// wholeMeters are the meters that have a field in a Usage.
var wholeMeters = [...]string{"requests", "input_tokens", "cache_read_tokens", "cache_write_tokens", "output_tokens"}

// card is the rates that apply to one call.
type card struct {
	above int64
	per   uint64
	rates Rates
	// units has the rate of each of wholeMeters in 1e-12 dollars, unless wide says
	// that one of them needs more than 64 bits.
	units [len(wholeMeters)]uint64
	rated [len(wholeMeters)]bool
	wide  bool
	// borrowed has the token meters for which a service tier has only the standard rate.
	borrowed []string
}

func newCard(rates Rates, per uint64, above int64) card {
	c := card{above: above, per: per, rates: rates}
	for i, meter := range wholeMeters {
		rate, ok := rates[meter]
		hi, lo := rate.Bits()
		c.units[i], c.rated[i], c.wide = lo, ok || meter == "requests", c.wide || hi != 0
	}
	return c
}

// unlisted is the rates of a model that has no price.
var unlisted = span{standard: cards{newCard(nil, 1, 0)}}

// Cost returns what usage of a model costs at a time, times factor, rounded once,
// half to even. Requests with no rate are free. If any other meter in use has no
// rate, or the cost is cut to MaxCost, priced is false and cost covers the rest.
// A service tier with no rates is charged as the standard one, and is not priced either.
func (l *List) Cost(model string, at time.Time, u *schema.Usage, factor fixed.Dec) (cost fixed.Dec, priced bool) {
	c, tier, priced := cmp.Or(l.find(model, at), &unlisted).card(u)
	amounts := [...]int64{u.Requests, u.InputTokens, u.CacheReadTokens, u.CacheWriteTokens, u.OutputTokens}
	narrow := !c.wide
	if len(u.Other) > 0 {
		for meter, q := range u.Other {
			_, rated := c.rates[meter]
			whole, isPart := meters.PartOf(meter)
			switch {
			case q == schema.Quantity{}:
			case meter == meters.DoubtfulRequests:
				priced = false
			case rated:
				narrow, priced = false, priced && !slices.Contains(c.borrowed, meter)
				if isPart {
					tokens, _ := fixed.Dec(q).Split()
					amounts[1+whole] -= tokens
				}
			case !isPart && meter != tier && !l.isFree(meter):
				priced = false
			}
		}
	}
	for i, amount := range amounts {
		priced = priced && (amount == 0 || c.rated[i] && !slices.Contains(c.borrowed, wholeMeters[i]))
	}
	priced = priced && !c.lacksSearchFee(model, u)
	if narrow {
		cost, narrow = c.narrowCost(&amounts, factor)
	}
	if !narrow {
		cost = c.wideCost(&amounts, u.Other, factor)
	}
	switch {
	case MaxCost.Less(cost):
		return MaxCost, false
	case cost.Less(MaxCost.Neg()):
		return MaxCost.Neg(), false
	}
	return cost, priced
}

// SameEntry reports whether one entry prices both names at a time.
func (l *List) SameEntry(a, b string, at time.Time) bool {
	found := l.find(a, at)
	return found != nil && found == l.find(b, at)
}

// RequestsCost returns what some requests cost at the rates that apply to a call's usage.
func (l *List) RequestsCost(model string, at time.Time, call *schema.Usage, requests int64, factor fixed.Dec) fixed.Dec {
	c, _, _ := cmp.Or(l.find(model, at), &unlisted).card(call)
	amounts := [len(wholeMeters)]int64{requests}
	if cost, narrow := c.narrowCost(&amounts, factor); narrow && !c.wide {
		return fixed.Min(cost, MaxCost)
	}
	return fixed.Min(c.wideCost(&amounts, nil, factor), MaxCost)
}

func (l *List) isFree(meter string) bool {
	return meter == meters.Summed || meter == meters.FailedCalls || slices.Contains(l.free, meter)
}

// card returns the rates for some usage, and the marker of the service tier that they
// belong to. Sure is false if the usage adds up calls that cannot all have had these rates.
func (s *span) card(u *schema.Usage) (c *card, tier string, sure bool) {
	schedule, summed := s.standard, u.Requests > 1
	if len(u.Other) > 0 {
		summed = summed || u.Other[meters.Summed] != schema.Quantity{}
		for marker, tierCards := range s.tiers {
			// Of two markers the first by name wins, so that a replay agrees. The other flags the event.
			if u.Other[marker] != (schema.Quantity{}) && (tier == "" || marker < tier) {
				schedule, tier = tierCards, marker
			}
		}
	}
	prompt := u.InputTokens + u.CacheReadTokens + u.CacheWriteTokens
	if !summed {
		return schedule.forPrompt(prompt), tier, true
	}
	c = &schedule[0]
	return c, tier, u.Requests <= 1 || schedule.forPrompt(prompt/u.Requests) == c
}

// narrowCost works in machine words, and reports false if they are too small.
func (c *card) narrowCost(amounts *[len(wholeMeters)]int64, factor fixed.Dec) (fixed.Dec, bool) {
	var sum fixed.Dec
	for i, amount := range amounts {
		if uint64(amount) >= 1<<56 {
			return sum, false
		}
		hi, lo := bits.Mul64(uint64(amount), c.units[i])
		sum = sum.Add(fixed.FromBits(int64(hi), lo))
	}
	num, den := uint64(1), c.per
	if factor != fixed.One {
		var factorHi int64
		var denHi uint64
		factorHi, num = factor.Bits()
		if denHi, den = bits.Mul64(c.per, fixed.Scale); factorHi != 0 || denHi != 0 {
			return sum, false
		}
	}
	cost, rest := sum.MulDivRem(num, den)
	if _, lo := cost.Bits(); rest > den-rest || rest == den-rest && lo&1 == 1 {
		cost = cost.Add(fixed.Epsilon)
	}
	return cost, true
}

func (c *card) wideCost(amounts *[len(wholeMeters)]int64, other map[string]schema.Quantity, factor fixed.Dec) fixed.Dec {
	var sum, term big.Int
	for i, amount := range amounts {
		if amount != 0 {
			sum.Add(&sum, term.Mul(fixed.Int(amount).Big(), c.rates[wholeMeters[i]].Big()))
		}
	}
	for meter, q := range other {
		amount := fixed.Dec(q)
		if meter == meters.Images {
			amount = c.plainImages(other)
		}
		sum.Add(&sum, term.Mul(amount.Big(), c.rates[meter].Big()))
	}
	negative := sum.Mul(&sum, factor.Big()).Sign() < 0
	// The quantity and the factor each bring a Scale of their own.
	den := fixed.Int(fixed.Scale).Big()
	den.Mul(den, term.SetUint64(c.per))
	units, rest := sum.QuoRem(sum.Abs(&sum), den, &term)
	if half := rest.Lsh(rest, 1).Cmp(den); half > 0 || half == 0 && units.Bit(0) == 1 {
		units.Add(units, big.NewInt(1))
	}
	cost, ok := fixed.FromBig(units)
	if !ok {
		cost = fixed.Huge
	}
	if negative {
		return cost.Neg()
	}
	return cost
}

// plainImages leaves out the images whose quality and size have a rate of their own. One with
// no rate costs as much as a plain image, and flags its event as any meter does.
func (c *card) plainImages(other map[string]schema.Quantity) fixed.Dec {
	plain := fixed.Dec(other[meters.Images])
	for meter, q := range other {
		if _, rated := c.rates[meter]; rated && strings.HasPrefix(meter, meters.ImageVariant) {
			plain = plain.Sub(fixed.Dec(q))
		}
	}
	return plain.AtLeastZero()
}
