package simulate_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/core/node"
	"github.com/tallygate/tallygate/schema"
)

func fingerprint(secret int) string { return fmt.Sprintf("key_%032d", secret) }

// keyCommand issues or rotates the key prod. The rest is further fields of the command.
func keyCommand(kind string, secret int, labels, rest string) string {
	return fmt.Sprintf(`{"type": "%s_key", "key": "prod", "issue": {"fingerprint": %q, "labels": {%s}}%s}`, kind, fingerprint(secret), labels, rest)
}

// works checks which of the secrets 1 to 4 work, on each node and on one that starts now.
func (f *fleet) works(want string) {
	f.Helper()
	for _, m := range append([]*member{f.start()}, f.nodes...) {
		m.Sweep(f.clock(m))
		got := ""
		for secret := 1; secret <= 4; secret++ {
			if key, err := m.Key(fingerprint(secret), f.clock(m)); err == nil {
				got += fmt.Sprint(secret)
				same(f, "whose key", key.Account+"/"+key.Name, "acme/prod")
			}
		}
		same(f, "the secrets that work", got, want)
	}
}

func TestLifeOfAKey(t *testing.T) {
	f := newFleet(t, 2, budget("1"))
	refused := func(command, want string) {
		t.Helper()
		if got := f.command(command); !strings.Contains(got, want) {
			t.Errorf("%s gives %q, want %q", command, got, want)
		}
	}
	refused(`{"type": "revoke_key", "key": "prod"}`, "no key named")
	f.obey(keyCommand("issue", 1, "", ""))
	refused(keyCommand("issue", 2, "", ""), "already has a key")
	refused(keyCommand("rotate", 1, "", ""), "has had this secret")
	f.wait(400 * 24 * time.Hour)
	f.works("1")

	f.obey(keyCommand("rotate", 2, "", `, "for_ms": 3600000`))
	f.changeOwner()
	f.wait(time.Hour - 1)
	f.works("12")
	f.wait(1)
	f.works("2")
	f.obey(keyCommand("rotate", 3, "", ""))
	f.works("3")

	f.obey(`{"type": "expire_key", "key": "prod", "for_ms": 60000}`)
	f.wait(time.Minute - 1)
	f.works("3")
	f.wait(1)
	f.works("")
	refused(keyCommand("rotate", 4, "", ""), "issue it again")

	f.obey(keyCommand("issue", 1, "", ""))
	f.obey(keyCommand("rotate", 4, "", `, "for_ms": 3600000`))
	f.works("14")
	f.obey(`{"type": "revoke_key", "key": "prod"}`)
	f.works("")
	f.wait(48 * time.Hour)
	f.works("")
	// Were it unknown, a row in a keys file would let it in again.
	if _, err := f.nodes[0].Key(fingerprint(4), f.now.UnixNano()); !errors.Is(err, node.ErrEndedKey) {
		t.Errorf("two days after it was revoked, the key gives %v", err)
	}
}

func TestSecretOfTwoAccountsBillsNeither(t *testing.T) {
	f := newFleet(t, 1, budget("1"))
	f.obey(keyCommand("issue", 1, "", ""))
	f.obey(keyCommand("issue", 1, "", `, "account": "other"`))
	f.works("")
	f.obey(`{"type": "revoke_key", "key": "prod", "account": "other"}`)
	f.works("1")
}

func TestLabelsOfAKeyWin(t *testing.T) {
	f := newFleet(t, 2, labelBudget("team", "1"), labelBudget("project", "2"))
	f.obey(keyCommand("issue", 1, `"team": "red"`, ""))
	check := labelled("team=blue project=x", 50)
	check.Key = "prod"
	f.settle(f.nodes[1], f.expect(f.nodes[0], check, ""), 20)
	f.emit(f.nodes[1], schema.Event{Key: "prod", Model: "m", Usage: cents(5), Labels: labelsOf("team=blue")})
	f.sync()
	f.hasLeft("team=red", 75, "team")
	f.hasLeft("team=blue", 100, "team")
	f.hasLeft("project=x", 180, "project")
	same(t, "the caller's own map", check.Labels["team"], "blue")

	// A call in flight stays with the team that it was allowed for.
	v := f.expect(f.nodes[0], check, "")
	f.obey(keyCommand("rotate", 2, `"team": "green"`, ""))
	f.settle(f.nodes[1], v, 10)
	f.sync()
	f.hasLeft("team=red", 65, "team")
	f.hasLeft("team=green", 100, "team")
}
