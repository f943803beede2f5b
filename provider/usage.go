// Package provider reads token usage as LLM providers report it, into
// Tallygate's four disjoint token meters.
//
// [ParseUsage] takes a usage object. A [Meter] takes the bytes of a whole reply
// or of a stream.
package provider

import (
	"errors"
	"fmt"

	"github.com/tallygate/tallygate/schema"
)

// API names a format of replies. Vendors that imitate a format use its name.
type API string

// The formats that this package reads.
const (
	OpenAIChat      API = "openai-chat"
	OpenAIResponses API = "openai-responses"
	Anthropic       API = "anthropic"
	Gemini          API = "gemini"
)

var errNoCounts = errors.New("usage has none of this API's token counts")

// ParseUsage splits a provider's usage object (Gemini's usageMetadata) into the
// token meters, so that each token is in exactly one. It sets no other meter,
// and leaves Requests zero.
//
// A count that is negative or not whole is an error, as are counts that
// contradict each other and an object with no counts at all.
func ParseUsage(api API, usageJSON []byte) (schema.Usage, error) {
	switch api {
	case OpenAIChat, OpenAIResponses, Anthropic, Gemini:
	default:
		return schema.Usage{}, fmt.Errorf("api %.40q is not one of %s, %s, %s or %s", api, OpenAIChat, OpenAIResponses, Anthropic, Gemini)
	}
	r, err := readReport(usageJSON)
	if err != nil {
		return schema.Usage{}, err
	}
	u, err := r.split(api)
	if err != nil {
		return schema.Usage{}, err
	}
	return u, nil
}

// split returns its best reading even with an error, since a Meter must bill a
// reply that has already been served.
func (r *report) split(api API) (schema.Usage, error) {
	switch api {
	case Anthropic:
		return r.splitAnthropic()
	case Gemini:
		return r.splitGemini()
	default:
		return r.splitOpenAI()
	}
}

// splitAnthropic reads counts that are disjoint already. The top level leaves out
// sub-calls such as compaction and advisors, while iterations lists every call.
func (r *report) splitAnthropic() (schema.Usage, error) {
	if !r.has(input, output) {
		return schema.Usage{}, errNoCounts
	}
	return schema.Usage{
		InputTokens:      max(r.n[input], r.calls.InputTokens),
		CacheReadTokens:  max(r.n[cacheReadApart], r.calls.CacheReadTokens),
		CacheWriteTokens: max(r.writtenApart(), r.calls.CacheWriteTokens),
		OutputTokens:     max(r.n[output], r.calls.OutputTokens),
	}, nil
}

func (r *report) writtenApart() int64 {
	return max(r.n[cacheWriteApart], r.n[cacheWrite5m]+r.n[cacheWrite1h])
}

// splitOpenAI serves both of OpenAI's formats, which differ only in their names.
func (r *report) splitOpenAI() (schema.Usage, error) {
	if !r.has(prompt, input, completion, output, total) {
		return schema.Usage{}, errNoCounts
	}
	in, out := max(r.n[prompt], r.n[input]), max(r.n[completion], r.n[output])
	read, written := max(r.n[cacheRead], r.n[cacheReadApart]), max(r.n[cacheWrite], r.writtenApart())

	// The cache is part of the prompt, except at gateways that pass Anthropic's
	// counts on under OpenAI's names.
	var err error
	anthropicNames := r.has(cacheReadApart, cacheWriteApart)
	switch {
	case r.n[total] == in+read+written+out && (r.n[reasoning] != read+written || read+written > in):
	case anthropicNames && !r.has(prompt, total, cacheRead):
	case read+written <= in:
		in -= read + written
	case anthropicNames && r.n[cacheRead] > 0 && read <= in:
		in -= read
	case anthropicNames:
	default:
		err = fmt.Errorf("usage has %d cached tokens in a prompt of %d", read+written, in)
		in = 0
	}

	// What the total has beyond its parts is reasoning that the vendor left out of
	// the completion, unless no prompt is given, as with some embeddings.
	rest := max(r.n[total]-in-read-written-out, 0)
	switch {
	case !r.has(prompt, input):
		in += rest
	case rest == 0 && r.n[reasoning] > out && (!r.has(total) || r.has(citations)):
		out += r.n[reasoning]
	default:
		out += rest
	}
	return schema.Usage{InputTokens: in + r.n[citations], CacheReadTokens: read, CacheWriteTokens: written, OutputTokens: out}, err
}

// splitGemini reads counts in which the prompt includes the cache, while thoughts
// and the results of tools stand apart. Gemini omits a count that is zero.
func (r *report) splitGemini() (u schema.Usage, err error) {
	if !r.has(geminiPrompt, geminiOutput, geminiThoughts, geminiTotal) {
		return u, errNoCounts
	}
	in, out := r.n[geminiPrompt]+r.n[geminiTools], r.n[geminiOutput]
	// Some versions count thoughts among the candidates, and the total shows it.
	if r.n[geminiTotal] != in+out || r.n[geminiThoughts] > out {
		out += r.n[geminiThoughts]
	}
	rest := max(r.n[geminiTotal]-in-out, 0)
	if r.has(geminiPrompt) {
		out += rest
	} else {
		in += rest
	}
	read := r.n[geminiCached]
	if read > in {
		err = fmt.Errorf("usage has %d cached tokens in a prompt of %d", read, in)
	}
	return schema.Usage{InputTokens: max(in-read, 0), CacheReadTokens: read, OutputTokens: out}, err
}
