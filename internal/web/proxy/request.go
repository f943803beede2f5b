package proxy

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"mime"
	"net/http"
	"slices"
	"strings"

	"github.com/go-faster/jx"

	"github.com/tallygate/tallygate/internal/core/wire"
)

// maxCount bounds each number that a client gives, so that their product fits.
const maxCount = 1_000_000_000

// request is what the proxy needs to know before it forwards a call.
type request struct {
	route
	// body is what to send on, uncompressed, and fields is what it says.
	body        []byte
	fields      object
	model, user string
	// pictures and sound are the files of a form, and expected is the work of a media call.
	pictures int64
	sound    []byte
	expected work
	// tier and modalities are the service tier and the kinds of output that the client asks for.
	tier       string
	modalities []string
	// edits is set for a route that changes a stored reply.
	edits bool
	// doubtful is set if the upstream may read the body otherwise than the proxy does.
	doubtful bool
	// inputTokens is an estimate, and maxTokens is zero if the client set none.
	inputTokens, maxTokens, choices int64
	// hideUsage is set if the proxy asked for a usage chunk and the client did not.
	hideUsage bool
}

var errUpgrade = errors.New("this proxy cannot meter a WebSocket, and so does not pass one on")

// statusOf returns the status for an error of readRequest or of choose.
func statusOf(err error) int {
	if refusal, ok := errors.AsType[*closedError](err); ok {
		return refusal.status
	}
	switch {
	case errors.As(err, new(*http.MaxBytesError)):
		return http.StatusRequestEntityTooLarge
	case errors.Is(err, errEncoding):
		return http.StatusUnsupportedMediaType
	case errors.Is(err, errUpgrade):
		return http.StatusNotImplemented
	}
	return http.StatusBadRequest
}

// readRequest refuses what the upstream might read otherwise than the proxy does,
// since a client could then be served one model and billed for another.
func readRequest(w http.ResponseWriter, r *http.Request, route route, o *Options) (request, error) {
	q := request{route: route, choices: 1}
	if strings.EqualFold(r.Header.Get("Upgrade"), "websocket") {
		return q, errUpgrade
	}
	if segments := strings.Split(r.URL.Path, "/"); slices.Contains(segments, "..") || slices.Contains(segments, ".") {
		return q, errors.New("the path has a . or .. segment")
	}
	plain, err := decode(http.MaxBytesReader(w, r.Body, o.MaxBody), r.Header)
	if err != nil {
		return q, err
	}
	defer plain.Close()
	// A client's word on the length is good for only so much memory.
	body := bytes.NewBuffer(make([]byte, 0, min(max(r.ContentLength, 0), 1<<20)+bytes.MinRead))
	if _, err := body.ReadFrom(http.MaxBytesReader(w, plain, o.MaxBody)); err != nil {
		return q, fmt.Errorf("reading a body of at most %d bytes: %w", o.MaxBody, err)
	}
	q.body = body.Bytes()
	if r.Method != http.MethodPost && q.kind == free {
		return q, nil
	}
	q.model = modelOf(r.URL.Path)
	if err := q.readBody(r.Header.Get("Content-Type")); err != nil {
		return q, err
	}
	return q, q.readFields(o.AskUsage)
}

// decisive are the fields that bear on the bill or the limits.
var decisive = []string{"model", "stream", "stream_options", "background", "user", "n", "max_tokens", "max_completion_tokens", "max_output_tokens"}

func (q *request) readBody(contentType string) error {
	mediaType, params, _ := mime.ParseMediaType(contentType) // a bad type is as good as none
	fields, isObject := parseObject(q.body)
	switch {
	case len(q.body) == 0:
	case isObject:
		q.fields = fields
		return q.fields.checkOnce(decisive)
	case q.strict:
		return errors.New("the body is not a JSON object")
	case mediaType == "multipart/form-data":
		return q.readForm(params["boundary"])
	default:
		q.doubtful = true
	}
	return nil
}

func (q *request) readFields(askUsage bool) error {
	body := q.fields
	q.model = cmp.Or(q.model, text(body.get("model", "agent")))
	q.user = wire.CleanName(cmp.Or(text(body.get("user", "safety_identifier")), text(readObject(body.get("metadata")).get("user_id"))))
	if q.kind == edit {
		q.kind, q.edits = free, true
		if q.model != "" || estimateInput(body) > 0 {
			q.kind = unknown
		}
	}
	if q.kind == free || q.kind == unknown {
		return nil
	}
	q.inputTokens, q.choices = estimateInput(body), max(1, count(body.get("n", "num_generations")))
	if q.kind == media {
		q.doubtful = q.doubtful || body.checkOnce(q.medium.decisive) != nil
		q.expected = q.medium.expect(q)
		return nil
	}
	if isSet(body.get("background")) {
		return errors.New("background: this proxy cannot meter a call that outlives its reply, so leave it out, and stream a long call instead")
	}
	// Gemini, Bedrock and Ollama each keep their settings in an object.
	settings := readObject(body.get("generationConfig", "generation_config", "inferenceConfig", "options"))
	q.choices = max(q.choices, count(settings.get("candidateCount", "candidate_count")))
	q.maxTokens = max(
		count(body.get("max_completion_tokens", "max_output_tokens", "max_tokens")),
		count(settings.get("maxOutputTokens", "max_output_tokens", "maxTokens", "num_predict")),
	)
	q.tier = cmp.Or(text(body.get("service_tier", "serviceTier")), text(readObject(body.get("serviceTier")).get("type")))
	for _, modality := range append(readArray(body.get("modalities")), readArray(settings.get("responseModalities", "response_modalities"))...) {
		q.modalities = append(q.modalities, text(modality))
	}
	if askUsage && q.takesStreamOptions && isSet(body.get("stream")) {
		options := readObject(body.get("stream_options"))
		q.hideUsage = !isSet(options.get("include_usage"))
		q.body = body.with("stream_options", options.with("include_usage", jx.Raw("true")))
	}
	return nil
}
