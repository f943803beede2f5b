package main

import (
	"strings"
	"testing"

	"github.com/tallygate/tallygate/internal/testenv/stack"
	"github.com/tallygate/tallygate/schema"
)

// TestNodesFollowRestoredAndRebuiltBooks keeps one node running while the database is put back and then dropped.
func TestNodesFollowRestoredAndRebuiltBooks(t *testing.T) {
	s := stack.Start(t, `{version: 1, default_plan: p, plans: {p: {}}, prices: [{model: m, per: 1, rates: {input_tokens: "1"}}]}`)
	node, books := s.Enforcer(t), s.ClickHouse.Database()
	exec := func(statement string) {
		t.Helper()
		if err := s.Books.Store.Conn().Exec(t.Context(), statement); err != nil {
			t.Fatal(err)
		}
	}
	spend := func(id string, dollars int64) {
		t.Helper()
		if err := node.Emit(schema.Event{ID: id, Account: "acme", Model: "m", Usage: schema.Usage{InputTokens: dollars}}); err != nil {
			t.Fatal(err)
		}
	}
	expect := func(when, total string, status schema.Status) {
		t.Helper()
		s.Settle(node)
		stored := s.SQL("SELECT sum(cost) FROM usage_day")
		for _, got := range []schema.Account{node.Account("acme"), s.Account("acme")} {
			if got.LifetimeSpend.String() != total || got.Status != status || stored != total {
				t.Errorf("%s: a node has %s and %s, and the rollups %s; want %s and %s", when, got.LifetimeSpend, got.Status, stored, total, status)
			}
		}
		newShell(t).run("verify", "--clickhouse", s.ClickHouse.DSN())
	}

	// The embedded engine has no place for a BACKUP, so tables are copied, in the order of docs/operations/backups.md.
	others := strings.Fields(s.SQL("SELECT name FROM system.tables WHERE database = currentDatabase() AND engine != 'View' AND name != 'tg_subjects'"))
	backUp := func(tables ...string) {
		s.Settle(node)
		for _, table := range tables {
			exec("CREATE TABLE copy_" + table + " ENGINE = Memory AS SELECT * FROM " + table)
		}
	}
	spend("a", 1)
	backUp("tg_subjects")
	spend("b", 2)
	backUp(others...)
	spend("c", 4)
	s.Command("acme", `{"type": "ban"}`)
	expect("at first", "7", schema.Banned)

	s.Stop()
	for _, table := range append(others, "tg_subjects") {
		exec("TRUNCATE TABLE " + table)
		exec("INSERT INTO " + table + " SELECT * FROM copy_" + table)
	}
	spend("c", 4)
	spend("d", 8)
	s.Restart()
	expect("restored", "15", schema.Banned)

	s.Stop()
	exec("DROP DATABASE " + books + " SYNC")
	spend("e", 16)
	s.Restart()
	s.Command("acme", `{"type": "unban"}`)
	expect("rebuilt", "31", schema.Active)
}
