package enforcer_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/testenv"
	"github.com/tallygate/tallygate/internal/testenv/stack"
	"github.com/tallygate/tallygate/schema"
)

const middlewarePolicy = `
prices: [{model: demo, rates: {output_tokens: "0.01"}}]
plans:
  free:
    limits:
      - {name: items, scope: key, kind: sliding, window: 1h, max: 2, endpoints: ["GET /items/{id}"]}
      - {name: in_flight, kind: concurrent, max: 1, endpoints: [/held]}
      - {name: ip, scope: ip, keyless: true, kind: sliding, window: 1h, max: 1}
responses:
  headers: {X-Left: "{limits.items.remaining}"}
`

// bySecret knows the key sk-secret-NAME as account NAME, and lets in callers with no key.
func bySecret(r *http.Request, check *schema.Check) error {
	secret := enforcer.APIKey(r)
	account, known := strings.CutPrefix(secret, "sk-secret-")
	if !known && secret != "" {
		return errors.New("who are you?")
	}
	check.Account, check.Model, check.ID = account, "demo", r.Header.Get("Replay-Of")
	return nil
}

// visit serves one request from 192.0.2.1, with headers given as names and values in turn.
func visit(t *testing.T, h http.Handler, status int, target, account string, headers ...string) *httptest.ResponseRecorder {
	t.Helper()
	method, path, _ := strings.Cut(target, " ")
	r, w := httptest.NewRequest(method, path, nil), httptest.NewRecorder()
	if account != "" {
		r.Header.Set("Authorization", "Bearer sk-secret-"+account)
	}
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	if h.ServeHTTP(w, r); w.Code != status {
		t.Errorf("%s as %q: got %d %s, want %d", target, account, w.Code, w.Body, status)
	}
	return w
}

func reportTokens(r *http.Request, output int64) {
	enforcer.CallOf(r.Context()).Report("", schema.Usage{OutputTokens: output}, false)
}

// expectBill compares an account's requests and cost.
func expectBill(t *testing.T, s *stack.Stack, e *enforcer.Enforcer, account, want string) {
	t.Helper()
	s.Settle(e)
	if got := s.SQL(`SELECT sum(requests), sum(cost) FROM events WHERE account = '` + account + `'`); got != want {
		t.Errorf("%s was billed %q, want %q", account, got, want)
	}
}

func TestMiddleware(t *testing.T) {
	s := stack.Start(t, middlewarePolicy)
	e := s.Enforcer(t)
	with := func(cfg enforcer.HTTPConfig, h http.HandlerFunc) http.Handler { return e.Middleware(cfg)(h) }
	keyed := enforcer.HTTPConfig{Identify: bySecret}
	idle := with(keyed, func(http.ResponseWriter, *http.Request) {})
	working := with(keyed, func(_ http.ResponseWriter, r *http.Request) { reportTokens(r, 5) })

	t.Run("refusals and headers", func(t *testing.T) {
		mux := http.NewServeMux()
		mux.Handle("GET /items/{id}", working)
		if w := visit(t, mux, 200, "GET /items/1", "acme"); w.Header().Get("X-Left") != "1" {
			t.Error(w.Header())
		}
		visit(t, mux, 200, "HEAD /items/2", "acme")
		w := visit(t, mux, 429, "GET /items/3", "acme")
		if w.Header().Get("X-Left") != "0" || w.Header().Get("Retry-After") == "" || !strings.Contains(w.Body.String(), `"code":"items"`) {
			t.Error(w.Header(), w.Body)
		}
		if w = visit(t, mux, 401, "GET /items/3", "", "X-Api-Key", "other"); w.Header().Get("WWW-Authenticate") == "" || !strings.Contains(w.Body.String(), "who are you?") {
			t.Error(w.Header(), w.Body)
		}
		visit(t, mux, 400, "GET /items/3", strings.Repeat("long", 100))
		expectBill(t, s, e, "acme", "2 0.1")
		if got := s.SQL(`SELECT DISTINCT endpoint FROM events WHERE account = 'acme'`); got != "GET /items/{id}" {
			t.Error(got)
		}
	})

	t.Run("a hold ends on return, with or without a report", func(t *testing.T) {
		visit(t, with(keyed, func(_ http.ResponseWriter, r *http.Request) {
			visit(t, idle, 429, "POST /held", "returns")
			reportTokens(r, 1)
			reportTokens(r, 3)
		}), 200, "POST /held", "returns")
		visit(t, idle, 200, "POST /held", "returns")
		visit(t, idle, 200, "POST /held", "returns")
		expectBill(t, s, e, "returns", "3 0.03")
	})

	t.Run("a hold ends on a panic, which goes on", func(t *testing.T) {
		func() {
			defer func() {
				if got := recover(); got != "broken" {
					t.Errorf("recovered %v", got)
				}
			}()
			visit(t, with(keyed, func(_ http.ResponseWriter, r *http.Request) {
				reportTokens(r, 7)
				panic("broken")
			}), 200, "POST /held", "panics")
		}()
		visit(t, idle, 200, "POST /held", "panics")
		expectBill(t, s, e, "panics", "2 0.07")
	})

	t.Run("a hold ends when the client hangs up", func(t *testing.T) {
		ctx, hangUp := context.WithCancel(t.Context())
		server := httptest.NewServer(with(keyed, func(_ http.ResponseWriter, r *http.Request) {
			hangUp()
			<-r.Context().Done()
			reportTokens(r, 9)
		}))
		r, _ := http.NewRequestWithContext(ctx, "POST", server.URL+"/held", nil)
		r.Header.Set("X-Api-Key", "sk-secret-leaves")
		if _, err := server.Client().Do(r); !errors.Is(err, context.Canceled) {
			t.Error(err)
		}
		server.Close() // waits for the handler
		visit(t, idle, 200, "POST /held", "leaves")
		expectBill(t, s, e, "leaves", "2 0.09")
	})

	t.Run("a hold is renewed while its handler runs", func(t *testing.T) {
		const holdFor = time.Second
		brief := enforcer.HTTPConfig{Identify: func(r *http.Request, check *schema.Check) error {
			check.HoldFor = holdFor
			return bySecret(r, check)
		}}
		visit(t, with(brief, func(http.ResponseWriter, *http.Request) {
			time.Sleep(holdFor * 9 / 4)
			visit(t, idle, 429, "POST /held", "slow")
		}), 200, "POST /held", "slow")
		visit(t, idle, 200, "POST /held", "slow")
	})

	t.Run("retries with one id are billed once", func(t *testing.T) {
		for range 3 {
			visit(t, working, 200, "POST /held", "retries", "Replay-Of", "first")
		}
		expectBill(t, s, e, "retries", "1 0.05")
		for range 2 {
			visit(t, working, 200, "POST /held", "retries", "Idempotency-Key", "first")
		}
		expectBill(t, s, e, "retries", "3 0.15")
	})

	t.Run("X-Forwarded-For counts only from a trusted proxy", func(t *testing.T) {
		direct := with(enforcer.HTTPConfig{}, func(http.ResponseWriter, *http.Request) {})
		visit(t, direct, 200, "GET /", "", "X-Forwarded-For", "198.51.100.1")
		visit(t, direct, 429, "GET /", "made-up", "X-Forwarded-For", "198.51.100.2")
		behind := with(enforcer.HTTPConfig{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}}, func(http.ResponseWriter, *http.Request) {})
		visit(t, behind, 200, "GET /", "", "X-Forwarded-For", "198.51.100.1")
		visit(t, behind, 200, "GET /", "", "X-Forwarded-For", "198.51.100.2")
		visit(t, behind, 429, "GET /", "", "X-Forwarded-For", "198.51.100.3, 198.51.100.2")
	})

	t.Run("no secret reaches the topic", func(t *testing.T) {
		careless := enforcer.HTTPConfig{Identify: func(r *http.Request, check *schema.Check) error {
			check.Key = enforcer.APIKey(r)
			return bySecret(r, check)
		}}
		visit(t, with(careless, func(_ http.ResponseWriter, r *http.Request) { reportTokens(r, 1) }), 200, "GET /?key=sk-secret-careless", "careless")
		s.Settle(e)
		var log string
		for _, m := range slices.Concat(testenv.ReadTopic(t, s.Books.Topic)...) {
			log += string(m.Key) + string(m.Value)
		}
		if strings.Contains(log, "sk-secret") || !strings.Contains(log, enforcer.Fingerprint("sk-secret-careless")) {
			t.Error("the topic should have the key's fingerprint, and no secret")
		}
	})
}

func TestLimitsHandlerUsesNoQuota(t *testing.T) {
	e, cfg := stack.Start(t, "sliding-plans").Enforcer(t), enforcer.HTTPConfig{Identify: bySecret}
	for range 3 {
		visit(t, e.Middleware(cfg)(http.NotFoundHandler()), 404, "GET /", "acme")
	}
	for range 2 {
		got := visit(t, e.LimitsHandler(cfg), 200, "GET /v1/rate/limits", "acme").Body.String()
		for _, want := range []string{`"minute":{"count":3,"limit":100,"exceeded":false,"remaining":97,`, `"hour":{"count":3,"limit":50,`, `"tokens_per_agent":200000`} {
			if !strings.Contains(got, want) {
				t.Errorf("%s lacks %s", got, want)
			}
		}
	}
	visit(t, e.LimitsHandler(cfg), 401, "GET /v1/rate/limits", "", "X-Api-Key", "other")
}

func TestMiddlewareReportsValidationFailures(t *testing.T) {
	s := stack.Start(t, "agent-quotas")
	e := s.Enforcer(t)
	limit := e.Middleware(enforcer.HTTPConfig{Identify: bySecret})
	answering := func(status int) http.Handler {
		return limit(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if w.WriteHeader(status); status == http.StatusOK {
				reportTokens(r, 500_000)
			}
		}))
	}

	t.Run("the hundredth blocks the key", func(t *testing.T) {
		for i := range 99 {
			status := []int{400, 422}[i%2]
			visit(t, answering(status), status, "POST /execute", "clumsy")
		}
		visit(t, answering(404), 404, "POST /execute", "clumsy")
		s.Settle(e)
		visit(t, answering(400), 400, "POST /execute", "clumsy")
		s.Settle(e)
		if w := visit(t, answering(200), 429, "POST /execute", "clumsy"); !strings.Contains(w.Body.String(), "risk_blocked") {
			t.Error(w.Body)
		}
	})

	t.Run("an invalid attempt does not make its retry free", func(t *testing.T) {
		visit(t, answering(400), 400, "POST /execute", "retries", "Replay-Of", "first")
		visit(t, answering(200), 200, "POST /execute", "retries", "Replay-Of", "first")
		expectBill(t, s, e, "retries", "1 1")
	})

	t.Run("a handler can still take over its connection", func(t *testing.T) {
		server := httptest.NewServer(limit(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			if conn, _, err := w.(http.Hijacker).Hijack(); err == nil {
				fmt.Fprint(conn, "HTTP/1.1 200 OK\r\n\r\nraw")
				conn.Close()
			}
		})))
		defer server.Close()
		resp, err := server.Client().Get(server.URL)
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		if got, _ := io.ReadAll(resp.Body); string(got) != "raw" {
			t.Errorf("got %q", got)
		}
	})
}
