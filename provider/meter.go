package provider

import (
	"bytes"
	"encoding/json"

	"github.com/tallygate/tallygate/schema"
)

// bytesPerToken is the usual rule of thumb for English text and for code.
const bytesPerToken = 4

// maxModel is the longest name that an event may carry.
const maxModel = 256

// Meter reads the usage of one reply from its bytes, which may be JSON or
// server-sent events, uncompressed and cut into writes anywhere. It keeps under
// 1 MB however long the reply is.
//
// The zero value is ready. A Meter is not safe for concurrent use.
type Meter struct {
	// API is the format of the reply. When it is empty, or the reply is in another
	// format, the Meter detects it.
	API API

	frames framer
	json   scanner

	model       string
	isAnthropic bool
	isAudio     bool // the current chunk's delta is sound, not text
	failed      bool
	finished    bool

	report   report
	reported bool
	opening  bool // the report is Anthropic's first, whose output is a placeholder
	inChunk  bool // the report is in the chunk that is being read
	alone    bool // the report's chunk had no text
	damaged  bool // the last usage object could not be read

	// Bytes of generated text: all, before this chunk, and covered by the report.
	text, textBefore, textReported int64
}

// Result is what a reply used.
type Result struct {
	// Model is the model that the reply names, if it names one.
	Model string
	// Usage has the token meters only.
	Usage schema.Usage
	// Estimated is set unless the provider gave its final count.
	Estimated bool
}

// Write reads more of the reply. It never fails, so it cannot break a copy that
// it is teed from.
func (m *Meter) Write(p []byte) (int, error) {
	m.frames.write(m, p)
	return len(p), nil
}

// Result returns the usage of the bytes written so far.
//
// Without a final count, as when a stream is cut off, it takes what was reported
// and adds a token of output for every four bytes of text since. inputEstimate
// stands in for input that was never reported; a reported zero stays zero. A
// reply that holds only an error uses nothing.
func (m *Meter) Result(inputEstimate int64) Result {
	result := Result{Model: m.model}
	if m.failed && !m.reported && m.text == 0 {
		return result
	}
	u, err := m.report.split(m.format(&m.report))
	unreported := m.text - m.textReported
	if m.inChunk {
		unreported = 0
	}
	hasOutput := m.report.has(completion, output, geminiOutput)
	final := m.reported && !m.opening && unreported == 0 && (m.finished || m.alone && hasOutput)
	switch {
	case final:
	case m.opening || u.OutputTokens == 0:
		u.OutputTokens = max(u.OutputTokens, tokensIn(m.text))
	default:
		u.OutputTokens += tokensIn(unreported)
	}
	hasInput := m.report.has(prompt, input, total, geminiPrompt, geminiTotal)
	if !hasInput {
		u.InputTokens = max(inputEstimate, 0)
	}
	result.Usage, result.Estimated = u, !final || !hasInput || m.damaged || err != nil
	return result
}

func tokensIn(textBytes int64) int64 { return (textBytes + bytesPerToken - 1) / bytesPerToken }

func (m *Meter) format(r *report) API {
	switch {
	case r.has(geminiPrompt, geminiOutput, geminiThoughts, geminiTotal):
		return Gemini
	case !r.has(input, output):
		return OpenAIChat
	case m.API == Anthropic, m.API == "" && (m.isAnthropic || !r.has(prompt, total, cacheRead, cacheWrite)):
		return Anthropic
	}
	return OpenAIResponses
}

// role is what a value means, going by its place in a reply.
type role uint8

const (
	ignored role = iota
	roleUsage
	roleOpeningUsage
	roleModel
	roleType
	roleFinish
	roleError
	roleText
	roleArguments // an object whose every byte was generated
)

// roles is keyed by the path of keys from the root, with arrays left out. Whole
// paths keep a "usage" inside a tool's arguments from being billed.
var roles = func() map[string]role {
	byPath := map[string]role{}
	for r, paths := range map[role][]string{
		roleUsage:        {"usage", "response.usage", "usageMetadata", "usage_metadata", "response.usageMetadata", "x_groq.usage", "choices.usage"},
		roleOpeningUsage: {"message.usage"},
		roleModel:        {"model", "response.model", "message.model", "modelVersion", "model_version", "response.modelVersion"},
		roleType:         {"type"},
		roleFinish:       {"choices.finish_reason", "candidates.finishReason", "response.candidates.finishReason", "promptFeedback.blockReason"},
		roleError:        {"error", "response.error"},
		roleArguments:    {"content.input", "candidates.content.parts.functionCall"},
		roleText: {
			"choices.text", "choices.delta.content", "choices.delta.content.text", "choices.delta.refusal",
			"choices.delta.reasoning", "choices.delta.reasoning_content",
			"choices.delta.tool_calls.function.arguments", "choices.delta.function_call.arguments",
			"choices.message.content", "choices.message.refusal", "choices.message.reasoning",
			"choices.message.reasoning_content", "choices.message.tool_calls.function.arguments",
			"delta", "output.content.text", "output.summary.text", "output.arguments",
			"delta.text", "delta.thinking", "delta.partial_json", "delta.content", "content.text", "content.thinking",
			"candidates.content.parts.text", "response.candidates.content.parts.text",
		},
	} {
		for _, path := range paths {
			byPath[path] = r
		}
	}
	return byPath
}()

func (m *Meter) addText(n int) {
	if !m.isAudio {
		m.text += int64(n)
	}
}

// value takes a string or object that the scanner kept, as JSON.
func (m *Meter) value(r role, raw []byte) {
	switch r {
	case roleUsage, roleOpeningUsage:
		m.usage(raw, r == roleOpeningUsage)
	case roleModel:
		var model string
		if len(raw) <= maxModel && json.Unmarshal(raw, &model) == nil && model != "" {
			m.model = model
		}
	case roleType:
		m.isAnthropic = m.isAnthropic || bytes.HasPrefix(raw, []byte(`"message`))
		m.isAudio = bytes.HasSuffix(raw, []byte(`audio.delta"`))
		m.failed = m.failed || string(raw) == `"error"`
	case roleFinish:
		m.finished = m.finished || string(raw) != `""`
	case roleError:
		m.failed = true
	}
}

func (m *Meter) usage(raw []byte, opening bool) {
	r, err := readReport(raw)
	if err != nil {
		m.damaged = true
		return
	}
	if r.given == [counts]bool{} {
		return
	}
	// Reports are cumulative and can fall, so the last one stands. Anthropic's may
	// give only the counts that changed.
	if m.format(&r) == Anthropic {
		for c, given := range m.report.given {
			if given && !r.given[c] {
				r.n[c], r.given[c] = m.report.n[c], true
			}
		}
	}
	m.report, m.reported, m.opening, m.inChunk, m.damaged = r, true, opening, true, false
	m.alone = m.text == m.textBefore
}

// endChunk follows each event of a stream, or each object of a JSON reply.
func (m *Meter) endChunk() {
	if m.inChunk {
		m.textReported, m.alone = m.text, m.text == m.textBefore
	}
	m.textBefore, m.inChunk, m.isAudio = m.text, false, false
}
