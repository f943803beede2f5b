// Package meters names the further meters that say how a call's tokens are priced.
package meters

import (
	"slices"
	"strings"
)

// Markers that need no rate.
const (
	// Summed marks an event that adds up several calls.
	Summed = "summed"
	// FailedCalls marks an event whose call was admitted and then failed.
	FailedCalls = "failed_calls"
)

// DoubtfulRequests counts requests that may have been charged wrongly. It flags its event, whatever its rate.
const DoubtfulRequests = "doubtful_requests"

// Unmetered counts calls whose cost is not known. It has no rate, so it flags its event.
const Unmetered = "unmetered_calls"

// Tokens are the four token meters.
var Tokens = [...]string{"input_tokens", "cache_read_tokens", "cache_write_tokens", "output_tokens"}

// PartOf returns the index in Tokens of the meter that name is a part of, such as
// input_tokens for input_tokens.audio. The parts are a closed set, since one with no rate
// is not flagged, and a misspelt one must be.
func PartOf(name string) (meter int, isPart bool) {
	whole, part, _ := strings.Cut(name, ".")
	switch part {
	case "audio", "image", "video":
		meter = slices.Index(Tokens[:], whole)
		return meter, meter >= 0
	case "1h":
		return 2, whole == "cache_write_tokens"
	case "citation":
		return 0, whole == "input_tokens"
	case "reasoning":
		return 3, whole == "output_tokens"
	}
	return 0, false
}

// IsTokens reports whether name is a token meter or a part of one.
func IsTokens(name string) bool {
	_, isPart := PartOf(name)
	return isPart || slices.Contains(Tokens[:], name)
}

// Images counts the images that a call made. ImageVariant starts the name of a part of it that
// has another quality or size than the usual, such as images.hd.1792x1024.
const (
	Images       = "images"
	ImageVariant = Images + "."
)

// ImageVariantOf returns the meter for a quality and a size, or "" if both are the usual ones.
func ImageVariantOf(quality, size string) string {
	words := slices.DeleteFunc([]string{strings.ToLower(quality), strings.ToLower(size)}, func(word string) bool {
		return word == "" || word == "auto" || word == "standard" || word == "1024x1024"
	})
	if len(words) == 0 {
		return ""
	}
	return Name(ImageVariant + strings.Join(words, "."))
}

// TierPrefix starts the marker of the service tier that served a call.
const TierPrefix = "tier."

// Tier returns the marker for a service tier as a provider spells it, or "" for the standard one.
func Tier(spelt string) string {
	name := strings.ToLower(strings.TrimSpace(spelt))
	for _, prefix := range []string{"service_tier_", "traffic_type_", "on_demand_"} {
		name = strings.TrimPrefix(name, prefix)
	}
	switch name {
	case "", "standard", "default", "auto", "on_demand", "unspecified", "global", "not_available":
		return ""
	}
	return Name(TierPrefix + name)
}

// Name makes a valid meter's name of text that a provider chose.
func Name(text string) string {
	name := strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '.' || r == '-' {
			return r
		}
		return '_'
	}, text)
	return name[:min(len(name), 64)]
}
