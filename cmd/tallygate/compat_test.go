package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/rs/zerolog"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/embedded"
	"github.com/tallygate/tallygate/internal/embedded/datadir"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/producer"
	"github.com/tallygate/tallygate/schema"
)

// Each archive in testdata/folders is a data folder as one release left it, and every
// later release must open them all. Never rewrite one: when a format changes, add another.
var writeFolder = flag.String("write-folder", "", "write testdata/folders/NAME.tar.gz with this version")

// Nothing in the folder may depend on the day on which it is opened. So the policy has no
// budget, no ban or override ends, and the only repeated event is already in the log, where
// its time of arrival is fixed within the dedupe window.
const folderPolicy = `
version: 1
default_plan: free
prices:
  - {model: m, per: 1000000, rates: {input_tokens: "2.50", output_tokens: "10"}}
plans:
  free: {}
  prepaid:
    limits:
      - {name: no_credit, kind: credit}
      - {name: gpus, kind: held, max: 4}
      - {name: rpm, scope: key, kind: sliding, window: 1m, max: 100}
  teams:
    limits:
      - {name: team, scope: label.team, kind: bucket, window: 400d, meter: cost, max: "0.001"}
`

const folderCredits = `{"id": "credits", "type": "add_credits", "amount": "100.000000000001"}`

func folderEvent(id, account, at string, input int) string {
	return fmt.Sprintf(`{"id": %q, "account": %q, "key": "k", "model": "m", "time": %q, "labels": {"team": "a"},
		"usage": {"input_tokens": %d, "output_tokens": 1000}}`, id, account, at, input)
}

func TestWriteFolder(t *testing.T) {
	if *writeFolder == "" {
		t.Skip("needs -write-folder NAME")
	}
	s := newShell(t)
	dir, err := datadir.Open(s.data)
	testkit.Must(t, err)
	for i, secret := range []*string{
		&dir.Token, &dir.EmitToken, &dir.ReadToken, &dir.NATSPassword, &dir.NATSNodePassword, &dir.ClickHousePassword, &dir.ReaderPassword,
	} {
		*secret = fmt.Sprint("not-a-secret-", i)
	}
	testkit.Must(t, dir.Save())
	testkit.Must(t, dir.Close())

	up := s.up("--policy", s.file("policy.yaml", folderPolicy))
	for _, c := range [][2]string{
		{"acme", folderCredits},
		{"acme", `{"type": "set_plan", "plan": "prepaid"}`},
		{"acme", `{"type": "override_limit", "limit": "rpm", "key": "closed", "max": "0"}`},
		{"acme", `{"type": "acquire", "limit": "gpus", "resource": "trainer", "count": 3}`},
		{"broke", `{"type": "set_plan", "plan": "prepaid"}`},
		{"rogue", `{"type": "ban"}`},
	} {
		s.post(up.url+"/v1/accounts/"+c[0]+"/commands", c[1])
	}
	stored := folderEvent("stored-1", "acme", "2025-01-31T23:59:59Z", 1_000_000)
	s.post(up.url+"/v1/events", stored)
	s.post(up.url+"/v1/events", folderEvent("stored-2", "acme", "2025-02-01T00:00:00Z", 2_000_000))
	s.post(up.url+"/v1/events", folderEvent("stored-3", "broke", "2025-02-01T00:00:00Z", 0))
	s.awaitSQL("SELECT count() FROM events", "3")
	writeCredit(s, up)
	writeKeys(s, up)
	testkit.Must(t, up.stop(syscall.SIGTERM))

	// With the broker alone, records stay past the checkpoint. With none, they stay in the spool.
	kafka, err := embedded.StartKafka(embedded.KafkaConfig{Dir: filepath.Join(s.data, "kafka"), Addr: "127.0.0.1:0"})
	testkit.Must(t, err)
	emit := func(events ...string) error {
		p, err := producer.New(producer.Config{Brokers: []string{kafka.Addr()}, SpoolDir: filepath.Join(s.data, "spool"), Logger: zerolog.Nop()})
		testkit.Must(t, err)
		for _, text := range events {
			var e schema.Event
			testkit.Must(t, json.Unmarshal([]byte(text), &e))
			testkit.Must(t, p.Emit(e))
		}
		return p.Close(t.Context())
	}
	testkit.Must(t, emit(stored, folderEvent("logged", "acme", "2025-02-01T00:00:01Z", 4_000_000)))
	testkit.Must(t, kafka.Close())
	if emit(folderEvent("spooled", "acme", "2025-02-01T00:01:00Z", 8_000_000)) == nil {
		t.Fatal("the event has left the spool")
	}
	pack(t, s.data, filepath.Join("testdata", "folders", *writeFolder+".tar.gz"))
}

func TestFoldersOfEarlierReleasesOpen(t *testing.T) {
	archives, _ := filepath.Glob(filepath.Join("testdata", "folders", "*.tar.gz"))
	if len(archives) == 0 {
		t.Fatal("testdata/folders has no archive")
	}
	for _, archive := range archives {
		t.Run(filepath.Base(archive), func(t *testing.T) {
			s := newShell(t)
			unpack(t, archive, s.data)
			up := s.up()
			// Format 1 knew no debt: the cent that "broke" overspent stays billable, and its next credit stays whole.
			if filepath.Base(archive) == "format-1.tar.gz" {
				checkFolder(t, s, up, "1")
				return
			}
			checkFolder(t, s, up, "0.99")
			checkCredit(s, up)
			if filepath.Base(archive) != "format-2.tar.gz" {
				checkKeys(s, up)
			}
		})
	}
}

func checkFolder(t *testing.T, s *shell, up *server, leftOfADollar string) {
	const rollups = "SELECT start, sum(requests), sum(cost) FROM usage_%s WHERE account = 'acme' AND labels['team'] = 'a' GROUP BY start ORDER BY start"
	const accounts = "SELECT account, plan, status, credit_balance, spent FROM accounts WHERE account NOT IN ('credit', 'teams') ORDER BY account"
	s.awaitSQL("SELECT id, cost FROM events WHERE account NOT IN ('credit', 'teams') ORDER BY id", "logged 10.01; spooled 20.01; stored-1 2.51; stored-2 5.01; stored-3 0.01")
	s.awaitSQL(fmt.Sprintf(rollups, "minute"), "2025-01-31 23:59:00 1 2.51; 2025-02-01 00:00:00 2 15.02; 2025-02-01 00:01:00 1 20.01")
	s.awaitSQL(accounts, "acme prepaid active 62.460000000001 37.54; broke prepaid suspended 0 0.01; rogue free banned 0 0")
	s.awaitSQL("SELECT type FROM decisions WHERE account = 'rogue'", "banned")
	if token := s.env["TALLYGATE_TOKEN"]; token != "not-a-secret-0" {
		t.Errorf("the token has changed to %s", token)
	}
	for check, want := range map[string]string{
		`{"account": "acme", "key": "k"}`:      `"allowed":true`,
		`{"account": "acme", "key": "closed"}`: `"reason":"rpm"`,
		`{"account": "broke"}`:                 `"reason":"no_credit"`,
		`{"account": "rogue"}`:                 `"reason":"banned"`,
	} {
		if verdict := s.post(up.url+"/v1/check", check); !strings.Contains(verdict, want) {
			t.Errorf("%s gives %s, want %s", check, verdict, want)
		}
	}
	s.fails("3 of 4 are held", "quota", "acquire", "acme", "gpus", "another", "--count", "2")

	s.post(up.url+"/v1/accounts/acme/commands", folderCredits) // its id is remembered
	s.post(up.url+"/v1/accounts/broke/commands", `{"type": "add_credits", "amount": "1"}`)
	s.post(up.url+"/v1/events", folderEvent("added", "acme", "2025-01-31T23:59:00Z", 16_000_000))
	s.awaitSQL(accounts, "acme prepaid active 22.450000000001 77.55; broke prepaid active "+leftOfADollar+" 0.01; rogue free banned 0 0")
	for grain, start := range map[string]string{"hour": "2025-01-31 23:00:00", "day": "2025-01-31 00:00:00", "month": "2025-01-01 00:00:00"} {
		s.awaitSQL(fmt.Sprintf(rollups, grain), start+" 2 42.52; 2025-02-01 00:00:00 3 35.03")
	}
	s.run("verify")
}

// writeCredit adds what format 2 brought: grants, a void, debt that was paid, and a closed month.
func writeCredit(s *shell, up *server) {
	s.run("account", "credit", "set-plan", "prepaid")
	s.post(up.url+"/v1/events", folderEvent("owed", "credit", "2025-03-01T00:00:00Z", 396_000))
	s.run("account", "credit", "add-credits", "3", "--id", "gift", "--promotional", "--until", "2150-01-01T00:00:00Z")
	s.run("account", "credit", "add-credits", "10", "--id", "order")
	s.post(up.url+"/v1/events", folderEvent("split", "credit", "2025-03-02T00:00:00Z", 1_996_000))
	s.post(up.url+"/v1/events", folderEvent("wrong", "credit", "2025-03-03T00:00:00Z", 796_000))
	s.run("account", "credit", "void-event", "wrong")
	s.run("account", "credit", "close-month", "2025-03")
}

func checkCredit(s *shell, up *server) {
	const grants = "SELECT id, kind, remaining FROM grants WHERE account = 'credit' ORDER BY id"
	s.awaitSQL(grants, "order bought 7")
	s.fails("already void", "account", "credit", "void-event", "wrong")
	s.run("account", "credit", "void-event", "split")
	s.run("account", "credit", "void-event", "owed")
	s.awaitSQL(grants, "gift promotional 3; order bought 10")
	s.post(up.url+"/v1/events", folderEvent("late", "credit", "2025-03-04T00:00:00Z", 0))
	march, text := s.statement("credit", "2025-03")
	s.same(text, "6 5 1 0", march.Total, march.CreditsApplied, march.OwedChange, march.AmountDue)
	s.run("verify")
}

// writeKeys adds what format 3 brought: issued keys, and the count of a label. That is a bucket's debt, which takes a century to refill.
func writeKeys(s *shell, up *server) {
	s.run("account", "teams", "set-plan", "teams")
	for _, name := range []string{"live", "revoked"} {
		s.post(up.url+"/v1/accounts/teams/commands", fmt.Sprintf(`{"type": "issue_key", "key": %q, "issue": {"fingerprint": %q, "labels": {"team": "red"}}}`,
			name, enforcer.Fingerprint("not-a-secret-"+name)))
	}
	s.run("key", "revoke", "teams", "revoked")
	s.post(up.url+"/v1/events", `{"account": "teams", "key": "live", "model": "m", "usage": {"output_tokens": 10000}}`)
	s.awaitSQL("SELECT labels['team'], cost FROM events WHERE account = 'teams'", "red 0.1")
}

func checkKeys(s *shell, up *server) {
	for secret, want := range map[string]string{"not-a-secret-live": `"account":"teams","name":"live"`, "not-a-secret-revoked": "no longer works"} {
		if got := s.post(up.url+"/v1/keys/identify", `{"key": "`+secret+`"}`); !strings.Contains(got, want) {
			s.t.Errorf("%s gives %s, want %s", secret, got, want)
		}
	}
	s.awaitVerdict(up, `{"account": "teams", "key": "live"}`, "team")
	s.awaitVerdict(up, `{"account": "teams", "labels": {"team": "blue"}}`, "")
}

// awaitSQL waits for a result, written with spaces between columns and "; " between rows.
func (s *shell) awaitSQL(query, want string) {
	s.t.Helper()
	testkit.Eventually(s.t, func() error {
		if got := strings.NewReplacer("\t", " ", "\n", "; ").Replace(s.sql(query)); got != want {
			return fmt.Errorf("%s gives %q, want %q", query, got, want)
		}
		return nil
	})
}
