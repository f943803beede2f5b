package store

import (
	"context"
	"encoding/binary"
	"encoding/json"

	"github.com/tallygate/tallygate/internal/core/ledger"
)

// Writes is what one partition adds to the books. Each Write method takes those of
// many partitions, makes at most one insert, and is safe to repeat.
type Writes struct {
	Partition int
	ledger.Writes
	// Follow sets the checkpoint's receipts, and those of them that are new.
	receipts Receipts
	added    [receiptTables][]receipt
}

const (
	instant = "DateTime64(9, 'UTC')"
	decimal = "Decimal(38, 12)"
	meters  = "Map(String, " + decimal + ")"
	textMap = "Map(String, String)"
	counts  = "requests input_tokens cache_read_tokens cache_write_tokens output_tokens denied"
)

// rowFormat tells the commands and subjects that this release writes from those of format 1.
const rowFormat = 2

var entries = newLayout("tg_entries",
	"partition: UInt32", "position: Int64", "arrived time moved_to: "+instant,
	"kind: Enum8('event' = 1, 'check' = 2, 'denial' = 3, 'shadow' = 4, 'correction' = 5, 'refund' = 6, 'void' = 7, 'undo' = 8, 'mark' = 9)",
	"id account key user model endpoint plan ref reason import: String", "labels: "+textMap,
	counts+": Int64", "other: "+meters, "cost covered owed cut difference: "+decimal, "unpriced: Int8", "estimated history: Bool",
	"draw_grants: Array(String)", "draw_untils: Array(Int64)", "draw_amounts: Array("+decimal+")", "counters: Array(UInt32)")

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
			b.int64(int64(e.Position), e.Arrived, e.Time, e.MovedTo)
			b.int8(int8(e.Kind))
			b.text(e.ID, e.Account, e.Key, e.User, e.Model, e.Endpoint, e.Plan, e.Ref, e.Reason, e.Import)
			b.textMap(e.Labels)
			b.int64(u.Requests, u.InputTokens, u.CacheReadTokens, u.CacheWriteTokens, u.OutputTokens, e.Denied)
			decimalMap(b, u.Other)
			b.decimal(e.Cost, e.Covered, e.Owed, e.Cut, e.Difference)
			b.int8(e.Unpriced)
			b.bool(e.Estimated)
			b.bool(e.History)
			grants, untils, amounts := b.collection(len(e.Draws)), b.collection(len(e.Draws)), b.collection(len(e.Draws))
			for _, d := range e.Draws {
				grants.values = appendText(grants.values, d.Grant)
				untils.values = binary.LittleEndian.AppendUint64(untils.values, uint64(d.Until))
				amounts.values = appendDecimal(amounts.values, d.Amount)
			}
			counters := b.collection(len(e.Counters))
			for _, id := range e.Counters {
				counters.values = binary.LittleEndian.AppendUint32(counters.values, uint32(id))
			}
			b.end()
		}
	}
	b.receipts(inEntries, all)
	return s.insert(ctx, b)
}

var commands = newLayout("tg_commands", "partition: UInt32", "position: Int64", "arrived: "+instant, "account id type refusal command: String", "format: UInt8")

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
			b.int8(rowFormat)
			b.end()
		}
	}
	b.receipts(inCommands, all)
	return s.insert(ctx, b)
}

var moves = newLayout("tg_moves", "partition: UInt32", "position number: Int64", "time statement_time: "+instant, "account kind grant: String", "amount: "+decimal)

// WriteMoves stores the lines of the accounts' journals.
func (s *Store) WriteMoves(ctx context.Context, all []Writes) error {
	b := moves.block(0)
	for _, w := range all {
		for _, m := range w.Moves {
			b.uint32(uint32(w.Partition))
			b.int64(int64(m.Position), m.Number, m.At, m.For)
			b.text(m.Account, string(m.Kind), m.Grant)
			b.decimal(m.Amount)
			b.end()
		}
	}
	b.receipts(inMoves, all)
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
	b.receipts(inDecisions, all)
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
