package aggregator

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/books/verify"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testenv"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/transport/topic"
	"github.com/tallygate/tallygate/schema"
)

// through has an aggregator reach ClickHouse by another address.
func (r *rig) through(dsn string) func(*Aggregator) {
	return func(a *Aggregator) {
		testkit.Must(r, a.books.Store.Close())
		a.books.Store = openStore(r, dsn)
	}
}

func TestManyNewAccountsAreStoredThroughALoadBalancer(t *testing.T) {
	r := newRig(t, 1)
	dsn := testenv.BehindHAProxy(t, r.clickhouse.DSN())
	var accounts []string
	for i := range 380 {
		accounts = append(accounts, fmt.Sprintf("%08x-1111-4222-8333-444455556666", i))
		r.send(event(accounts[i], accounts[i], "demo", 1_000_000))
	}
	r.start(r.through(dsn))
	r.expectBooks(380, "380")

	books := openStore(t, dsn)
	page, err := report.Usage(t.Context(), books, report.Query{Filter: map[string][]string{"account": accounts[:200]}})
	if err != nil || len(page.Rows) != 1 || page.Rows[0].Cost.String() != "200" {
		t.Errorf("200 accounts have %+v, error %v", page.Rows, err)
	}
	// Each day in this zone cuts an hour, so the report has thousands of edges.
	zone, err := time.LoadLocation("Asia/Kolkata")
	testkit.Must(t, err)
	old := event("old", "acme", "demo", 2_000_000)
	old.Event.Time = time.Now().AddDate(-4, 0, 0)
	r.send(old)
	r.settle()
	page, err = report.Usage(t.Context(), books, report.Query{Window: "day", Zone: zone})
	if err != nil || len(page.Rows) < 2 || page.Rows[0].Cost.String() != "2" {
		t.Errorf("four years by day have %+v, error %v", page.Rows, err)
	}
	result, err := verify.Run(t.Context(), books, verify.Options{Differs: func(text string) { t.Error(text) }})
	if err != nil || result.Accounts != 381 {
		t.Errorf("verify gave %+v, error %v", result, err)
	}
}

// newReplicatedRig is a rig whose own store reads all that has been acknowledged.
func newReplicatedRig(t *testing.T) (*rig, *testenv.Replica) {
	r := &rig{TB: t, kafka: testenv.Kafka(t), nats: testenv.NATS(t), clickhouse: testenv.ClickHouseOwn(t)}
	replica := testenv.ClickHouseReplica(t, r.clickhouse.DSN())
	r.topic = topic.Open(topic.Config{Brokers: []string{r.kafka.Addr()}})
	t.Cleanup(r.topic.Close)
	testkit.Must(t, r.topic.Create(t.Context(), 1, 1, 0))
	openStore(t, replica.DSN())
	r.store = openStore(t, r.clickhouse.DSN())
	r.send(policyRecord(t, 1, testPolicy))
	return r, replica
}

func grant(id, amount string) *wire.Record {
	money, _ := schema.ParseMoney(amount)
	return command(schema.Command{ID: id, Type: schema.AddCredits, Account: "acme", Amount: &money})
}

// twenty returns events of $1, enough of them to be sifted through tg_ids.
func twenty(prefix string) (records []*wire.Record) {
	for i := range 20 {
		records = append(records, event(fmt.Sprint(prefix, i), "acme", "demo", 1_000_000))
	}
	return records
}

// The replica lacks one table's part of the second of three flushes, and has the third.
func TestANewOwnerWaitsForAReplicaThatLacksAPart(t *testing.T) {
	void := &wire.Record{Kind: wire.KindCorrection, Event: schema.Event{ID: "v", Account: "acme"}, Correction: &wire.Correction{Corrects: "b0", Undo: true}}
	for _, c := range []struct {
		name, table string
		next        []*wire.Record
		requests    int
	}{
		{"a resent event", "tg_entries", twenty("b")[:1], 21},
		{"many resent events", "tg_ids", twenty("b"), 21},
		{"a void", "tg_entries", []*wire.Record{void}, 20},
		{"a resent grant", "tg_commands", []*wire.Record{grant("g", "100")}, 21},
		{"a balance", "tg_subjects", twenty("c")[:1], 22},
		{"a total", "tg_rollups", twenty("c")[:1], 22},
	} {
		t.Run(c.name, func(t *testing.T) {
			r, replica := newReplicatedRig(t)
			first := r.start(r.through(replica.DSN()))
			r.settle()
			replica.Lag(time.Hour, c.table)
			r.send(append([]*wire.Record{grant("g", "100")}, twenty("b")...)...)
			r.settle()
			testkit.Must(t, first.stop())
			replica.Lag(0)
			second := r.start(r.through(replica.DSN()))
			r.send(event("a", "other", "demo", 1_000_000), command(schema.Command{ID: "u", Type: schema.Unban, Account: "other"}))
			r.settle()
			testkit.Must(t, second.stop())

			replica.Answer(1)
			r.send(c.next...)
			r.start(r.through(replica.DSN()))
			testkit.Until(t, "the replica is refused or believed", func() bool { return replica.Refused() > 3 || r.settled() == nil })
			if replica.Refused() == 0 {
				t.Error("the replica was believed")
			}
			replica.CatchUp()
			r.settle()
			for _, view := range strings.Fields("usage_minute usage_month") {
				r.expect("SELECT sum(requests), sum(cost) FROM "+view, fmt.Sprint(c.requests, " ", c.requests))
			}
			r.expect("SELECT credit_balance FROM accounts WHERE account = 'acme'", fmt.Sprint(101-c.requests))
		})
	}
}

func TestAnOwnerFindsTheReplicaThatIsNotBehind(t *testing.T) {
	r, replica := newReplicatedRig(t)
	replica.Lag(time.Hour)
	replica.Lag(0, "tg_subjects", "tg_migrations")
	replica.Answer(2)
	for round := range 3 {
		owner := r.start(r.through(replica.DSN()))
		r.send(append(twenty("a"), twenty(fmt.Sprint(round, "-"))...)...)
		r.expectBooks(40+20*round, fmt.Sprint(40+20*round))
		testkit.Must(t, owner.stop())
	}
}

func TestStatementsAndSnapshotsAreRightOrRefused(t *testing.T) {
	for _, table := range strings.Fields("tg_entries tg_rollups tg_moves tg_subjects") {
		t.Run(table, func(t *testing.T) {
			r, replica := newReplicatedRig(t)
			books := openStore(t, replica.DSN())
			flush := func(records ...*wire.Record) {
				r.send(records...)
				owner := r.start(r.through(replica.DSN()))
				r.settle()
				testkit.Must(t, owner.stop())
			}
			replica.Lag(time.Hour, table)
			flush(append([]*wire.Record{grant("g", "5")}, twenty("b")...)...)
			replica.Lag(0)
			flush(event("a", "other", "demo", 1))
			replica.Answer(1)
			statement := func() (report.Statement, error) {
				return report.MonthlyStatement(t.Context(), books, policy.Empty(), report.StatementQuery{Account: "acme"})
			}
			if s, err := statement(); !errors.Is(err, store.ErrStale) {
				t.Errorf("the statement is %+v, error %v", s, err)
			}
			if _, err := books.Snapshot(t.Context(), 0, 1, 0); errors.Is(err, store.ErrStale) != (table == "tg_subjects") {
				t.Errorf("the snapshot's error is %v", err)
			}
			replica.Answer(2)
			if s, err := statement(); err != nil || s.Total.String() != "20" || s.AmountDue.String() != "15" {
				t.Errorf("with one good replica, the statement is %+v, error %v", s, err)
			}
		})
	}
}

// The replica lacks the first of two flushes, and has the second.
func TestReportsAndAlertsAreRightOrRefused(t *testing.T) {
	r, replica := newReplicatedRig(t)
	books := openStore(t, replica.DSN())
	for _, account := range []string{"first", "second"} {
		replica.Lag(0)
		if account == "first" {
			replica.Lag(time.Hour, "tg_entries", "tg_rollups", "tg_decisions")
		}
		r.send(event(account, account, "demo", 60_000_000))
		owner := r.start(r.through(replica.DSN()))
		r.settle()
		testkit.Must(t, owner.stop())
	}
	for name, read := range map[string]func() (bool, error){
		"usage": func() (bool, error) {
			page, err := report.Usage(t.Context(), books, report.Query{})
			return len(page.Rows) == 1 && page.Rows[0].Cost.String() == "120", err
		},
		"decisions": func() (bool, error) {
			page, err := report.Decisions(t.Context(), books, report.DecisionQuery{Types: []string{"suspended"}})
			return len(page.Decisions) == 2, err
		},
		"alerts": func() (bool, error) {
			found, err := books.DecisionsAfter(t.Context(), store.Delivery{Position: wire.NoPosition}, 100)
			return slices.ContainsFunc(found, func(d store.Undelivered) bool { return d.Subject.Account == "first" }), err
		},
		"a view": func() (bool, error) {
			var events int64
			err := books.Select(t.Context(), "SELECT toInt64(count()) FROM events", nil, []any{&events}, func() error { return nil })
			return events == 2, err
		},
		"verify": func() (bool, error) {
			result, err := verify.Run(t.Context(), books, verify.Options{Differs: func(string) {}})
			return result.Differences == 0 && result.Entries == 2, err
		},
	} {
		replica.Answer(1)
		if _, err := read(); !errors.Is(err, store.ErrStale) {
			t.Errorf("%s: from the replica that lags, the error is %v", name, err)
		}
		replica.Answer(2)
		if right, err := read(); !right || err != nil {
			t.Errorf("%s: with one good replica, the answer is wrong; error %v", name, err)
		}
	}
}

func TestAnOperatorCanAcceptThatRowsAreGone(t *testing.T) {
	r := newRig(t, 1)
	first := r.start()
	r.send(grant("g", "5"))
	r.settle()
	testkit.Must(t, first.stop())
	testkit.Must(t, r.store.Conn().Exec(t.Context(), "TRUNCATE TABLE tg_commands"))
	if err := r.store.Prove(t.Context()); !errors.Is(err, store.ErrStale) {
		t.Errorf("with a table emptied, the proof gives %v", err)
	}
	testkit.Must(t, r.store.Conn().Exec(t.Context(), "ALTER TABLE tg_subjects UPDATE receipts = '' WHERE kind = 'checkpoint' SETTINGS mutations_sync = 2"))
	r.start()
	r.send(grant("h", "1"))
	r.expect("SELECT credit_balance FROM accounts", "6")
	testkit.Must(t, r.store.Prove(t.Context()))
}
