package main

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/tallygate/tallygate/internal/testkit"
)

// receiver checks each attempt with the specification's own library.
type receiver struct {
	t        *testing.T
	verifier *standardwebhooks.Webhook

	mu   sync.Mutex
	down bool
	// ids has the ids that each alert was attempted with, and taken the alerts accepted, in order.
	ids   map[string]map[string]bool
	taken []string
	slack []string
}

func (rc *receiver) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	var message struct {
		Type, Text string
		Data       struct{ Detail struct{ Percent string } }
	}
	if err := json.Unmarshal(body, &message); err != nil {
		rc.t.Errorf("%s: %v", body, err)
	}
	rc.mu.Lock()
	defer rc.mu.Unlock()
	if r.URL.Path == "/slack" {
		rc.slack = append(rc.slack, message.Text)
		return
	}
	if err := rc.verifier.Verify(body, r.Header); err != nil {
		rc.t.Errorf("%s: %v", body, err)
	}
	alert := message.Type + message.Data.Detail.Percent
	if rc.ids[alert] == nil {
		rc.ids[alert] = map[string]bool{}
	}
	if rc.ids[alert][r.Header.Get("Webhook-Id")] = true; rc.down {
		w.WriteHeader(http.StatusServiceUnavailable)
	} else if !slices.Contains(rc.taken, alert) {
		rc.taken = append(rc.taken, alert)
	}
}

func (rc *receiver) await(done func() bool) {
	rc.t.Helper()
	testkit.Eventually(rc.t, func() error {
		rc.mu.Lock()
		defer rc.mu.Unlock()
		if !done() {
			return fmt.Errorf("attempted %v, accepted %v, and on Slack %q", rc.ids, rc.taken, rc.slack)
		}
		return nil
	})
}

func TestWebhooksThroughACrashAndAnOutage(t *testing.T) {
	secret := "whsec_" + base64.StdEncoding.EncodeToString([]byte(strings.Repeat("k", 32)))
	verifier, err := standardwebhooks.NewWebhook(secret)
	if err != nil {
		t.Fatal(err)
	}
	rc := &receiver{t: t, verifier: verifier, down: true, ids: map[string]map[string]bool{}}
	server := httptest.NewServer(rc)
	t.Cleanup(server.Close)
	s := newShell(t)
	flags := []string{"--policy", "demo", "--webhook", server.URL + "/private-path", "--webhook-secret", secret, "--slack-webhook", server.URL + "/slack"}
	s.fails("--webhook-secret", "up", "--data", t.TempDir(), "--listen", "127.0.0.1:0", "--webhook", server.URL)
	up := s.up(flags...)
	spend := func(dollars string) {
		s.post(up.url+"/v1/events", `{"account": "<!channel>", "model": "demo", "usage": {"input_tokens": `+dollars+`e6}}`)
	}

	spend("2.6") // of $5
	rc.await(func() bool { return len(rc.ids) > 0 })
	spend("0.1")
	spend("1.5")
	_ = up.stop(os.Kill)
	if strings.Contains(up.output(), "private-path") {
		t.Errorf("the receiver's URL is in the log: %s", up.output())
	}
	rc.await(func() bool { rc.down = false; return true })
	up = s.up(flags...)
	spend("1")
	s.run("account", "<!channel>", "set-plan", "pro")

	want := []string{"limit.threshold50", "limit.threshold80", "limit.threshold100", "account.suspended", "account.plan_changed", "account.resumed"}
	rc.await(func() bool {
		// The alert of the kill is not the account's, so it may come at any place among these.
		ofAccount := slices.DeleteFunc(slices.Clone(rc.taken), func(alert string) bool { return alert == "node.killed" })
		return slices.Equal(ofAccount, want) && len(rc.taken) == len(want)+1 && slices.Contains(rc.slack, "Account &lt;!channel&gt; is suspended: spend_limit.")
	})
	distinct := map[string]bool{}
	rc.await(func() bool {
		for alert, ids := range rc.ids {
			if maps.Copy(distinct, ids); len(ids) != 1 {
				t.Errorf("%s came with the ids %v, want one", alert, ids)
			}
		}
		return len(distinct) == len(want)+1
	})
}

func TestWebhooksHonourRetryAfterAndGone(t *testing.T) {
	var mu sync.Mutex
	attempts := map[string][]time.Time{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		attempts[r.URL.Path] = append(attempts[r.URL.Path], time.Now())
		switch {
		case len(attempts[r.URL.Path]) > 1:
		case r.URL.Path == "/gone":
			w.WriteHeader(http.StatusGone)
		case r.URL.Path == "/seconds":
			w.Header().Set("Retry-After", "4")
			w.WriteHeader(http.StatusTooManyRequests)
		default: // a date, by a clock that is years behind
			w.Header().Set("Date", "Sat, 01 Jan 2000 00:00:00 GMT")
			w.Header().Set("Retry-After", "Sat, 01 Jan 2000 00:00:04 GMT")
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	t.Cleanup(server.Close)
	await := func(want map[string]int) {
		testkit.Eventually(t, func() error {
			mu.Lock()
			defer mu.Unlock()
			if !maps.EqualFunc(attempts, want, func(times []time.Time, n int) bool { return len(times) == n }) {
				return fmt.Errorf("the attempts are %v, want %v", attempts, want)
			}
			return nil
		})
	}
	s := newShell(t)
	flags := []string{"--policy", "demo", "--slack-webhook", server.URL + "/gone," + server.URL + "/seconds," + server.URL + "/date"}
	up := s.up(flags...)
	s.run("account", "acme", "ban")
	await(map[string]int{"/gone": 1, "/seconds": 2, "/date": 2})
	testkit.Must(t, up.stop(os.Interrupt))
	mu.Lock()
	for _, path := range []string{"/seconds", "/date"} {
		if waited := attempts[path][1].Sub(attempts[path][0]); waited < 4*time.Second {
			t.Errorf("%s asked for 4 s, and was tried again after %v", path, waited)
		}
	}
	mu.Unlock()
	if !strings.Contains(up.output(), "410 Gone") {
		t.Errorf("the log does not say that a receiver is gone: %s", up.output())
	}
	s.up(flags...)
	await(map[string]int{"/gone": 2, "/seconds": 2, "/date": 2})
}
