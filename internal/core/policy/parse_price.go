package policy

import (
	"slices"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/core/price"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/internal/util/meters"
)

// The product of these bounds fits in a Dec.
const (
	maxRate = 1_000_000_000
	maxPer  = 1_000_000_000_000
)

// A single token that costs more than dearToken was probably meant to be a million.
var dearToken = fixed.MustParse("0.01")

// maxVariants bounds a price's long-context steps, its service tiers and its hours.
const maxVariants = 16

// The keys of a set of rates, of a price.Schedule and of price.Terms.
var (
	rateKeys     = []string{"rates", "unit_rates", "per_request"}
	scheduleKeys = slices.Concat(rateKeys, []string{"long_context"})
	termsKeys    = slices.Concat(scheduleKeys, []string{"service_tiers"})
	priceKeys    = slices.Concat([]string{"model", "aliases", "from", "until", "per"}, termsKeys, []string{"hours"})
)

func (p *parser) readModels(v value) []price.Model {
	type owner struct{ model, line int }
	type start struct {
		model int
		from  int64
	}
	var models []price.Model
	owners := map[string]owner{}
	starts := map[start]int{}
	for _, item := range v.flatList() {
		item.key = "price"
		o := item.object(priceKeys...)
		name, read := o.need("model").name(), p.readPrice(o)
		if name == "" {
			continue
		}
		own, known := owners[name]
		if !known {
			own = owner{len(models), item.line}
			owners[name], models = own, append(models, price.Model{Names: []string{name}})
		}
		model := &models[own.model]
		at := start{own.model, read.From.UnixMicro()}
		switch line, repeated := starts[at]; {
		case model.Names[0] != name:
			o.get("model").failf("%q is already an alias of %q, on line %d", name, model.Names[0], own.line)
		case repeated:
			o.get("model").failf("%q already has a price from the same time, on line %d; give one of them a from date", name, line)
		default:
			starts[at], model.Prices = item.line, append(model.Prices, read)
		}
		for _, field := range o.get("aliases").oneOrMore() {
			alias := field.name()
			if other, taken := owners[alias]; !taken {
				owners[alias], model.Names = owner{own.model, field.line}, append(model.Names, alias)
			} else if other.model != own.model {
				field.failf("%q already has a price, on line %d", alias, other.line)
			}
		}
	}
	return models
}

func (p *parser) readPrice(o object) price.Price {
	read := price.Price{From: o.get("from").instant(), Until: o.get("until").instant(), Per: uint64(o.get("per").integer(1, maxPer, 1))}
	if !read.Until.IsZero() && !read.From.Before(read.Until) {
		o.get("until").failf("must be after from")
	}
	read.Terms = p.readTerms(o, read.Per)
	for meter, rate := range read.Rates {
		isTokens := strings.HasSuffix(meter, "_tokens") || meters.IsTokens(meter)
		if !o.get("per").present() && isTokens && dearToken.Less(rate) {
			o.warnf("this price has no per, so its rates are for a single token; per: 1000000 is usual")
		}
	}
	for _, item := range few(o.get("hours"), o.get("hours").oneOrMore(), "spans") {
		p.newerPrices("prices by the hour")
		fields := item.object(append([]string{"from", "until"}, termsKeys...)...)
		hours := price.Hours{From: fields.need("from").clock(), Until: fields.need("until").clock(), Terms: p.readTerms(fields, read.Per)}
		if hours.From == hours.Until {
			fields.get("until").failf("must differ from from")
		}
		read.Hours = append(read.Hours, hours)
	}
	return read
}

// few returns the items of v, unless there are too many.
func few(v value, items []value, what string) []value {
	if len(items) > maxVariants {
		v.failf("has more than %d %s", maxVariants, what)
		return nil
	}
	return items
}

// clock reads a time of day.
func (v value) clock() time.Duration {
	text, ok := v.scalar()
	for _, layout := range []string{"15:04", time.TimeOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return t.Sub(t.Truncate(24 * time.Hour)).Truncate(time.Second)
		}
	}
	if ok {
		v.failf("%.40q is not a time of day in UTC, such as 16:30", text)
	}
	return 0
}

func (p *parser) readTerms(o object, per uint64) price.Terms {
	terms := price.Terms{Schedule: p.readSchedule(o, per)}
	for _, tier := range few(o.get("service_tiers"), o.get("service_tiers").members(), "tiers") {
		p.newerPrices("service tiers")
		if meters.Tier(tier.key) != meters.TierPrefix+tier.key {
			tier.failf("is not a tier that an event can name: use lower case, as in flex, priority or batch, and give the standard tier's rates in rates")
		}
		if terms.ServiceTiers == nil {
			terms.ServiceTiers = map[string]price.Schedule{}
		}
		fields := tier.object(append([]string{"factor"}, scheduleKeys...)...)
		switch factor := fields.get("factor"); {
		case !factor.present():
			terms.ServiceTiers[tier.key] = p.readSchedule(fields, per)
		case len(fields.fields) > 1:
			factor.failf("a tier has a factor or rates of its own, not both")
		default:
			terms.ServiceTiers[tier.key] = scaleTokens(terms.Schedule, factor)
		}
	}
	return terms
}

// scaleTokens returns the token rates of a schedule, times the factor in v.
func scaleTokens(standard price.Schedule, v value) price.Schedule {
	factor := v.ratio(1000, fixed.One)
	scale := func(rates price.Rates) price.Rates {
		scaled := price.Rates{}
		for meter, rate := range rates {
			if !meters.IsTokens(meter) {
				continue
			}
			product, rest := rate.MulDivRem(uint64(factor.Units()), fixed.Scale)
			if rest != 0 {
				v.failf("makes a rate of more than %d decimal places; use a larger per", fixed.Places)
			}
			scaled[meter] = product
		}
		return scaled
	}
	tier := price.Schedule{Rates: scale(standard.Rates)}
	if len(tier.Rates) == 0 {
		v.failf("applies to tokens, and this price has no rate for any; give the tier rates of its own")
	}
	for _, step := range standard.LongContext {
		tier.LongContext = append(tier.LongContext, price.Step{Above: step.Above, Rates: scale(step.Rates)})
	}
	return tier
}

func (p *parser) readSchedule(o object, per uint64) price.Schedule {
	s := price.Schedule{Rates: p.readRates(o, per)}
	for _, item := range few(o.get("long_context"), o.get("long_context").oneOrMore(), "tiers") {
		fields := item.object(append([]string{"above"}, rateKeys...)...)
		step := price.Step{Above: fields.need("above").integer(1, wire.MaxAmount, 0), Rates: p.readRates(fields, per)}
		if slices.ContainsFunc(s.LongContext, func(lower price.Step) bool { return lower.Above >= step.Above }) {
			fields.get("above").failf("must be higher than in the tier before")
		}
		s.LongContext = append(s.LongContext, step)
	}
	return s
}

// readRates returns all of o's rates, each as dollars for per units.
func (p *parser) readRates(o object, per uint64) price.Rates {
	rates := price.Rates{}
	before := o.doc.failures
	add := func(v value, meter string, units uint64) {
		v.checkIdentifier(meter)
		warnOfMisnamedTokens(v, meter)
		if _, repeated := rates[meter]; repeated {
			v.failf("%s has two rates", meter)
		} else if meter == "cost" {
			v.failf("is not a meter")
		}
		whole, _, _ := strings.Cut(meter, ".")
		if _, isPart := meters.PartOf(meter); isPart {
			p.newerPrices("rates for parts of a token meter")
		} else if whole != meter && meters.IsTokens(whole) {
			v.warnf("%s is not a part of %s that replies report, so only events that name it count; the parts are audio, image and video, "+
				"cache_write_tokens.1h, input_tokens.citation and output_tokens.reasoning", meter, whole)
		}
		rates[meter] = v.amount(maxRate).MulDiv(units, 1)
	}
	for _, v := range o.get("rates").members() {
		add(v, v.key, 1)
	}
	for _, v := range o.get("unit_rates").members() {
		add(v, v.key, per)
		if meters.IsTokens(v.key) && dearToken.Less(v.amount(maxRate)) {
			v.warnf("a rate in unit_rates is for a single token; put it in rates, with per: 1000000")
		}
	}
	if v := o.get("per_request"); v.present() {
		add(v, "requests", per)
	}
	switch {
	case len(rates) == 0 && before == o.doc.failures:
		o.failf("needs rates, unit_rates or per_request")
	case len(rates) > 256:
		o.failf("has more than 256 rates")
		return nil
	}
	return rates
}
