package price

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/util/meters"
)

// mostChanges bounds the sentences of Changes, since a public list has thousands of models.
const mostChanges = 50

// Changes says in sentences how l differs from the list that it replaces. Changes of a
// standard rate come first, and new models last.
func (l *List) Changes(previous *List) []string {
	names := slices.Concat(slices.Collect(maps.Keys(l.written)), slices.Collect(maps.Keys(previous.written)))
	slices.Sort(names)
	var changed, varied, added []string
	for _, name := range slices.Compact(names) {
		edges := edgesOf(slices.Concat(previous.written[name], l.written[name]))
		for i, from := range edges {
			model := fmt.Sprintf("model %q%s", name, during(edges, i))
			before, after := previous.find(name, from).entry(), l.find(name, from).entry()
			switch rates := rateChanges(before, after); {
			case before == nil && after == nil:
			case before == nil:
				added = append(added, model+" gets a price: "+rates)
			case after == nil:
				changed = append(changed, model+" loses its price, so it costs nothing, and any usage but its requests is flagged as unpriced")
			case rates != "":
				changed = append(changed, model+" changes price: "+rates)
			case !reflect.DeepEqual(variantsOf(before), variantsOf(after)):
				varied = append(varied, model+" changes its rates for long prompts, service tiers or hours of the day")
			}
		}
	}
	if !slices.Equal(l.tiedPatterns(previous), previous.tiedPatterns(l)) {
		changed = append(changed, "patterns that are equally specific change their order, so a model that matches several may change price")
	}
	sentences := slices.Concat(changed, varied, added)
	if more := len(sentences) - mostChanges; more > 0 {
		rest := fmt.Sprintf("%d more prices change or go, and %d more are new", more-min(more, len(added)), min(more, len(added)))
		sentences = append(sentences[:mostChanges], rest)
	}
	return sentences
}

// tiedPatterns returns the patterns that another list has too, in the order in which they are tried.
func (l *List) tiedPatterns(other *List) []string {
	shared := slices.DeleteFunc(slices.Clone(l.patterns), func(name string) bool { return other.written[name] == nil })
	slices.SortStableFunc(shared, func(a, b string) int { return cmp.Compare(lettersOf(b), lettersOf(a)) })
	return shared
}

// entry accepts a nil span.
func (s *span) entry() *Price {
	if s == nil {
		return nil
	}
	return s.price
}

// edgesOf returns the start of each stretch of time in which none of the prices starts or ends.
func edgesOf(prices []Price) []time.Time {
	edges := []time.Time{{}}
	for _, p := range prices {
		edges = append(edges, p.From, p.Until)
	}
	slices.SortFunc(edges, time.Time.Compare)
	return slices.CompactFunc(edges, time.Time.Equal)
}

// during describes the ith stretch, unless it is all of time.
func during(edges []time.Time, i int) (text string) {
	if i > 0 {
		text += " from " + edges[i].UTC().Format(time.RFC3339)
	}
	if i+1 < len(edges) {
		text += " until " + edges[i+1].UTC().Format(time.RFC3339)
	}
	return text
}

// variantsOf returns a price without its dates and standard rates.
func variantsOf(p *Price) Price {
	if len(p.LongContext)+len(p.ServiceTiers)+len(p.Hours) == 0 {
		return Price{}
	}
	return Price{Per: p.Per, Terms: Terms{Schedule{LongContext: p.LongContext}, p.ServiceTiers}, Hours: p.Hours}
}

// rateChanges lists the standard rates that differ. Either price may be nil.
func rateChanges(before, after *Price) string {
	was, is := standardRates(before), standardRates(after)
	all := maps.Clone(was)
	maps.Copy(all, is)
	var changes []string
	for _, meter := range slices.Sorted(maps.Keys(all)) {
		switch {
		case before == nil:
			changes = append(changes, meter+" "+is[meter])
		case was[meter] != is[meter]:
			changes = append(changes, fmt.Sprintf("%s %s (was %s)", meter, cmp.Or(is[meter], "unpriced"), cmp.Or(was[meter], "unpriced")))
		}
	}
	if before != nil && after != nil && was["requests"] != is["requests"] {
		changes = append(changes, "and a call that is under way then and fails, or changes model, is flagged as doubtful")
	}
	return strings.Join(changes, ", ")
}

// standardRates gives tokens by the million and all else by the unit, so that a wrong per stands out.
func standardRates(p *Price) map[string]string {
	rates := map[string]string{}
	for meter, rate := range cmp.Or(p, &Price{}).Rates {
		if meters.IsTokens(meter) {
			rates[meter] = fmt.Sprintf("$%s a million", rate.MulDiv(1_000_000, p.Per))
		} else {
			rates[meter] = fmt.Sprintf("$%s each", rate.MulDiv(1, p.Per))
		}
	}
	return rates
}
