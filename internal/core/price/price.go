// Package price finds the rates for a model at a time, and works out an exact cost.
package price

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/util/fixed"
)

// Rates is dollars by meter.
type Rates map[string]fixed.Dec

// Price is one model's rates over a span of time.
type Price struct {
	// From and Until bound the span, Until exclusive. Zero leaves that end open.
	From, Until time.Time
	// Per is the number of units that each rate is for, at least 1.
	Per uint64
	Terms
	// Hours have other terms for some of each day. The first that applies wins.
	Hours []Hours
}

// Terms are the rates of each service tier.
type Terms struct {
	// Schedule is that of the standard tier.
	Schedule
	ServiceTiers map[string]Schedule
}

// Schedule is the rates for each length of prompt.
type Schedule struct {
	Rates Rates
	// LongContext rises in Above.
	LongContext []Step
}

// Step replaces some rates for the whole of a call whose prompt, cached tokens
// included, is longer than Above. It keeps the others from the step below.
type Step struct {
	Above int64
	Rates Rates
}

// Hours is the terms from one time of the UTC day until another, which may be past midnight.
type Hours struct {
	From, Until time.Duration
	Terms
}

// Model is the prices that some names share. A name with a * is a pattern.
type Model struct {
	Names  []string
	Prices []Price
}

// List is a set of prices. It never changes once it is built.
type List struct {
	// written has the prices of each name and pattern, as they were given.
	written map[string][]Price
	// patterns has those of its names that are patterns, in the order given.
	patterns []string
	// names has the names as they are written, and loose has them for a second try.
	names, loose    index
	free            []string
	chargesRequests bool
	// rated has each meter that any price has a rate for.
	rated map[string]bool
}

// NewList builds a list from models with distinct names. Free names the meters,
// other than tokens, that are no less priced for having no rate.
func NewList(models []Model, free []string) *List {
	l := &List{free: free, rated: map[string]bool{}, written: map[string][]Price{}}
	listings := make([]*listing, len(models))
	for i, model := range models {
		for _, name := range model.Names {
			l.written[name] = model.Prices
			if strings.Contains(name, "*") {
				l.patterns = append(l.patterns, name)
			}
		}
		listings[i] = newListing(model)
		l.chargesRequests = l.chargesRequests || slices.ContainsFunc(listings[i].spans, span.chargesRequests)
		for _, s := range listings[i].spans {
			s.noteRated(l.rated)
		}
	}
	l.names, l.loose = newIndex(listings), newLooseIndex(listings)
	return l
}

// ChargesRequests reports whether any price has a rate for a request.
func (l *List) ChargesRequests() bool { return l.chargesRequests }

// HasRate reports whether any price has a rate for a meter.
func (l *List) HasRate(meter string) bool { return l.rated[meter] }

// Names returns, in order, the models that are listed by their whole names.
func (l *List) Names() []string { return slices.Sorted(maps.Keys(l.names.exact)) }

// IsEmpty reports whether the list has no price at all.
func (l *List) IsEmpty() bool { return len(l.names.exact)+len(l.names.patterns) == 0 }
