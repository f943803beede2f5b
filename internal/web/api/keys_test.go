package api_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/core/apikey"
	"github.com/tallygate/tallygate/internal/testenv/stack"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/web/api"
	"github.com/tallygate/tallygate/schema"
)

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	testkit.Must(t, json.Unmarshal([]byte(text), &value))
	return value
}

func TestKeys(t *testing.T) {
	s := stack.Start(t, policy+"      - {name: team, scope: label.team, meter: cost, kind: calendar, window: year, max: 3}\n")
	second := s.Enforcer(t)
	admin := func(route, body string, status int, parts ...string) string {
		t.Helper()
		return expect(t, s, stack.Token, route, body, status, parts...)
	}
	secretOf := func(route, body string) string {
		t.Helper()
		return decode[api.NewKey](t, admin(route, body, 200, `"key":"sk-tg-`, `"status":"active"`)).Secret
	}
	const keys = "/v1/accounts/acme/keys"
	former := secretOf("POST "+keys, `{"name": "eu/prod", "labels": {"team": "red"}}`)
	present := secretOf("POST "+keys+"/eu%2Fprod/rotate", `{"grace_ms": 3600000}`)
	replaced := secretOf("POST "+keys, `{"name": "ci"}`)
	revoked := secretOf("POST "+keys+"/ci/rotate", `{}`)
	expired := secretOf("POST "+keys, `{"name": "trial", "until": "2150-01-01T00:00:00Z"}`)
	admin("DELETE "+keys+"/ci", "", 200)
	s.Command("acme", `{"type": "expire_key", "key": "trial", "for_ms": 1}`)
	s.Emit(`{"id": "e1", "account": "acme", "key": "eu/prod", "model": "demo", "usage": {"output_tokens": 250000}}`)

	known := func(e *enforcer.Enforcer) {
		t.Helper()
		for secret, want := range map[string]string{former: "eu/prod", present: "eu/prod", replaced: "", revoked: "", expired: "", "sk-tg-made-up": "", "": ""} {
			if key, err := e.Authenticate(secret); key.Name != want || (err == nil) != (want != "") {
				t.Errorf("got the key %q and %v, want %q", key.Name, err, want)
			}
			expect(t, s, stack.EmitToken, "POST /v1/keys/identify", `{"key": "`+secret+`"}`, 200, fmt.Sprintf(`"known":%t`, want != ""))
		}
		var got []string
		list := expect(t, s, stack.ReadToken, "GET "+keys, "", 200)
		for _, key := range decode[api.Keys](t, list).Keys {
			got = append(got, fmt.Sprint(key.Name, " ", key.Status, " ", key.Labels, " ", !key.FormerUntil.IsZero()))
		}
		want := "ci revoked map[] false; eu/prod active map[team:red] true; trial expired map[] false"
		if strings.Join(got, "; ") != want || strings.Contains(list, "sk-tg-") {
			t.Errorf("the list is %s, want %s", list, want)
		}
		admin("GET /v1/accounts/acme/labels", "", 200, `"label":"team=red"`, `"used":"2.5"`, `"remaining":"0.5"`)
	}
	s.Settle(second)
	known(second)
	s.Stop()
	s.NATS.Wipe()
	s.Restart()
	known(s.Enforcer(t))

	t.Run("a refusal and a void go to the key's team", func(*testing.T) {
		s.Emit(`{"id": "e2", "account": "acme", "key": "eu/prod", "model": "demo", "usage": {"output_tokens": 50000}}`)
		admin("POST /v1/check", `{"account": "acme", "key": "eu/prod"}`, 200, `"reason":"team"`)
		s.Command("acme", `{"type": "void_event", "event": "e1"}`)
		admin("GET /v1/accounts/acme/labels", "", 200, `"used":"0.5"`)
		admin("GET /v1/usage?account=acme&label.team=red", "", 200, `"cost":"0.5"`, `"denied":1`)
	})

	t.Run("a key that is still on its way is waited for", func(t *testing.T) {
		e, secret := s.Enforcer(t), apikey.NewSecret()
		answer := make(chan error, 1)
		go func() {
			_, err := e.Authenticate(secret)
			answer <- err
		}()
		began := time.Now()
		s.Command("acme", `{"type": "issue_key", "key": "k", "issue": {"fingerprint": "`+enforcer.Fingerprint(secret)+`"}}`)
		// On a busy machine the key may come after the wait, but never may the refusal come before its end.
		if err := <-answer; err != nil && time.Since(began) < 200*time.Millisecond {
			t.Errorf("the key was refused at once: %v", err)
		}
	})

	t.Run("bad requests", func(*testing.T) {
		admin("POST "+keys, `{}`, 400, `"field":"name"`)
		admin("POST "+keys, `{"name": "eu/prod"}`, 422, "rotate it")
		admin("POST "+keys, `{"name": "a", "until": "2020-01-01T00:00:00Z"}`, 422, "has passed")
		admin("POST "+keys, `{"name": "a", "labels": {"team": ""}}`, 400, "labels.team")
		admin("POST "+keys+"/eu%2Fprod/rotate", `{"grace_ms": -1}`, 400, "grace_ms")
		admin("POST "+keys+"/eu%2Fprod/rotate", `{"labels": {}}`, 400, `"field":"labels"`)
		admin("DELETE "+keys+"/none", "", 422, "no key named")
		for _, secret := range []string{present, revoked} {
			answers := admin("DELETE "+keys+"/"+secret, "", 400, "secret") + admin("POST /v1/events", `{"account": "acme", "key": "`+secret+`"}`, 400, "secret") +
				admin("POST /v1/check", `{"account": "acme", "key": "`+secret+`"}`, 400, "secret")
			if strings.Contains(answers, secret) {
				t.Errorf("an error repeats the secret: %s", answers)
			}
		}
		for _, token := range []string{stack.EmitToken, stack.ReadToken} {
			expect(t, s, token, "POST "+keys, `{"name": "a"}`, 403)
			expect(t, s, token, "POST "+keys+"/ci/rotate", `{}`, 403)
			expect(t, s, token, "DELETE "+keys+"/ci", "", 403)
		}
		expect(t, s, present, "GET /v1/accounts/acme", "", 401)
	})

	t.Run("forward-auth and the middleware answer 401", func(t *testing.T) {
		e := s.Enforcer(t)
		ownTable := func(_ *http.Request, check *schema.Check) error {
			check.Account = map[string]string{enforcer.Fingerprint(present): "acme"}[check.Key]
			return nil
		}
		for secret, want := range map[string]int{present: 200, revoked: 401, "wrong": 401, "": 401} {
			request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, s.URL+"/v1/forward-auth/key", nil)
			testkit.Must(t, err)
			request.Header = http.Header{"Authorization": {"Bearer " + secret}, "X-Tallygate-Token": {stack.EmitToken}, "X-Forwarded-Uri": {"/chat"}}
			response, err := http.DefaultClient.Do(request)
			testkit.Must(t, err)
			testkit.Must(t, response.Body.Close())
			got := []int{response.StatusCode}
			request.RemoteAddr = "127.0.0.1:1"
			for _, cfg := range []enforcer.HTTPConfig{{Identify: e.IdentifyByKey}, {Identify: ownTable, RequireAccount: true}} {
				recorder := httptest.NewRecorder()
				e.Middleware(cfg)(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})).ServeHTTP(recorder, request)
				got = append(got, recorder.Code)
			}
			if [3]int(got) != [3]int{want, want, want} {
				t.Errorf("%.8q gets %v, want %d", secret, got, want)
			}
		}
	})

	t.Run("accounts come in pages", func(t *testing.T) {
		s.Emit(`[{"account": "é"}, {"account": "b'c"}, {"account": "b"}, {"account": "Z"}]`)
		var pages []string
		for cursor, more := "", true; more; more = cursor != "" {
			page := decode[api.Accounts](t, admin("GET /v1/accounts?limit=2&cursor="+cursor, "", 200))
			for _, a := range page.Accounts {
				pages = append(pages, a.Account+"="+a.LifetimeSpend.String())
			}
			pages, cursor = append(pages, "|"), page.Next
		}
		if got, want := strings.Join(pages, " "), "Z=0 acme=0.5 | b=0 b'c=0 | é=0 |"; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
		for query, field := range map[string]string{"limit=0": "limit", "limit=1001": "limit", "cursor=!": "cursor", "plan=free": "plan"} {
			admin("GET /v1/accounts?"+query, "", 400, `"field":"`+field+`"`)
		}
	})
}

func TestKeysFileBesideIssuedKeys(t *testing.T) {
	file := filepath.Join(t.TempDir(), "keys.csv")
	const table = "key,account\nsk-kept,acme\nsk-moved,acme\nsk-tg-forgotten,acme\n"
	testkit.Must(t, os.WriteFile(file, []byte(table), 0o600))
	s := stack.Start(t, policy, "--keys", file, "--node-name", "front")
	identify := func(secret, want string) {
		t.Helper()
		expect(t, s, stack.EmitToken, "POST /v1/keys/identify", `{"key": "`+secret+`"}`, 200, want)
	}
	s.Command("acme", `{"type": "issue_key", "key": "moved", "issue": {"fingerprint": "`+enforcer.Fingerprint("sk-moved")+`"}}`)
	identify("sk-moved", `"name":"moved"`)
	s.Command("acme", `{"type": "revoke_key", "key": "moved"}`)
	identify("sk-moved", `"known":false`)
	identify("sk-tg-forgotten", `"known":false`)

	edit := func(text, gauge string) {
		t.Helper()
		testkit.Must(t, os.WriteFile(file, []byte(text), 0o600))
		testkit.Until(t, "the gauge is "+gauge, func() bool {
			return strings.Contains(expect(t, s, "", "GET /metrics", "", 200), "\ntallygate_node_keys_file_broken "+gauge)
		})
	}
	edit("key,account\nsk-orphan\n", "1")
	identify("sk-kept", `"account":"acme"`)
	testkit.Until(t, "the view has the trouble", func() bool { return s.SQL("SELECT trouble FROM nodes WHERE name = 'front'") != "" })
	if got := s.SQL("SELECT trouble FROM nodes WHERE name = 'front'"); !strings.Contains(got, "line 2") || strings.Contains(got, "sk-orphan") {
		t.Errorf("the trouble is %q", got)
	}
	edit(table, "0")
}
