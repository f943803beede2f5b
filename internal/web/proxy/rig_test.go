package proxy_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tallygate/tallygate/internal/role"
	"github.com/tallygate/tallygate/internal/testenv/stack"
	"github.com/tallygate/tallygate/internal/testkit"
)

const policy = `
default_plan: open
prices:
  - {model: chat, per: 1000000, rates: {input_tokens: "3", cache_read_tokens: "0.3", cache_write_tokens: "3.75", output_tokens: "15"}}
  - {model: case-13, per: 1000000, rates: {input_tokens: "1.25", cache_read_tokens: "0.625", output_tokens: "10"}}
  - {model: case-15, per: 1000000, rates: {input_tokens: "2", output_tokens: "12"}}
  - model: case-16
    per: 1000000
    rates: {input_tokens: "0", cache_write_tokens: "3.75"}
    long_context: [{above: 200000, rates: {cache_write_tokens: "7.50"}}]
plans:
  open: {limits: [{name: in_flight, kind: concurrent, max: 10}]}
  slow: {limits: [{name: rate, kind: sliding, window: 2s, max: 1}]}
  single: {limits: [{name: in_flight, kind: concurrent, max: 1}]}
  budget: {limits: [{name: budget, meter: cost, kind: calendar, window: month, max: "0.005", message: Your budget is used up.}]}
  filtered: {limits: [{name: chat_output, meter: output_tokens, kind: sliding, window: 1h, max: 400, models: [chat]}]}
  capped: {limits: [{name: prompt_tokens, kind: size, max: 100}, {name: batch_size, kind: size, max: 2}]}
responses:
  headers: {X-Ratelimit-Limit-Requests: "{limits.in_flight.max}"}
`

// rig is a proxy between a test and a stand-in upstream, on a whole pipeline.
type rig struct {
	*stack.Stack
	url      string
	stop     func()
	upstream atomic.Pointer[http.HandlerFunc]
}

// secretPrefix and an account's name make its API key.
const secretPrefix = "sk-secret-"

func startProxy(t *testing.T, s *stack.Stack, accounts string, flags ...string) *rig {
	t.Helper()
	r := &rig{Stack: s}
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) { (*r.upstream.Load())(w, req) }))
	t.Cleanup(upstream.Close)
	table := "key,account\n"
	for account := range strings.FieldsSeq(accounts) {
		table += secretPrefix + account + "," + account + "\n"
	}
	keys := filepath.Join(t.TempDir(), "keys.csv")
	testkit.Must(t, os.WriteFile(keys, []byte(table), 0o600))
	r.run(t, append([]string{"--upstream", upstream.URL, "--keys", keys}, flags...)...)
	return r
}

// run starts the proxy, and waits until it is ready.
func (r *rig) run(t *testing.T, flags ...string) {
	t.Helper()
	addr := freeAddr(t)
	r.url = "http://" + addr
	r.stop = stack.Run(t, &role.Proxy{}, append([]string{
		"--listen", addr, "--data", t.TempDir(), "--kafka", r.Kafka.Addr(), "--nats", r.NATS.NodeURL(),
	}, flags...)...)
	testkit.Eventually(t, func() error {
		resp, err := http.Get(r.url + "/readyz")
		if err != nil {
			return err
		}
		if got := read(t, resp); resp.StatusCode != http.StatusOK {
			return fmt.Errorf("not ready: %s", got)
		}
		return nil
	})
}

func freeAddr(t *testing.T) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	defer l.Close()
	return l.Addr().String()
}

func (r *rig) serve(h http.HandlerFunc) { r.upstream.Store(&h) }

// answer has the upstream give one reply to every call.
func (r *rig) answer(body string) {
	r.serve(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprint(w, body)
	})
}

// send makes a request, with headers given as names and values in turn.
func (r *rig) send(t *testing.T, method, path, body string, headers ...string) *http.Response {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), method, r.url+path, strings.NewReader(body))
	testkit.Must(t, err)
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	resp, err := http.DefaultClient.Do(req)
	testkit.Must(t, err)
	t.Cleanup(func() { resp.Body.Close() })
	return resp
}

func (r *rig) chat(t *testing.T, account, body string, headers ...string) *http.Response {
	t.Helper()
	return r.send(t, http.MethodPost, "/v1/chat/completions", body, append(headers, "Authorization", "Bearer "+secretPrefix+account)...)
}

// billed waits until an account's books read: requests, the four token meters, cost, estimated events.
func billed(t *testing.T, s *stack.Stack, account, want string) {
	t.Helper()
	testkit.Eventually(t, func() error {
		got := s.SQL(`SELECT sum(requests), sum(input_tokens), sum(cache_read_tokens), sum(cache_write_tokens), sum(output_tokens),
			sum(cost), countIf(estimated) FROM events WHERE account = '` + account + `'`)
		if got != want {
			return fmt.Errorf("%s was billed %q, want %q", account, got, want)
		}
		return nil
	})
}

func events(w http.ResponseWriter, data ...string) {
	w.Header().Set("Content-Type", "text/event-stream")
	for _, d := range data {
		fmt.Fprintf(w, "data: %s\n\n", d)
	}
	w.(http.Flusher).Flush()
}

func delta(text string) string {
	return `{"id":"same","model":"chat-2026-01-01","choices":[{"index":0,"delta":{"content":"` + text + `"}}],"usage":null}`
}

// These cost $0.006.
const (
	usage      = `"usage":{"prompt_tokens":1000,"completion_tokens":200,"total_tokens":1200}`
	usageChunk = `{"id":"same","model":"chat-2026-01-01","choices":[],` + usage + `}`
	completion = `{"id":"same","model":"chat-2026-01-01","choices":[{"index":0,"message":{"content":"Hi"},"finish_reason":"stop"}],` + usage + `}`
)

const hello = `{"model":"chat","messages":[{"role":"user","content":"Hello"}]}`

// streamOf returns a streamed request that is estimated at so many input tokens.
func streamOf(tokens int) string {
	return `{"model":"chat","stream":true,"messages":[{"role":"user","content":"` + strings.Repeat("word", tokens) + `"}]}`
}

func read(t *testing.T, resp *http.Response) string {
	t.Helper()
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	testkit.Must(t, err)
	return string(body)
}

func expect(t *testing.T, resp *http.Response, status int, contains string) {
	t.Helper()
	if body := read(t, resp); resp.StatusCode != status || !strings.Contains(body, contains) {
		t.Errorf("got %d %.300s, want %d with %q", resp.StatusCode, body, status, contains)
	}
}
