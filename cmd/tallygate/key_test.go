package main

import (
	"strings"
	"syscall"
	"testing"

	"github.com/tallygate/tallygate/internal/testkit"
)

func TestKeysFromTheCommandLineOutliveARestart(t *testing.T) {
	s := newShell(t)
	up := s.up("--policy", "demo")
	secret := func(args ...string) string { return strings.TrimSpace(s.run(append([]string{"key"}, args...)...)) }
	former := secret("issue", "acme", "prod", "--label", "team=red", "--label", "project=x")
	present := secret("rotate", "acme", "prod", "--grace", "1h")
	revoked := secret("issue", "acme", "ci", "--for", "720h")
	s.run("key", "revoke", "acme", "ci")
	s.run("key", "expire", "acme", "prod", "--until", "2150-01-01T00:00:00Z")
	s.fails("revoke it", "key", "expire", "acme", "prod")
	s.fails("rotate it", "key", "issue", "acme", "prod")
	s.fails("secret", "key", "revoke", "acme", present)
	testkit.Must(t, up.stop(syscall.SIGTERM))

	up = s.up()
	for secret, want := range map[string]string{former: `"name":"prod"`, present: `"name":"prod"`, revoked: "no longer works"} {
		if got := s.post(up.url+"/v1/keys/identify", `{"key": "`+secret+`"}`); !strings.Contains(got, want) {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	s.says([]string{"ci,revoked,,", "prod,active,project=x team=red,", ",2150-01-01T00:00:00Z,"}, "key", "list", "acme", "--format", "csv")
}
