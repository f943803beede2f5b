package api_test

import (
	"bytes"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/getkin/kin-openapi/routers/legacy"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/tallygate/tallygate/internal/books"
	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testenv/stack"
	"github.com/tallygate/tallygate/internal/web/api"
	"github.com/tallygate/tallygate/schema"
)

func init() {
	for _, media := range []string{"application/cloudevents+json", "application/cloudevents-batch+json"} {
		openapi3filter.RegisterBodyDecoder(media, openapi3filter.JSONBodyDecoder)
	}
	openapi3filter.RegisterBodyDecoder("application/x-ndjson", openapi3filter.PlainBodyDecoder)
}

func loadDocument(t *testing.T) *openapi3.T {
	doc, err := openapi3.NewLoader().LoadFromFile("openapi.yaml")
	if err == nil {
		err = doc.Validate(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}
	return doc
}

func servedRoutes() []string {
	return slices.Sorted(slices.Values(api.New(api.Config{Books: &books.Books{}, Metrics: prometheus.NewRegistry()}).Routes))
}

func TestOpenAPIHasEveryRouteAndField(t *testing.T) {
	doc := loadDocument(t)
	var routes []string
	for path, item := range doc.Paths.Map() {
		for method := range item.Operations() {
			routes = append(routes, method+" "+path)
		}
	}
	if slices.Sort(routes); !slices.Equal(routes, servedRoutes()) {
		t.Errorf("openapi.yaml has\n%q\nand the server\n%q", routes, servedRoutes())
	}
	// Real answers leave out the fields that are empty.
	for name, typ := range map[string]reflect.Type{
		"Event": reflect.TypeFor[schema.Event](), "Check": reflect.TypeFor[wire.CheckJSON](), "Verdict": reflect.TypeFor[schema.Verdict](),
		"Command": reflect.TypeFor[schema.Command](), "Account": reflect.TypeFor[schema.Account](), "LimitUse": reflect.TypeFor[schema.LimitUse](),
		"UsageRow": reflect.TypeFor[report.Totals](), "Decision": reflect.TypeFor[report.Decision](),
		"Statement": reflect.TypeFor[report.Statement](), "StatementLine": reflect.TypeFor[report.Line](), "Key": reflect.TypeFor[api.NewKey](),
	} {
		for _, field := range reflect.VisibleFields(typ) {
			if tag, _, _ := strings.Cut(field.Tag.Get("json"), ","); tag != "" && tag != "-" && doc.Components.Schemas[name].Value.Properties[tag] == nil {
				t.Errorf("the schema %s lacks %s", name, tag)
			}
		}
	}
}

// closeSchema bars the fields that a schema does not name. The document itself
// allows them, so that a client made from it survives a later release.
func closeSchema(ref *openapi3.SchemaRef) {
	if ref == nil {
		return
	}
	s := ref.Value
	if len(s.Properties) > 0 && s.AdditionalProperties == (openapi3.AdditionalProperties{}) {
		s.AdditionalProperties.Has = new(false)
	}
	for _, inner := range slices.Concat(slices.Collect(maps.Values(s.Properties)), s.OneOf, []*openapi3.SchemaRef{s.Items}) {
		closeSchema(inner)
	}
}

// conformance sends requests, and checks them and their answers against the document.
type conformance struct {
	*testing.T
	url    string
	router routers.Router
	tried  map[string]bool
}

func (c *conformance) try(status int, route, body string, headers ...string) []byte {
	c.Helper()
	method, path, _ := strings.Cut(route, " ")
	request, _ := http.NewRequestWithContext(c.Context(), method, c.url+path, strings.NewReader(body))
	headers = append([]string{"Authorization", "Bearer " + stack.Token, "X-Tallygate-Token", stack.Token, "Content-Type", "application/json"}, headers...)
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	found, params, err := c.router.FindRoute(request)
	if err != nil {
		c.Fatalf("%s: %v", route, err)
	}
	c.tried[method+" "+found.Path] = true
	options := &openapi3filter.Options{AuthenticationFunc: openapi3filter.NoopAuthenticationFunc, IncludeResponseStatus: true, SkipSettingDefaults: true}
	input := &openapi3filter.RequestValidationInput{Request: request, PathParams: params, Route: found, Options: options}
	if err := openapi3filter.ValidateRequest(c.Context(), input); err != nil {
		c.Errorf("%s: %v", route, err)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		c.Fatal(err)
	}
	defer response.Body.Close()
	var answer []byte
	media := response.Header.Get("Content-Type")
	if options.ExcludeResponseBody = media == "text/event-stream"; !options.ExcludeResponseBody {
		answer, _ = io.ReadAll(response.Body)
	}
	if response.StatusCode != status {
		c.Fatalf("%s: %d %s, want %d", route, response.StatusCode, answer, status)
	}
	if status < 300 && found.Operation.Responses.Status(status) == nil {
		c.Errorf("%s: the status %d is not documented", route, status)
	}
	if err := openapi3filter.ValidateResponse(c.Context(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: input, Status: status, Header: response.Header, Body: io.NopCloser(bytes.NewReader(answer)), Options: options,
	}); err != nil {
		c.Errorf("%s: %v", route, err)
	}
	if wrapped := response.Header.Get("X-Tallygate-Refusal"); wrapped != "" {
		return []byte(wrapped)
	}
	return answer
}

func TestOpenAPIDescribesRealTraffic(t *testing.T) {
	doc := loadDocument(t)
	for _, item := range doc.Paths.Map() {
		for _, operation := range item.Operations() {
			for _, response := range operation.Responses.Map() {
				for _, content := range response.Value.Content {
					closeSchema(content.Schema)
				}
			}
			if operation.RequestBody != nil {
				for _, content := range operation.RequestBody.Value.Content {
					closeSchema(content.Schema)
				}
			}
		}
	}
	router, err := legacy.NewRouter(doc)
	keys := filepath.Join(t.TempDir(), "keys.csv")
	if err != nil || os.WriteFile(keys, []byte("key,account\nsk-0123456789abcdef0123,acme\n"), 0o600) != nil {
		t.Fatal(err)
	}
	c := &conformance{t, stack.Start(t, policy, "--keys", keys).URL, router, map[string]bool{}}

	for _, path := range []string{"/healthz", "/readyz", "/metrics"} {
		c.try(200, "GET "+path, "", "Authorization", "")
	}
	if file, _ := os.ReadFile("openapi.yaml"); !bytes.Equal(c.try(200, "GET /openapi.yaml", "", "Authorization", ""), file) {
		t.Error("the served document is not the file")
	}
	c.try(200, "PUT /v1/policy", policy, "Content-Type", "application/yaml")
	c.try(200, "POST /v1/policy/preview", policy, "Content-Type", "application/yaml")
	c.try(200, "GET /v1/imports/none", "")
	c.try(200, "POST /v1/imports/none/undo", "{}")
	c.try(200, "GET /v1/policy", "")

	var verdict schema.Verdict
	_ = json.Unmarshal(c.try(200, "POST /v1/check", `{"id": "c1", "account": "acme", "key": "k", "user": "u", "model": "demo", "endpoint": "chat", "actor": "agent",
		"ip": "192.0.2.1", "origin": "o", "requests": 1, "sizes": {"prompt_tokens": 9}, "estimate": {"output_tokens": 500}, "hold_ms": 9000, "labels": {"team": "a"}}`), &verdict)
	admission := `{"admission": "` + verdict.Admission + `"`
	c.try(202, "POST /v1/holds/renew", admission+`, "hold_ms": 5000}`)
	c.try(202, "POST /v1/holds/cancel", admission+`}`)
	c.try(202, "POST /v1/events", admission+`, "id": "e1", "time": "2026-01-31T23:59:59Z", "usage": {"input_tokens": 1200, "gpu_seconds": "1.5"}, "estimated": true}`)
	c.try(202, "POST /v1/events", `[{"account": "acme", "model": "demo", "provider_usage": {"api": "anthropic", "usage": {"input_tokens": 3, "output_tokens": 4}}}]`)
	c.try(202, "POST /v1/events", "{\"account\": \"a\"}\n{\"account\": \"b\"}\n", "Content-Type", "application/x-ndjson")
	c.try(400, "POST /v1/events", `[{"account": "acme", "usage": {"input_tokens": -1}}]`)
	cloud := `{"specversion": "1.0", "id": "1", "source": "s", "type": "chat", "subject": "acme", "data": {"input_tokens": "12"}}`
	c.try(204, "POST /api/v1/events", cloud, "Content-Type", "application/cloudevents+json")
	c.try(204, "POST /api/v1/events", "["+cloud+"]", "Content-Type", "application/cloudevents-batch+json")
	c.try(401, "POST /api/v1/events", cloud, "Authorization", "")

	c.try(200, "PUT /v1/accounts/acme/quotas/gpus/job", `{"count": 2}`)
	c.try(422, "PUT /v1/accounts/acme/quotas/gpus/other", "")
	c.try(200, "GET /v1/accounts/acme/quotas", "")
	c.try(200, "DELETE /v1/accounts/acme/quotas/gpus/job", "")
	c.try(200, "GET /v1/suspensions", "")
	c.try(200, "POST /v1/accounts/acme/commands", `{"id": "1", "type": "add_credits", "amount": "10", "note": "welcome"}`)
	c.try(200, "POST /v1/imports/none/preview?alike=true", `[{"id": "e1", "account": "acme"}, {"id": "e2", "account": "acme", "model": "demo"}]`)
	c.try(200, "POST /v1/accounts/late/commands", `{"type": "ban"}`)
	c.try(403, "POST /v1/accounts/late/commands", `{"type": "unban"}`, "Authorization", "Bearer "+stack.ReadToken)
	c.try(200, "GET /v1/accounts/never-seen", "")
	c.try(200, "POST /v1/check", `{"account": "late"}`)

	c.try(200, "POST /v1/accounts/acme/keys", `{"name": "prod", "labels": {"team": "a"}, "until": "2150-01-01T00:00:00Z"}`)
	c.try(200, "POST /v1/accounts/acme/keys/prod/rotate", `{"grace_ms": 60000}`)
	c.try(200, "GET /v1/accounts/acme/keys", "")
	c.try(200, "DELETE /v1/accounts/acme/keys/prod", "")
	c.try(200, "POST /v1/keys/identify", `{"key": "sk-0123456789abcdef0123"}`)
	c.try(200, "POST /v1/keys/identify", `{"key": "wrong"}`)
	c.try(200, "GET /v1/accounts/acme/labels", "")
	c.try(200, "GET /v1/accounts?limit=1", "")

	c.try(200, "GET /v1/forward-auth/key", "", "X-Forwarded-Uri", "/chat", "Authorization", "Bearer sk-0123456789abcdef0123")
	c.try(401, "GET /v1/forward-auth/key", "", "X-Forwarded-Uri", "/chat")
	c.try(200, "GET /v1/forward-auth/account", "", "X-Forwarded-Uri", "/chat", "X-Tallygate-Account", "acme", "X-Tallygate-Key", "k")
	wrapped := c.try(403, "GET /v1/forward-auth/account", "", "X-Forwarded-Uri", "/chat", "X-Tallygate-Account", "late", "X-Tallygate-Gateway", "nginx")
	c.try(403, "GET /v1/forward-auth/refusal", "", "X-Tallygate-Refusal", string(wrapped))

	c.try(200, "GET /v1/usage?window=day&timezone=Asia/Kolkata&group_by=account,label.team&denials=true&order=cost&from=2026-01-01&to=2069-01-01", "")
	c.try(200, "GET /v1/usage?group_by=account&limit=1&fresh=false", "")
	c.try(200, "GET /v1/usage?account=acme&key=k&user=u&model=demo&endpoint=chat&format=csv", "")
	c.try(400, "GET /v1/usage?cursor=junk", "")
	c.try(200, "GET /v1/accounts/acme/statement?month=2026-01&timezone=Europe/Paris", "")
	c.try(200, "GET /v1/accounts/acme/statement?month=2026-01&format=csv", "")
	c.try(200, "GET /v1/accounts/never-seen/statement?month=2026-01", "")
	c.try(200, "GET /v1/decisions?limit=1", "")
	c.try(200, "GET /v1/decisions?from=2026-01-01", "")

	if tried := slices.Sorted(maps.Keys(c.tried)); !slices.Equal(tried, servedRoutes()) {
		t.Errorf("this test tried\n%q\nand the server has\n%q", tried, servedRoutes())
	}
}
