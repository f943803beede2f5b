package store

import (
	"context"
	"encoding/json"

	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/tallygate/tallygate/internal/ledger"
	"github.com/tallygate/tallygate/internal/wire"
)

// Writes is what one partition adds to the books. Each Write method takes those of
// many partitions, makes at most one insert, and is safe to repeat.
type Writes struct {
	Partition int
	ledger.Writes
}

const (
	instant = "DateTime64(9, 'UTC')"
	decimal = "Decimal(38, 12)"
	meters  = "Map(String, " + decimal + ")"
	textMap = "Map(String, String)"
	counts  = "requests input_tokens cache_read_tokens cache_write_tokens output_tokens denied"
)

var entries = newLayout("tg_entries",
	"partition: UInt32", "position: Int64", "arrived time: "+instant,
	"kind: Enum8('event' = 1, 'check' = 2, 'denial' = 3, 'shadow' = 4, 'correction' = 5, 'refund' = 6)",
	"id account key user model endpoint plan ref reason: String", "labels: "+textMap,
	counts+": Int64", "other: "+meters, "cost covered: "+decimal, "unpriced: Int8", "estimated: Bool")

// WriteEntries stores the entries.
func (s *Store) WriteEntries(ctx context.Context, all []Writes) error {
	rows := 0
	for _, w := range all {
		rows += len(w.Entries)
	}
	b := entries.block(rows)
	for _, w := range all {
		for i := range w.Entries {
			e, u := &w.Entries[i], &w.Entries[i].Usage
			b.uint32(uint32(w.Partition))
			b.int64(int64(e.Position), e.Arrived, e.Time)
			b.int8(int8(e.Kind))
			b.text(e.ID, e.Account, e.Key, e.User, e.Model, e.Endpoint, e.Plan, e.Ref, e.Reason)
			b.textMap(e.Labels)
			b.int64(u.Requests, u.InputTokens, u.CacheReadTokens, u.CacheWriteTokens, u.OutputTokens, e.Denied)
			decimalMap(b, u.Other)
			b.decimal(e.Cost, e.Covered)
			b.int8(e.Unpriced)
			b.bool(e.Estimated)
			b.end()
		}
	}
	return s.insert(ctx, b)
}

var commands = newLayout("tg_commands", "partition: UInt32", "position: Int64", "arrived: "+instant, "account id type refusal command: String")

// WriteCommands stores the commands and their answers.
func (s *Store) WriteCommands(ctx context.Context, all []Writes) error {
	b := commands.block(0)
	for _, w := range all {
		for _, row := range w.Commands {
			c := &row.Command
			text, err := json.Marshal(c)
			if err != nil {
				return err
			}
			b.uint32(uint32(w.Partition))
			b.int64(int64(row.Position), row.Arrived)
			b.text(c.Account, c.ID, string(c.Type), row.Refusal)
			b.bytes(text)
			b.end()
		}
	}
	return s.insert(ctx, b)
}

var decisions = newLayout("tg_decisions", "partition ordinal: UInt32", "position: Int64", "time: "+instant,
	"scope account subject type reason cause cause_id: String", "detail: "+textMap)

// WriteDecisions stores the decisions.
func (s *Store) WriteDecisions(ctx context.Context, all []Writes) error {
	b := decisions.block(0)
	for _, w := range all {
		for _, d := range w.Decisions {
			b.uint32(uint32(w.Partition))
			b.uint32(uint32(d.Index))
			b.int64(int64(d.Position), d.At)
			b.text(d.Subject.Scope.String(), d.Subject.Account, d.Subject.ID, string(d.Type), d.Reason, d.Cause.String(), d.CauseID)
			b.textMap(d.Detail)
			b.end()
		}
	}
	return s.insert(ctx, b)
}

var rejected = newLayout("tg_rejected", "partition: UInt32", "position: Int64", "arrived: "+instant, "key value cause: String")

// WriteRejected stores the records that could not be read.
func (s *Store) WriteRejected(ctx context.Context, all []Writes) error {
	b := rejected.block(0)
	for _, w := range all {
		for _, r := range w.Rejected {
			b.uint32(uint32(w.Partition))
			b.int64(int64(r.Position), r.Arrived)
			b.bytes(r.Key)
			b.bytes(r.Value)
			b.text(r.Cause)
			b.end()
		}
	}
	return s.insert(ctx, b)
}

// Entries implements ledger.Source.
func (s *Store) Entries(ctx context.Context, ids []ledger.Identity, since int64) ([]ledger.Earlier, error) {
	// The other columns are read only where the id matches.
	return s.earlier(ctx, ids, `SELECT account, id, position, toUnixTimestamp64Nano(arrived), '' FROM tg_entries
		PREWHERE id IN $ids
		WHERE arrived > fromUnixTimestamp64Nano({since:Int64}) AND account IN $accounts`, clickhouse.Named("since", max(since, -1)))
}

// Commands implements ledger.Source.
func (s *Store) Commands(ctx context.Context, ids []ledger.Identity) ([]ledger.Earlier, error) {
	return s.earlier(ctx, ids, "SELECT account, id, position, toUnixTimestamp64Nano(arrived), refusal FROM tg_commands WHERE account IN $accounts AND id IN $ids")
}

func (s *Store) earlier(ctx context.Context, ids []ledger.Identity, query string, args ...any) (found []ledger.Earlier, err error) {
	accounts, names := set{}, make(set, len(ids))
	for _, id := range ids {
		accounts.add(id.Account)
		names.add(id.ID)
	}
	var e ledger.Earlier
	err = s.lookUp(ctx, query, map[string]set{"accounts": accounts, "ids": names}, args, []any{&e.Account, &e.ID, scanPosition(&e.Position), &e.Arrived, &e.Refusal}, func() error {
		found = append(found, e)
		return nil
	})
	return found, err
}

func scanPosition(p *wire.Position) *int64 { return (*int64)(p) }
