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

// mostChanges bounds the models that Changes names, since a public list has thousands.
const mostChanges = 20

// Changes says in sentences how l differs from the list that it replaces at now.
func (l *List) Changes(previous *List, now time.Time) []string {
	names := slices.Concat(slices.Collect(maps.Keys(l.written)), slices.Collect(maps.Keys(previous.written)))
	slices.Sort(names)
	var changed, added []string
	for _, name := range slices.Compact(names) {
		before, after := previous.find(name, now), l.find(name, now)
		rates := rateChanges(before, after)
		switch {
		case before == nil && after != nil:
			added = append(added, fmt.Sprintf("model %q gets a price: %s", name, rates))
		case before != nil && after == nil:
			changed = append(changed, fmt.Sprintf("model %q loses its price, so its usage is flagged as unpriced and costs nothing", name))
		case rates != "":
			changed = append(changed, fmt.Sprintf("model %q changes price: %s", name, rates))
		case !reflect.DeepEqual(previous.written[name], l.written[name]):
			changed = append(changed, fmt.Sprintf("model %q keeps its present standard rates, but its entry has changed", name))
		}
	}
	sentences := append(changed, added...)
	if more := len(sentences) - mostChanges; more > 0 {
		sentences = append(sentences[:mostChanges], fmt.Sprintf("the prices of %d more models change, go or are new", more))
	}
	return sentences
}

// rateChanges lists the standard rates that differ. Either span may be nil.
func rateChanges(before, after *span) string {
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
	return strings.Join(changes, ", ")
}

// standardRates gives tokens by the million and all else by the unit, so that a wrong per stands out.
func standardRates(s *span) map[string]string {
	c, rates := cmp.Or(s, &unlisted).standard[0], map[string]string{}
	for meter, rate := range c.rates {
		if meters.IsTokens(meter) {
			rates[meter] = fmt.Sprintf("$%s a million", rate.MulDiv(1_000_000, c.per))
		} else {
			rates[meter] = fmt.Sprintf("$%s each", rate.MulDiv(1, c.per))
		}
	}
	return rates
}
