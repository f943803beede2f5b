package proxy_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tallygate/tallygate/internal/testenv/stack"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/web/api"
	"github.com/tallygate/tallygate/internal/web/client"
	"github.com/tallygate/tallygate/schema"
)

const providersPolicy = `
prices:
  - {model: chat, per: 1000000, rates: {input_tokens: "3", output_tokens: "15"}}
  - {model: chat-embed, per: 1000000, rates: {input_tokens: "1"}}
  - {model: chat-painter, unit_rates: {images: "0.04"}}
  - {model: chat-voice, unit_rates: {input_characters: "0.001"}}
  - {model: chat-ears, unit_rates: {input_seconds: "0.001"}}
  - {model: chat-rank, unit_rates: {queries: "0.002"}}
  - {model: local, per: 1000000, rates: {input_tokens: "0", output_tokens: "0"}}
  - {model: elsewhere, per_request: "1"}
plans:
  only:
    limits:
      - {name: team, scope: label.team, meter: cost, kind: calendar, window: year, max: "1"}
      - {name: calls, scope: key, kind: calendar, window: year, max: 1000}
`

const providersFile = `providers:
  - {name: closed, url: "URL/closed/v1", key_env: CLOSED_KEY, models: ["chat*"]}
  - {name: open, url: "URL/open", models: ["local*"], open_routes: ["GET /v1/batches/{id}", "POST /v1/moderations"], allow_unpriced: true, allow_stored_data: true}
`

func issueKey(t *testing.T, s *stack.Stack, account, team string) string {
	request := api.KeyRequest{Name: team + "-key", Labels: map[string]string{"team": team}}
	key, err := client.Post[api.NewKey](t.Context(), &s.Client, client.AccountPath(account)+"/keys", request)
	testkit.Must(t, err)
	return key.Secret
}

func TestProviders(t *testing.T) {
	r := &rig{Stack: stack.Start(t, providersPolicy)}
	var reached atomic.Value
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		h := req.Header
		reached.Store(strings.TrimSpace(req.URL.RequestURI() + " " + h.Get("Authorization") + h.Get("X-Api-Key") + h.Get("X-Goog-Api-Key") + h.Get("Openai-Project")))
		w.Header().Set("Openai-Organization", "the-operator")
		fmt.Fprint(w, completion)
	}))
	t.Cleanup(upstream.Close)
	file := filepath.Join(t.TempDir(), "providers.yaml")
	testkit.Must(t, os.WriteFile(file, []byte(strings.ReplaceAll(providersFile, "URL", upstream.URL)), 0o600))
	t.Setenv("CLOSED_KEY", "sk-provider")
	tester, red, blue, rival := issueKey(t, r.Stack, "tester", "t"), issueKey(t, r.Stack, "acme", "red"), issueKey(t, r.Stack, "acme", "blue"), issueKey(t, r.Stack, "acme,rival", "red")
	r.run(t, "--providers", file, "--clickhouse", r.ClickHouse.DSN())
	try := func(t *testing.T, secret, route, body string, status int, contains, wantReached string, headers ...string) {
		t.Helper()
		reached.Store("")
		method, path, _ := strings.Cut(route, " ")
		resp := r.send(t, method, path, body, append(headers, "Authorization", "Bearer "+secret)...)
		if got := read(t, resp); resp.StatusCode != status || !strings.Contains(got, contains) || reached.Load() != wantReached {
			t.Errorf("%s %s: got %d %.300s, and the upstream %q; want %d with %q, and %q", route, body, resp.StatusCode, got, reached.Load(), status, contains, wantReached)
		}
	}

	t.Run("ordinary calls of each API pass", func(t *testing.T) {
		for path, model := range map[string]string{
			"/v1/chat/completions": "chat", "/v1/completions": "chat", "/v1/responses": "chat", "/v1/responses/compact": "chat", "/v1/responses/input_tokens": "chat",
			"/v1/embeddings": "chat-embed", "/v1/images/generations": "chat-painter", "/v1/audio/speech": "chat-voice", "/v2/rerank": "chat-rank",
			"/v1/messages?beta=true": "chat", "/v1/messages/count_tokens": "chat", "/v1beta/interactions": "chat", "/v1beta/openai/chat/completions": "chat",
			"/v1beta/models/chat:generateContent": "", "/v1beta/models/chat:streamGenerateContent?alt=sse": "", "/v1beta/models/chat:countTokens": "",
			"/v1beta/models/chat-embed:batchEmbedContents": "", "/v1/projects/p/locations/eu/publishers/anthropic/models/chat:rawPredict": "",
			"/openai/deployments/chat/chat/completions?api-version=1": "", "/model/chat/converse": "", "/v2/chat": "chat", "/v2/embed": "chat-embed",
			"/api/chat": "chat", "/api/embed": "chat-embed",
		} {
			body := `{"model":"` + model + `","input":"Hi","query":"Hi","documents":["a"]}`
			try(t, tester, "POST "+path, body, 200, "Hi", "/closed/v1"+afterVersion(path)+" Bearer sk-provider", "Openai-Project", "another")
		}
		form := "--b\r\nContent-Disposition: form-data; name=\"model\"\r\n\r\nchat-ears\r\n" +
			"--b\r\nContent-Disposition: form-data; name=\"file\"; filename=\"a.mp3\"\r\n\r\nsound\r\n--b--\r\n"
		try(t, tester, "POST /v1/audio/transcriptions", form, 200, "Hi", "/closed/v1/audio/transcriptions Bearer sk-provider", "Content-Type", "multipart/form-data; boundary=b")
		try(t, "", "POST /v1/models/chat:generateContent?key="+tester, `{}`, 200, "Hi", "/closed/v1/models/chat:generateContent sk-provider")
	})

	t.Run("the rest is closed", func(t *testing.T) {
		if got := r.send(t, "POST", "/v1/chat/completions", hello, "X-Api-Key", tester).Header.Get("Openai-Organization"); got != "" {
			t.Errorf("a reply names %s", got)
		}
		for _, route := range []string{
			"GET /v1/files", "GET /v1/files/f/content", "DELETE /v1/files/f", "POST /v1/files", "POST /v1/batches", "GET /v1/batches", "GET /v1/responses/r",
			"GET /v1/chat/completions", "POST /v1/chat/completions/c", "POST /v1/responses/r/cancel", "POST /v1/threads/t/messages", "POST /v1/fine_tuning/jobs",
			"POST /v1/messages/batches", "POST /v1/vector_stores/v/completions", "PUT /v1/chat/completions", "POST /v1/moderations", "GET /v1/batches/b/results",
		} {
			try(t, tester, route, hello, 403, "does not serve", "")
		}
		for body, want := range map[string]struct {
			status int
			reason string
		}{
			`{"model":"chat","previous_response_id":"r"}`: {403, "previous_response_id: "},
			`{"model":"chat-new"}`:                        {403, "has no price"},
			`{"model":"chat-embed"}`:                      {403, "has no price"},
			`{"model":"elsewhere"}`:                       {404, "not served"},
			`{}`:                                          {400, "model: is required"},
		} {
			try(t, tester, "POST /v1/responses", body, want.status, want.reason, "")
		}
		try(t, "sk-provider", "POST /v1/chat/completions", hello, 401, "not known", "")
	})

	t.Run("the file opens it for one provider", func(t *testing.T) {
		try(t, tester, "GET /v1/batches/b", "", 200, "Hi", "/open/v1/batches/b")
		try(t, tester, "POST /v1/moderations", `{"model":"local"}`, 200, "Hi", "/open/v1/moderations")
		try(t, tester, "POST /v1/responses", `{"model":"local-new","previous_response_id":"r"}`, 200, "Hi", "/open/v1/responses")
	})

	t.Run("models are those that are served and priced", func(t *testing.T) {
		var list struct{ Data []struct{ ID string } }
		testkit.Must(t, json.Unmarshal([]byte(read(t, r.send(t, "GET", "/v1/models", "", "X-Api-Key", tester))), &list))
		if got, want := fmt.Sprint(list.Data), "[{chat} {chat-ears} {chat-embed} {chat-painter} {chat-rank} {chat-voice} {local}]"; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	})

	t.Run("a customer reads only its own account", func(t *testing.T) {
		r.Command("acme", `{"type": "add_credits", "amount": "1"}`)
		for _, secret := range []string{red, red, blue, rival} {
			try(t, secret, "POST /v1/chat/completions", hello, 200, "Hi", "/closed/v1/chat/completions Bearer sk-provider")
		}
		for _, c := range []struct{ secret, query, want string }{
			{red, "", "acme 0.018 0.982 calls:red-key=2 team:team=red=0.012 [{chat  0.018}]"},
			{blue, "?group_by=key", "acme 0.018 0.982 calls:blue-key=1 team:team=blue=0.006 [{ blue-key 0.006} { red-key 0.012}]"},
			{"", "?key=" + rival, "acme,rival 0.006 0 calls:red-key=1 team:team=red=0.006 [{chat  0.006}]"},
		} {
			body := []byte(read(t, r.send(t, "GET", "/tallygate/usage"+c.query, "", "X-Api-Key", c.secret)))
			var account schema.Account
			var rest struct {
				Usage []struct{ Model, Key, Cost string }
			}
			testkit.Must(t, cmp.Or(json.Unmarshal(body, &account), json.Unmarshal(body, &rest)))
			got := fmt.Sprint(account.Account, " ", account.MonthSpend, " ", account.CreditBalance)
			for _, l := range account.Limits {
				if l.Key+l.Label != "" {
					got += fmt.Sprint(" ", l.Name, ":", l.Key, l.Label, "=", l.Used)
				}
			}
			if got += fmt.Sprint(" ", rest.Usage); got != c.want {
				t.Errorf("got %s, want %s, of %s", got, c.want, body)
			}
		}
		try(t, rival, "GET /tallygate/usage?account=acme", "", 400, "only its own", "")
		try(t, rival, "GET /tallygate/usage?window=week", "", 400, "window", "")
		try(t, "", "GET /tallygate/usage", "", 401, "no API key", "")
	})

	t.Run("--upstream is not sent an issued secret, and needs no books", func(t *testing.T) {
		r.run(t, "--upstream", upstream.URL)
		try(t, red, "GET /v1/files", "", 200, "Hi", "/v1/files")
		try(t, red, "GET /tallygate/usage", "", 200, `"usage":null,"usage_error":"this proxy does not read the books`, "")
	})
}

// afterVersion is what a call's path adds to a provider's URL that ends in /v1.
func afterVersion(path string) string {
	if strings.HasPrefix(path, "/v1/") {
		return strings.TrimPrefix(path, "/v1")
	}
	return path
}
