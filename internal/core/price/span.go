package price

import (
	"maps"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/util/meters"
)

// listing is a Model, ready for use.
type listing struct {
	Model
	// spans has the latest first.
	spans []span
}

// span is one set of Terms, and when it applies.
type span struct {
	from, until time.Time
	// hours is nil for all day.
	hours *Hours
	// price is the entry that the span is of.
	price    *Price
	standard cards
	// tiers is keyed by each service tier's marker.
	tiers map[string]cards
}

// cards rise in the length of prompt that they start above.
type cards []card

func newListing(model Model) *listing {
	l := &listing{Model: model}
	for _, p := range model.Prices {
		for i := range p.Hours {
			l.spans = append(l.spans, newSpan(p, p.Hours[i].Terms, &p.Hours[i]))
		}
		l.spans = append(l.spans, newSpan(p, p.Terms, nil))
	}
	slices.SortStableFunc(l.spans, func(a, b span) int { return b.from.Compare(a.from) })
	return l
}

func newSpan(p Price, terms Terms, hours *Hours) span {
	s := span{from: p.From, until: p.Until, hours: hours, price: &p, tiers: map[string]cards{}}
	for _, above := range terms.thresholds() {
		s.standard = append(s.standard, newCard(terms.ratesAbove(above), p.Per, above))
	}
	for name, tier := range terms.ServiceTiers {
		s.tiers[meters.TierPrefix+name] = tierCards(terms.Schedule, tier, p.Per)
	}
	return s
}

// tierCards lays a service tier's rates over the standard ones. Tiers change what tokens
// cost, so a token rate that shows through is a guess, and is noted as borrowed.
func tierCards(standard, tier Schedule, per uint64) cards {
	thresholds := append(standard.thresholds(), tier.thresholds()...)
	slices.Sort(thresholds)
	var list cards
	for _, above := range slices.Compact(thresholds) {
		rates, own := standard.ratesAbove(above), tier.ratesAbove(above)
		var borrowed []string
		for meter := range rates {
			// A tier's rate for short prompts says nothing of what a long one costs.
			if meters.IsTokens(meter) && tier.setAbove(meter, above) < standard.setAbove(meter, above) {
				borrowed = append(borrowed, meter)
				delete(own, meter)
			}
		}
		maps.Copy(rates, own)
		c := newCard(rates, per, above)
		c.borrowed = borrowed
		list = append(list, c)
	}
	return list
}

func (s Schedule) thresholds() []int64 {
	thresholds := []int64{0}
	for _, step := range s.LongContext {
		thresholds = append(thresholds, step.Above)
	}
	return thresholds
}

// ratesAbove returns the rates for a prompt just above a threshold.
func (s Schedule) ratesAbove(threshold int64) Rates {
	rates := Rates{}
	maps.Copy(rates, s.Rates)
	for _, step := range s.LongContext {
		if step.Above <= threshold {
			maps.Copy(rates, step.Rates)
		}
	}
	return rates
}

// setAbove returns the threshold at which a meter got the rate that ratesAbove gives it, or -1.
func (s Schedule) setAbove(meter string, threshold int64) int64 {
	for _, step := range slices.Backward(s.LongContext) {
		if _, rated := step.Rates[meter]; rated && step.Above <= threshold {
			return step.Above
		}
	}
	if _, rated := s.Rates[meter]; rated {
		return 0
	}
	return -1
}

func (s span) chargesRequests() bool {
	charges := func(c card) bool { return c.rates["requests"].Positive() }
	for _, tier := range s.tiers {
		if slices.ContainsFunc(tier, charges) {
			return true
		}
	}
	return slices.ContainsFunc(s.standard, charges)
}

// noteRated adds the meters that s has any rate for.
func (s span) noteRated(rated map[string]bool) {
	for _, schedule := range append(slices.Collect(maps.Values(s.tiers)), s.standard) {
		for _, c := range schedule {
			for meter := range c.rates {
				rated[meter] = true
			}
		}
	}
}

// inForce returns the span for a time, or nil. A nil listing has none.
func (l *listing) inForce(at time.Time) *span {
	if l == nil {
		return nil
	}
	for i := range l.spans {
		s := &l.spans[i]
		if (s.from.IsZero() || !at.Before(s.from)) && (s.until.IsZero() || at.Before(s.until)) && (s.hours == nil || s.hours.include(at)) {
			return s
		}
	}
	return nil
}

func (h *Hours) include(at time.Time) bool {
	clock := at.Sub(at.Truncate(24 * time.Hour))
	if h.From < h.Until {
		return h.From <= clock && clock < h.Until
	}
	return h.From <= clock || clock < h.Until
}

func (c cards) forPrompt(tokens int64) *card {
	i := len(c) - 1
	for i > 0 && tokens <= c[i].above {
		i--
	}
	return &c[i]
}
