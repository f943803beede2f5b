package dashboard_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tallygate/tallygate/internal/core/apikey"
	"github.com/tallygate/tallygate/internal/testenv/stack"
	"github.com/tallygate/tallygate/internal/testkit"
)

var secrets = regexp.MustCompile(`sk-tg-[\w-]+`)

func TestKeys(t *testing.T) {
	s := stack.Start(t, teamPolicy)
	v, node := signIn(t, s, stack.Token), s.Enforcer(t)
	works := func(secret string, want bool) {
		t.Helper()
		testkit.Eventually(t, func() error {
			if _, err := node.Authenticate(secret); (err == nil) != want {
				return fmt.Errorf("the secret should work: %t, but the answer is: %w", want, err)
			}
			return nil
		})
	}
	secretIn := func(p page) string {
		t.Helper()
		p.is(t, http.StatusOK, "/account", "Copy it now.")
		if p.Header.Get("Cache-Control") != "no-store" || secrets.MatchString(fmt.Sprint(p.Header, p.Request.URL)) {
			t.Errorf("the secret may be kept: %v at %s", p.Header, p.Request.URL)
		}
		return secrets.FindString(p.html)
	}

	issue := v.get(acme).form("type", "issue_key", "name", "prod", "labels", "team=red, project=search")
	first := secretIn(v.post(acme, issue))
	works(first, true)
	if p := v.reads(acme, "prod project=search team=red active", "For key prod: issued."); secrets.MatchString(p.html) {
		t.Error("the account's page has the secret")
	}
	v.post(acme, issue).is(t, http.StatusUnprocessableEntity, "/account", "already has a key")
	for _, labels := range []string{"red", "team=red project=x", "team=a,team=b"} {
		v.post(acme, v.get(acme).form("type", "issue_key", "name", "other", "labels", labels)).is(t, http.StatusBadRequest, "/account", "labels")
	}
	reader := signIn(t, s, stack.ReadToken)
	reader.post(acme, reader.get(acme).form("type", "issue_key", "name", "mine")).is(t, http.StatusForbidden, "/account")
	v.post(acme, v.get(acme).form("type", "issue_key", "name", "mine", "csrf", "stale")).is(t, http.StatusForbidden, "/account")

	rotate := v.get(acme).form("type", "rotate_key", "key", "prod", "grace", "1h", "fingerprint", apikey.Fingerprint(first))
	second := secretIn(v.post(acme, rotate))
	v.post(acme, rotate).is(t, http.StatusBadRequest, "/account", "has had a new secret since", "the former secret works until")
	works(second, true)
	works(first, true)

	v.post(acme, v.get(acme).form("type", "expire_key", "key", "prod", "until", "2099-01-01")).is(t, http.StatusOK, "/account")
	v.reads(acme, "expires 1 Jan 2099 00:00 UTC")
	v.post(acme, v.get(acme).form("type", "revoke_key", "key", "prod")).is(t, http.StatusOK, "/account", "The key is revoked.")
	v.reads(acme, "team=red revoked")
	works(first, false)
	works(second, false)
}

func TestLabelLimitsAndPlans(t *testing.T) {
	s := stack.Start(t, teamPolicy)
	v := signIn(t, s, stack.Token)
	v.reads(acme, "team_budget counts each team apart")
	s.Emit(`{"account": "acme", "model": "m", "labels": {"team": "blue"}, "usage": {"input_tokens": 5}}`)
	s.Emit(`{"account": "acme", "model": "m", "labels": {"team": "red"}, "usage": {"input_tokens": 20}}`)
	p := v.reads(acme, "Limits on labels team=red $20.00 of $20.00 100% team_budget · spend per month", "team=blue $5.00 of $20.00 25%")
	v.post(acme, p.form("type", "override_limit", "limit", "team_budget", "label", "team=red", "max", "50")).is(t, http.StatusOK, "/account")
	p = v.reads(acme, "team=red $20.00 of $50.00 40%", "team=blue $5.00 of $20.00", "team_budget is set to $50.00 for team=red.")
	v.post(acme, p.form("type", "reset_limit", "limit", "team_budget", "label", "team=blue")).is(t, http.StatusOK, "/account")
	if p = v.reads(acme, "reset the count of team_budget"); strings.Contains(p.text(), "$5.00 of") {
		t.Error("the count that was reset is still shown")
	}

	v.post(acme, v.get(acme).form("type", "set_plan", "plan", "gone")).is(t, http.StatusUnprocessableEntity, "/account", "gone")
	v.post(acme, v.get(acme).form("type", "set_plan", "plan", "open")).is(t, http.StatusOK, "/account", "The plan is changed.")
	v.reads(acme, "acme active open", "Moved from plan teams to open")
}

func TestABrokenKeysFileIsShown(t *testing.T) {
	file := filepath.Join(t.TempDir(), "keys.csv")
	testkit.Must(t, os.WriteFile(file, []byte("key,account\nsk-0123456789abcdefghij,acme\n"), 0o600))
	s := stack.Start(t, teamPolicy, "--node-name", "edge", "--keys", file)
	testkit.Must(t, os.WriteFile(file, []byte("key,account\n\"unfinished\n"), 0o600))
	signIn(t, s, stack.ReadToken).reads("/", "edge in trouble", "The node edge is in trouble:", "keys.csv")
}
