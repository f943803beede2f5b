//go:build integration

package integration_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tallygate/tallygate/internal/testkit"
)

const clientsPolicy = `
default_plan: open
prices:
  - {model: chat, per: 1000000, rates: {input_tokens: "3", cache_read_tokens: "0.3", output_tokens: "15"}}
  - {model: broken, per_request: "0.05"}
  - {model: painter, unit_rates: {images: "0.04", images.256x256: "0.016"}}
  - {model: token-painter, per: 1000000, rates: {input_tokens: "5", input_tokens.image: "10", output_tokens.image: "40"}}
  - {model: voice, unit_rates: {input_characters: "0.000015"}}
  - {model: ears, unit_rates: {input_seconds: "0.0001"}}
plans:
  open: {}
  budget: {limits: [{name: budget, meter: cost, kind: calendar, window: month, max: "1"}]}
  quota: {limits: [{name: quota, meter: output_tokens, kind: sliding, window: 24h, max: 1000}]}
  slow: {limits: [{name: rate, kind: sliding, window: 2s, max: 1}]}
`

// clientCalls has a row for each call in clients/calls.py. An account whose name has "spent"
// starts with $1.50 of use, which its bill leaves out.
var clientCalls = []struct {
	name, plan string
	// result is a pattern for what the client gave. bill is the requests, cost and unpriced events.
	result, bill string
	// refusals is how often the client tried and was refused, where that does not depend on timing.
	refusals string
}{
	{"openai_chat", "", "^Hello$", "1 0.006 0", "0"},
	{"openai_chat_stream", "", "^Hello$", "1 0.006 0", "0"},
	{"openai_responses", "", "^Hello$", "1 0.00465 0", "0"},
	{"openai_responses_stream", "", "^Hello$", "1 0.00465 0", "0"},
	{"openai_embedding", "", `^\[0.5\]$`, "1 0.003 0", "0"},
	{"openai_images", "", "^2 images$", "1 0.08 0", "0"},
	{"openai_image_variation", "", "^2 images$", "1 0.032 0", "0"},
	{"openai_image_edit_stream", "", "^image_edit.partial_image image_edit.completed$", "1 0.1689 0", "0"},
	{"openai_speech", "", "^sound$", "1 0.06 0", "0"},
	{"openai_transcription", "", "^Hello$", "1 0.06 0", "0"},
	{"openai_translation_as_text", "", "^Hello$", "1 0.003 0", "0"},
	{"openai_batch", "", "^batch_1$", "1 0 1", "0"},
	{"openai_outage", "", "^InternalServerError 500", "3 0 0", "0"},
	{"openai_spent_budget", "budget", "^APIStatusError 402 insufficient_quota: .*Spend limit reached", "0 0 0", "1"},
	{"openai_models_on_spent_budget", "budget", "^chat$", "1 0 0", "0"},
	{"openai_spent_quota", "quota", "^RateLimitError 429 rate_limit_error: .*Try again at", "0 0 0", "1"},
	{"openai_too_dear", "budget", `^APIStatusError 402 .*may cost \$1.500003, and \$1 is left.*Lower max_tokens`, "0 0 0", "1"},

	{"anthropic_message", "", "^Hello$", "1 0.006 0", "0"},
	{"anthropic_stream", "", "^Hello$", "1 0.0066 0", "0"},
	{"anthropic_count", "", "^8$", "1 0 0", "0"},
	{"anthropic_spent_quota", "quota", "^RateLimitError 429 rate_limit_error: .*Try again at", "0 0 0", "1"},
	{"anthropic_spent_budget", "budget", "402 billing_error: .*Spend limit reached", "0 0 0", "1"},
	{"anthropic_short_wait", "slow", "^HelloHello$", "2 0.012 0", ""},
	{"anthropic_stranger", "", "^AuthenticationError 401 authentication_error", "0 0 0", "0"},

	{"google_generate", "", "^Hello$", "1 0.006 0", "0"},
	{"google_stream", "", "^Hello$", "1 0.006 0", "0"},
	{"google_interaction", "", "^completed$", "1 0.006 0", "0"},
	{"google_interaction_stream", "", "^2 events$", "1 0.006 0", "0"},
	{"google_background", "", "400.*background: ", "0 0 0", "0"},
	{"google_spent_quota", "quota", "^ClientError 429 RESOURCE_EXHAUSTED: Rate limit exceeded", "0 0 0", "1"},
	// This client retries any 429 a few times. It must not be told to sleep for a day between them.
	{"google_interaction_spent_quota", "quota", "429.*Rate limit exceeded", "0 0 0", ""},
}

// installClients returns the virtualenv that has the providers' clients.
func installClients(t *testing.T) string {
	venv, err := filepath.Abs("../bin/python")
	testkit.Must(t, err)
	if output, err := exec.Command("clients/install", venv).CombinedOutput(); err != nil {
		t.Fatalf("installing the clients: %v\n%s", err, output)
	}
	return venv
}

func TestProvidersClients(t *testing.T) {
	venv := installClients(t)
	s, proxy := startProxySite(t)
	results := runClients(t, venv, "http://"+proxy.relay.Addr())
	s.stop(proxy) // which sends all that it has
	if len(results) != len(clientCalls) {
		t.Errorf("the script made %d calls, and %d are expected", len(results), len(clientCalls))
	}
	s.run("verify") // which waits for the books
	for _, c := range clientCalls {
		if !regexp.MustCompile(c.result).MatchString(results[c.name]) {
			t.Errorf("%s gave %q, want %s", c.name, results[c.name], c.result)
		}
		bill := s.sql(`SELECT sum(requests), sum(cost), countIf(unpriced) FROM events WHERE id != 'before' AND account = '` + c.name + `'`)
		if got := strings.Join(bill[0], " "); got != c.bill {
			t.Errorf("%s was billed %q, want %q", c.name, got, c.bill)
		}
		refusals := s.sql(`SELECT sum(denied) FROM usage_month WHERE account = '` + c.name + `'`)[0][0]
		if c.refusals != "" && refusals != c.refusals {
			t.Errorf("%s was refused %s times, want %s", c.name, refusals, c.refusals)
		}
	}
}

// startProxySite starts the proxy last, so that it loads every account's plan before it is ready.
func startProxySite(t *testing.T) (*site, *process) {
	s, dir := newSite(t), t.TempDir()
	policy, keys := filepath.Join(dir, "policy.yaml"), filepath.Join(dir, "keys.csv")
	testkit.Must(t, os.WriteFile(policy, []byte(clientsPolicy), 0o600))
	up := s.startUp(t.TempDir(), policy)
	table := "key,account\n"
	for _, c := range clientCalls {
		if !strings.HasSuffix(c.name, "stranger") {
			table += "sk-" + c.name + "," + c.name + "\n"
		}
		if c.plan != "" {
			testkit.Must(t, up.call(t.Context(), "POST", "/v1/accounts/"+c.name+"/commands", map[string]string{"type": "set_plan", "plan": c.plan}, nil))
		}
		if strings.Contains(c.name, "spent") {
			used := fmt.Sprintf(`{"id":"before","account":%q,"model":"chat","usage":{"output_tokens":100000}}`, c.name)
			testkit.Must(t, up.call(t.Context(), "POST", "/v1/events", json.RawMessage(used), nil))
		}
	}
	testkit.Must(t, os.WriteFile(keys, []byte(table), 0o600))
	s.run("verify")
	upstream := httptest.NewServer(http.HandlerFunc(standInUpstream))
	t.Cleanup(upstream.Close)
	proxy := s.define("proxy", "--upstream", upstream.URL, "--keys", keys, "--data", t.TempDir())
	proxy.Ready = func(ctx context.Context) error {
		_, err := fetch(ctx, "GET", "http://"+proxy.relay.Addr()+"/readyz", nil, http.Header{}) // with a token, the path is the upstream's
		return err
	}
	s.start(proxy)
	return s, proxy
}

// runClients returns each call's result by its name. A client that sleeps through a quota runs out of patience.
func runClients(t *testing.T, venv, url string) map[string]string {
	var problems bytes.Buffer
	script := exec.CommandContext(testkit.Within(t, patience), filepath.Join(venv, "bin", "python"), "clients/calls.py", url)
	script.Env, script.Stderr = []string{}, &problems // no variable may give the clients another host or key
	output, err := script.Output()
	if err != nil {
		t.Fatalf("the clients: %v\n%s%s", err, output, &problems)
	}
	results := map[string]string{}
	for line := range bytes.Lines(output) {
		var call struct{ Name, Result string }
		testkit.Must(t, json.Unmarshal(line, &call))
		results[call.Name] = call.Result
	}
	return results
}
