package proxy

import (
	"maps"
	"strings"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/core/inside"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// rates answers what the proxy must know of the policy's prices: under which name to
// bill a call, and in which meters.
type rates struct{ *enforcer.Enforcer }

// probe is enough of a meter that no rate rounds to nothing.
var probe = fixed.Int(1_000_000)

// of reports whether a model has a rate for a meter, and whether that is above zero.
func (r rates) of(model, meter string) (rated, charged bool) {
	var usage schema.Usage
	add(&usage, meter, probe)
	cost, priced := r.Price(model, usage)
	return priced, fixed.Dec(cost).Positive()
}

// own returns what a call costs as a model's, and whether the model has a price
// other than the one that all names share.
func (r rates) own(model string, usage schema.Usage) (fixed.Dec, bool) {
	usage.Requests = 1
	cost, priced := r.Price(model, usage)
	anyCost, anyPriced := r.Price("", usage)
	return fixed.Dec(cost), cost != anyCost || priced != anyPriced
}

// modelToBill prefers the model that served a call to the one that was asked for, which may
// be a deployment or a router. usageAs gives the call's usage, were it billed as a model.
func (r rates) modelToBill(asked, served string, usageAs func(model string) schema.Usage) string {
	if asked == "" || served == asked {
		return served
	}
	servedCost, servedHasPrice := r.own(served, usageAs(served))
	askedCost, askedHasPrice := r.own(asked, usageAs(asked))
	switch {
	case !servedHasPrice:
		return asked
	case !askedHasPrice || askedCost.Less(servedCost):
		return served
	case askedCost == servedCost || isSpelling(served, asked):
		return asked
	}
	return served
}

// isSpelling reports whether served is asked with a date added or a vendor taken off. The
// operator's price for the name that clients send then stands.
func isSpelling(served, asked string) bool {
	date, isLonger := strings.CutPrefix(served, asked[strings.LastIndexByte(asked, '/')+1:])
	return isLonger && strings.Trim(date, "-@0123456789") == ""
}

// usageOf puts work in the meters that a model is priced by. To give both units and
// tokens would bill the work twice, or flag the half that has no rate.
func (r rates) usageOf(model string, m *medium, w work) (schema.Usage, source) {
	tokens := w.tokens
	tokens.Other = maps.Clone(tokens.Other)
	if m.outputPart != "" && tokens.OutputTokens > 0 && tokens.Get(m.outputPart) == (schema.Quantity{}) {
		add(&tokens, m.outputPart, fixed.Int(tokens.OutputTokens))
	}
	for _, unit := range m.meters {
		var usage schema.Usage
		addUnits(&usage, unit, w)
		if cost, _ := r.Price(model, usage); fixed.Dec(cost).Positive() || r.charges(model, unit) {
			r.addExtras(&usage, model, m, w, tokens)
			return usage, w.unitsFrom
		}
	}

	unit := m.meters[0]
	cost, priced := r.Price(model, tokens)
	if w.tokensFrom != counted && !fixed.Dec(cost).Positive() {
		var usage schema.Usage
		addUnits(&usage, unit, w)
		return usage, w.unitsFrom // free, or flagged for want of a rate
	}
	if unitIsFree, _ := r.of(model, unit); !priced || unitIsFree || inside.Policy(r.Enforcer).Limits(unit) {
		addUnits(&tokens, unit, w)
	}
	return tokens, w.tokensFrom
}

func (r rates) charges(model, meter string) bool {
	_, charged := r.of(model, meter)
	return charged
}

func addUnits(usage *schema.Usage, unit string, w work) {
	add(usage, unit, w.units)
	if w.variant != "" {
		add(usage, w.variant, w.units)
	}
}

// addExtras adds what a model that is priced by units also has rates for, but for
// the tokens that are those units counted another way.
func (r rates) addExtras(usage *schema.Usage, model string, m *medium, w work, tokens schema.Usage) {
	if r.charges(model, "input_images") {
		add(usage, "input_images", fixed.Int(w.pictures))
	}
	if w.tokensFrom != counted {
		return
	}
	for name, amount := range tokens.All() {
		whole, _, _ := strings.Cut(name, ".")
		rated, charged := r.of(model, whole)
		isUnits := (whole == "output_tokens") == m.makesUnits
		if rated && (!charged || !isUnits) {
			add(usage, name, fixed.Dec(amount))
		}
	}
}

// add raises a meter. An amount of tokens must be whole.
func add(usage *schema.Usage, meter string, amount fixed.Dec) {
	if !amount.IsZero() {
		_ = usage.Set(meter, schema.Quantity(fixed.Dec(usage.Get(meter)).Add(amount)))
	}
}

func hasTokens(u schema.Usage) bool {
	return u.InputTokens|u.CacheReadTokens|u.CacheWriteTokens|u.OutputTokens != 0
}
