package report_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/testenv/stack"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/web/client"
	"github.com/tallygate/tallygate/schema"
)

// notes returns those of an account's present statement.
func notes(t *testing.T, s *stack.Stack, account string) string {
	t.Helper()
	return notesOf(t, s, account, "")
}

func notesOf(t *testing.T, s *stack.Stack, account, month string) string {
	t.Helper()
	got, err := client.Call[report.Statement](t.Context(), &s.Client, http.MethodGet, client.AccountPath(account)+"/statement?month="+month, nil)
	testkit.Must(t, err)
	return strings.Join(got.Notes, "\n")
}

func TestStatementNotesCallsThatReportedNoUsage(t *testing.T) {
	s := stack.Start(t, prices+"\nhold_ttl: 1s\n")
	node := s.Enforcer(t)
	for _, account := range []string{"lost", "lost", "running"} {
		check := schema.Check{Account: account, Model: "demo", Estimate: schema.Usage{OutputTokens: 100_000}}
		if account == "running" {
			check.HoldFor = time.Hour
		}
		_, err := node.Check(t.Context(), check)
		testkit.Must(t, err)
	}
	testkit.Eventually(t, func() error {
		if got := notes(t, s, "lost"); !strings.Contains(got, "estimated at $2 in all") || !strings.Contains(got, "(calls: 2, expired from 20") {
			return fmt.Errorf("the notes are %q", got)
		}
		return nil
	})
	if got := notes(t, s, "running"); got != "" {
		t.Errorf("a call in progress gives the note %q", got)
	}
}

func TestStatementNotesAKilledNode(t *testing.T) {
	s := stack.Start(t, prices)
	startOn := func(spool string) *enforcer.Enforcer {
		return s.Enforcer(t, func(c *enforcer.Config) { c.Name, c.Producer.SpoolDir = "edge", spool })
	}
	s.Emit(`[{"account": "active"}, {"account": "earlier", "time": "` + time.Now().Add(-3*time.Hour).Format(time.RFC3339) + `"}]`)
	const kills = "SELECT groupArray(detail['node']) FROM decisions WHERE type = 'node_killed'"

	clean, killed := t.TempDir(), filepath.Join(t.TempDir(), "spool")
	node := startOn(clean)
	testkit.Must(t, os.CopyFS(killed, os.DirFS(clean))) // what a kill would leave now
	testkit.Must(t, node.Close(testkit.Patient(t)))
	s.Settle(startOn(clean))
	if got := s.SQL(kills) + notes(t, s, "active"); got != "[]" {
		t.Errorf("a clean restart gives %s", got)
	}

	testkit.Must(t, startOn(killed).Close(testkit.Patient(t)))
	s.Settle(startOn(killed))
	if got := s.SQL(kills); got != "['edge']" {
		t.Errorf("one kill and two starts give %s", got)
	}
	if got := notes(t, s, "active"); !strings.Contains(got, "A node ended without shutting down") || !strings.Contains(got, "(times: 1,") {
		t.Errorf("an account that was active has the notes %q", got)
	}
	if got := notes(t, s, "earlier"); got != "" {
		t.Errorf("an account that was not active has the notes %q", got)
	}
}

func TestAClosedStatementKeepsItsNoteOfAKillAndGainsNone(t *testing.T) {
	s := stack.Start(t, prices)
	s.Emit(`[{"account": "quiet", "time": "2025-01-05T00:00:00Z"}, {"id": "e", "account": "voided", "time": "2025-01-20T04:58:00Z"}]`)
	// No node can be killed in a month that is over, so this is the row that its kill would have left.
	testkit.Must(t, s.Books.Store.Conn().Exec(t.Context(), `INSERT INTO tg_decisions (partition, time, type, detail)
		SELECT 99, '2025-01-20 05:08:00', 'node_killed', map('last_alive', '2025-01-20T05:07:00Z')`))
	for _, account := range []string{"quiet", "voided"} {
		s.Command(account, `{"type": "close_month", "month": "2025-01"}`)
	}
	s.Emit(`{"account": "quiet", "time": "2025-01-20T05:07:00Z"}`)
	s.Command("voided", `{"type": "void_event", "event": "e"}`)
	s.Settle()
	if quiet, voided := notesOf(t, s, "quiet", "2025-01"), notesOf(t, s, "voided", "2025-01"); quiet != "" || !strings.Contains(voided, "2025-01-20T05:07:00Z") {
		t.Errorf("a late event gives the notes %q, and a late void %q", quiet, voided)
	}
}
