package store

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/rollup"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testenv"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/transport/topic"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

func open(t testing.TB, dsn string) *Store {
	s, err := Open(Config{DSN: dsn})
	testkit.Must(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func migrated(t testing.TB) *Store {
	s := open(t, testenv.ClickHouse(t))
	testkit.Must(t, s.Migrate(t.Context(), MigrateOptions{}))
	return s
}

func expect(t *testing.T, s *Store, query, want string) {
	t.Helper()
	var got string
	testkit.Must(t, s.conn.QueryRow(t.Context(), "SELECT arrayStringConcat(arraySort(groupArray(concatWithSeparator(' ', * APPLY toString))), '; ') FROM ("+query+")").Scan(&got))
	if got != want {
		t.Errorf("%s\ngave %q\nwant %q", query, got, want)
	}
}

func TestMigrationsAtOnceAgree(t *testing.T) {
	dsn := testenv.ClickHouse(t)
	if _, err := open(t, dsn).Books(t.Context()); !errors.Is(err, ErrSchema) {
		t.Errorf("before the migration: %v", err)
	}
	ids, errs := make([]uint64, 4), make([]error, 4)
	var group sync.WaitGroup
	for i := range ids {
		s := open(t, dsn)
		group.Go(func() {
			if errs[i] = s.Migrate(t.Context(), MigrateOptions{}); errs[i] == nil {
				ids[i], errs[i] = s.Books(t.Context())
			}
		})
	}
	group.Wait()
	testkit.Must(t, errors.Join(errs...))
	if ids[0] == 0 || len(slices.Compact(slices.Clone(ids))) != 1 {
		t.Errorf("the books are %v", ids)
	}

	s := open(t, dsn)
	testkit.Must(t, s.conn.Exec(t.Context(), "INSERT INTO tg_migrations SELECT 99"))
	if err := s.Migrate(t.Context(), MigrateOptions{}); !errors.Is(err, ErrSchema) || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("with a newer schema: %v", err)
	}
}

func TestAnOvertakenMigrationLeavesTheNewestTables(t *testing.T) {
	s := migrated(t)
	tables := func() (all string) {
		const query = "SELECT toString(arraySort(groupArray(create_table_query))) FROM system.tables WHERE database = currentDatabase()"
		testkit.Must(t, s.conn.QueryRow(t.Context(), query).Scan(&all))
		return all
	}
	want := tables()
	for from := range schemaVersion() {
		statements, err := ddl(s.Database(), MigrateOptions{}, from)
		testkit.Must(t, err)
		testkit.Must(t, s.runMigrations(t.Context(), s.conn, nil, statements, from))
		if got := tables(); got != want {
			t.Errorf("a late run from version %d leaves\n%s\nwant\n%s", from, got, want)
		}
	}
}

// There is no cluster to run it on, but the engine can parse it.
func TestReplicatedDDLParses(t *testing.T) {
	s := migrated(t)
	statements, err := ddl("books", MigrateOptions{Cluster: "main"}, 0)
	testkit.Must(t, err)
	for _, statement := range statements {
		var parsed string
		testkit.Must(t, s.conn.QueryRow(t.Context(), "SELECT formatQuery({sql:String})", clickhouse.Named("sql", statement)).Scan(&parsed))
		if strings.HasPrefix(parsed, "CREATE") && !strings.Contains(parsed, "ON CLUSTER main") || strings.Contains(parsed, "= ReplacingMergeTree") {
			t.Errorf("not replicated: %s", parsed)
		}
	}
	if _, err := DDL("books", MigrateOptions{Cluster: "a b"}); err == nil {
		t.Error("a cluster name with a space was taken")
	}
}

func TestErrorsHideThePassword(t *testing.T) {
	server := testenv.ClickHouseOwn(t)
	server.Stop()
	_, down := open(t, server.DSN()).Books(t.Context())
	_, bad := Open(Config{DSN: "http://user:full-secret@host:port/%zz"})
	for _, err := range []error{down, bad} {
		if err == nil || strings.Contains(err.Error(), "full-secret") {
			t.Errorf("got %v", err)
		}
	}
}

func TestEntriesAreStoredExactly(t *testing.T) {
	s := migrated(t)
	e := ledger.Entry{
		Position: 7, Kind: ledger.EntryEvent, Time: 1_700_000_000_123_456_789,
		ID: "i", Account: "a", Key: "k", User: "u", Model: "m", Endpoint: "e", Ref: "r", Reason: "why",
		Labels: map[string]string{"b": "2", "a": "1"}, Denied: 6, Unpriced: -1, Estimated: true,
		Cost: fixed.MustParse("-12345678901234567890.000000000029"),
		Usage: schema.Usage{
			Requests: 1, InputTokens: 2, CacheReadTokens: 3, CacheWriteTokens: 4, OutputTokens: 5,
			Other: map[string]schema.Quantity{"gpu_seconds": schema.Quantity(fixed.MustParse("0.29"))},
		},
	}
	for i, protocol := range []clickhouse.Protocol{clickhouse.HTTP, clickhouse.Native} {
		// The connection stays HTTP, but the insert takes the way of the native protocol.
		s.options.Protocol = protocol
		testkit.Must(t, s.WriteEntries(t.Context(), []Writes{{Partition: i, Writes: ledger.Writes{Entries: []ledger.Entry{e}}}}))
		found, err := s.Unfinished(t.Context(), Empty(2))
		testkit.Must(t, err)
		if !reflect.DeepEqual(found[i].Entries, []ledger.Entry{e}) {
			t.Errorf("%v: got %+v", protocol, found[i].Entries)
		}
		e.Position++
	}
	expect(t, s, "SELECT DISTINCT time, cost, other, labels FROM events",
		"2023-11-14 22:13:20.123456789 -12345678901234567890.000000000029 {'gpu_seconds':0.29} {'a':'1','b':'2'}")
}

var awkward = []string{"plain", "o'hara", `back\slash\`, `"quoted", [x]`, "çelik ☃", "{ids:String} $ids ? $1", `\N`, "NULL", " "}

func TestLookupsFindAnyName(t *testing.T) {
	s := migrated(t)
	var w ledger.Writes
	var ids []ledger.Identity
	var subjects []wire.Subject
	for i, name := range awkward {
		ids, subjects = append(ids, ledger.Identity{Account: name, ID: name}), append(subjects, wire.Subject{Scope: wire.ScopeKey, Account: name, ID: name})
		w.Entries = append(w.Entries, ledger.Entry{Kind: ledger.EntryEvent, Arrived: int64(100 + i), Account: name, ID: name})
		w.Commands = append(w.Commands, ledger.CommandRow{Command: schema.Command{Account: name, ID: name}, Refusal: name})
		w.Subjects = append(w.Subjects, ledger.SubjectRow{Subject: subjects[i], State: []byte{0, 0xff, byte(i)}})
	}
	all := []Writes{{Writes: w}}
	testkit.Must(t, errors.Join(s.WriteEntries(t.Context(), all), s.WriteCommands(t.Context(), all), s.Commit(t.Context(), all, 1)))

	// A few names go as parameters, and many as tables.
	for _, absent := range []int{0, 3000} {
		for i := range absent {
			name := fmt.Sprint("absent", i)
			ids, subjects = append(ids, ledger.Identity{Account: name, ID: name}), append(subjects, wire.Subject{Account: name, ID: name})
		}
		entries, err := s.Entries(t.Context(), ids, -5)
		testkit.Must(t, err)
		recent, err := s.Entries(t.Context(), ids, 101)
		testkit.Must(t, err)
		commands, err := s.Commands(t.Context(), ids)
		testkit.Must(t, err)
		states, err := s.Subjects(t.Context(), subjects)
		testkit.Must(t, err)
		if n := len(awkward); len(entries) != n || len(recent) != n-2 || len(commands) != n || len(states) != n || commands[0].Refusal != commands[0].ID {
			t.Errorf("of %d, found %v, %v, %v, %v", n, entries, recent, commands, states)
		}
	}
	if row, err := s.Subject(t.Context(), subjects[2]); err != nil || !slices.Equal(row.State, []byte{0, 0xff, 2}) {
		t.Errorf("got %v, %v", row, err)
	}
	if row, err := s.Subject(t.Context(), wire.Subject{Account: "plain"}); row != nil || err != nil {
		t.Errorf("got %v, %v", row, err)
	}
}

func TestSnapshotsFollowKafkasPartitioner(t *testing.T) {
	s := migrated(t)
	const partitions = 5
	now := time.Now().UnixNano()
	all := make([]Writes, partitions)
	for p := range all {
		all[p] = Writes{Partition: p, Writes: ledger.Writes{Checkpoint: ledger.Checkpoint{Position: wire.Position(10 + p)}, Policy: &wire.Policy{Version: 3}}}
	}
	add := func(id wire.Subject, position wire.Position, idle int64) {
		w := &all[topic.NewPartitioner(partitions).Of(id.PartitionKey())]
		w.Subjects = append(w.Subjects, ledger.SubjectRow{Subject: id, Position: position, Idle: idle})
	}
	for _, name := range awkward {
		add(wire.Subject{Account: name}, 1, counter.Never)
		add(wire.Subject{Scope: wire.ScopeUser, Account: name, ID: "u"}, 1, now+1)
		add(wire.Subject{Scope: wire.ScopeOrigin, ID: name}, 1, counter.Never)
	}
	needed := slices.Clone(all)
	// Its older row was not idle, and must not show through.
	for position, idle := range []int64{counter.Never, now} {
		all = slices.Clone(needed)
		add(wire.Subject{Account: "idle"}, wire.Position(position), idle)
		testkit.Must(t, s.Commit(t.Context(), all, partitions))
	}
	for p, w := range needed {
		batch, err := s.Snapshot(t.Context(), p, partitions, now)
		testkit.Must(t, err)
		if batch.Through != w.Checkpoint.Position || (batch.Policy != nil) != (p == 0) || len(batch.States) != len(w.Subjects) {
			t.Errorf("partition %d: got %+v, want %+v", p, batch, w.Subjects)
		}
		for _, state := range batch.States {
			if !slices.ContainsFunc(w.Subjects, func(row ledger.SubjectRow) bool { return row.Subject == state.Subject }) {
				t.Errorf("partition %d has %v", p, state.Subject)
			}
		}
	}
}

func TestMonthSpendEndsWithTheMonth(t *testing.T) {
	s := migrated(t)
	row := func(account string, end time.Duration) ledger.SubjectRow {
		return ledger.SubjectRow{Subject: wire.Subject{Account: account}, Account: &ledger.AccountRow{
			Account:  schema.Account{MonthSpend: schema.Money(fixed.One), SpendLimit: new(schema.Money(fixed.Int(50))), Reasons: []string{"a", "b"}},
			MonthEnd: time.Now().Add(end).UnixNano(),
		}}
	}
	testkit.Must(t, s.Commit(t.Context(), []Writes{{Writes: ledger.Writes{Subjects: []ledger.SubjectRow{row("over", -time.Hour), row("running", time.Hour)}}}}, 1))
	expect(t, s, "SELECT account, month_spend, assumeNotNull(spend_limit), reasons FROM accounts", "over 0 50 ['a','b']; running 1 50 ['a','b']")
}

func TestRetentionRunsFromArrival(t *testing.T) {
	s := migrated(t)
	const day = 24 * time.Hour
	ago := func(d time.Duration) int64 { return time.Now().Add(-d).UnixNano() }
	entries := []ledger.Entry{
		{Position: 1, Kind: ledger.EntryEvent, ID: "imported", Account: "imported", Time: ago(900 * day), Arrived: ago(0)},
		{Position: 2, Kind: ledger.EntryEvent, ID: "old", Account: "old", Time: ago(50 * day), Arrived: ago(50 * day)},
	}
	rollups := rollup.NewCache(rollup.Horizon{})
	rollups.Stage(entries)
	testkit.Must(t, errors.Join(s.WriteEntries(t.Context(), []Writes{{Writes: ledger.Writes{Entries: entries}}}), s.WriteRollups(t.Context(), rollups.Apply())))

	if err := s.SetRetention(t.Context(), Retention{Entries: 34 * day}); err == nil || !strings.Contains(err.Error(), "dedupe window") {
		t.Errorf("a retention within the dedupe window: %v", err)
	}
	for _, want := range []Retention{{Entries: 40 * day, Minutes: 7 * day}, {Entries: 40 * day}, {}} {
		testkit.Must(t, s.SetRetention(t.Context(), want))
		if got, err := s.Retention(t.Context()); got != want || err != nil {
			t.Errorf("got %v, %v, want %v", got, err, want)
		}
	}
	expect(t, s, "SELECT id FROM events", "imported")
	expect(t, s, "SELECT account FROM usage_minute", "imported")
	expect(t, s, "SELECT account FROM usage_hour", "imported; old")
}
