package store

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"

	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/push"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

var subjects = newLayout("tg_subjects",
	"kind: Enum8('receipt' = -3, 'policy' = -2, 'checkpoint' = -1, 'account' = 0, 'key' = 1, 'user' = 2, 'ip' = 3, 'origin' = 4, 'label' = 5)",
	"account id state plan status grants receipts: String",
	"position idle due: Int64", "updated month_end: "+instant, "reasons: Array(String)",
	"month_spend lifetime_spend credit_balance spent owed: "+decimal, "spend_limit: Nullable("+decimal+")", "payment_method: Bool", "format: UInt8")

func (b *block) subject(kind int8, row *ledger.SubjectRow, receipts []byte) {
	a := row.Account
	if a == nil {
		a = &ledger.AccountRow{}
	}
	b.int8(kind)
	b.text(row.Subject.Account, row.Subject.ID)
	b.bytes(row.State)
	b.text(a.Plan, string(a.Status))
	var grants []byte
	if len(a.Grants) > 0 {
		grants, _ = json.Marshal(a.Grants) // its times are within what JSON can hold
	}
	b.bytes(grants)
	b.bytes(receipts)
	b.int64(int64(row.Position), row.Idle, row.Due, row.Updated, a.MonthEnd)
	b.textArray(a.Reasons)
	b.decimal(fixed.Dec(a.MonthSpend), fixed.Dec(a.LifetimeSpend), fixed.Dec(a.CreditBalance), a.Spent, fixed.Dec(a.Owed))
	b.nullableDecimal((*fixed.Dec)(a.SpendLimit))
	b.bool(a.PaymentMethod)
	b.int8(rowFormat)
	b.end()
}

// Commit stores the subjects, policies and checkpoints of a topic with this many
// partitions, all or none. Everything else in the writes must be stored already.
func (s *Store) Commit(ctx context.Context, all []Writes, partitions int) error {
	rows := 0
	for _, w := range all {
		rows += len(w.Subjects) + 1
	}
	b := subjects.block(rows)
	for _, w := range all {
		for i := range w.Subjects {
			b.subject(int8(w.Subjects[i].Subject.Scope), &w.Subjects[i], nil)
		}
		b.progress(&w, partitions)
	}
	b.receipts(inSubjects, all)
	return s.insert(ctx, b)
}

// storedSubject receives the columns in subjectColumns.
type storedSubject struct {
	kind int8
	ledger.SubjectRow
	state string
}

const subjectColumns = "toInt8(kind), account, id, position, state"

func (r *storedSubject) dest() []any {
	return []any{&r.kind, &r.Subject.Account, &r.Subject.ID, scanPosition(&r.Position), &r.state}
}

func (r *storedSubject) row() ledger.SubjectRow {
	r.Subject.Scope, r.State = wire.Scope(r.kind), []byte(r.state)
	return r.SubjectRow
}

// Subjects implements ledger.Source.
func (s *Store) Subjects(ctx context.Context, ids []wire.Subject) (found []ledger.SubjectRow, err error) {
	kinds, accounts, names := set{}, set{}, set{}
	for _, id := range ids {
		kinds.add(id.Scope.String())
		accounts.add(id.Account)
		names.add(id.ID)
	}
	var r storedSubject
	err = s.lookUp(ctx, "SELECT "+subjectColumns+" FROM tg_subjects FINAL PREWHERE kind IN $kinds AND account IN $accounts AND id IN $ids",
		map[string]set{"kinds": kinds, "accounts": accounts, "ids": names}, nil, r.dest(), func() error {
			found = append(found, r.row())
			return nil
		})
	return found, err
}

// Subject returns the stored state of one subject, with its Position, or nil if it has none.
func (s *Store) Subject(ctx context.Context, id wire.Subject) (*ledger.SubjectRow, error) {
	found, err := s.Subjects(ctx, []wire.Subject{id})
	if err != nil || len(found) == 0 {
		return nil, err
	}
	return &found[0], nil
}

// Snapshot returns a partition's subjects that are not idle at now, and for partition
// 0 the policy. They agree with its checkpoint, which is no older than any that ctx is Proving.
func (s *Store) Snapshot(ctx context.Context, partition, partitions int, now int64) (batch *push.Batch, err error) {
	known, _ := receiptsIn(ctx)
	err = s.untilFresh(ctx, func() error {
		stored, err := s.progress(ctx, true)
		if err != nil {
			return err
		}
		receipts := Receipts{through: wire.NoPosition}
		if partition < len(stored) {
			receipts = stored[partition].Receipts
		}
		batch, err = s.snapshot(Proving(ctx, newer(receipts, known)), partition, partitions, now)
		if err == nil && batch.Through > newer(receipts, known).through {
			return ErrStale // the replica may lack a flush between the two
		}
		return err
	})
	return batch, err
}

func newer(r Receipts, others []Receipts) Receipts {
	for _, other := range others {
		if other.through > r.through {
			r = other
		}
	}
	return r
}

func (s *Store) snapshot(ctx context.Context, partition, partitions int, now int64) (*push.Batch, error) {
	batch := &push.Batch{Partition: partition, Through: wire.NoPosition}
	var r storedSubject
	// The hash follows from the key, so filtering by it before FINAL cannot uncover an old row.
	err := s.each(ctx, "SELECT "+subjectColumns+` FROM tg_subjects FINAL
		PREWHERE if(toInt8(kind) < 0, id = {id:String} AND (kind = 'checkpoint' OR kind = 'policy' AND id = '0'), hash % {partitions:UInt32} = {partition:UInt32})
		WHERE idle > {now:Int64}`,
		[]any{
			clickhouse.Named("id", strconv.Itoa(partition)), clickhouse.Named("partition", partition),
			clickhouse.Named("partitions", partitions), clickhouse.Named("now", now),
		},
		r.dest(), func() (err error) {
			switch row := r.row(); r.kind {
			case kindPolicy:
				batch.Policy, err = decodePolicy(row.State)
			case kindCheckpoint:
				var c ledger.Checkpoint
				if c, _, err = decodeCheckpoint(row); err == nil {
					batch.Through = c.Position
					batch.Seen, err = c.Seen()
				}
			default:
				batch.States = append(batch.States, push.State{Subject: row.Subject, Data: row.State})
			}
			return err
		})
	if err != nil {
		return nil, fmt.Errorf("reading the subjects of partition %d: %w", partition, err)
	}
	return batch, nil
}

// Sleeper is a subject that may change with no record of its own.
type Sleeper struct {
	Subject  wire.Subject
	Position wire.Position
	// Due is as in ledger.SubjectRow.
	Due int64
	// Suspended is set for an account that a new policy could resume.
	Suspended bool
	// Updated is as in ledger.SubjectRow.
	Updated int64
}

// Sleepers returns the subjects of all partitions that have a due time or are suspended, and
// the accounts that were last updated before a time.
func (s *Store) Sleepers(ctx context.Context, before int64) (found []Sleeper, err error) {
	var row Sleeper
	err = s.each(ctx, `SELECT toUInt8(kind), account, id, position, due, toBool(status = 'suspended'), toUnixTimestamp64Nano(updated) AS at FROM tg_subjects FINAL
		WHERE due < {never:Int64} OR status = 'suspended' OR kind = 'account' AND at < {before:Int64}`,
		[]any{clickhouse.Named("before", before), clickhouse.Named("never", int64(counter.Never))},
		[]any{(*uint8)(&row.Subject.Scope), &row.Subject.Account, &row.Subject.ID, scanPosition(&row.Position), &row.Due, &row.Suspended, &row.Updated},
		func() error {
			found = append(found, row)
			return nil
		})
	return found, err
}

// Account returns an account's stored state, which is the zero value if it has none.
func (s *Store) Account(ctx context.Context, id string) (subject.State, error) {
	row, err := s.Subject(ctx, wire.Subject{Account: id})
	if err != nil || row == nil {
		return subject.State{}, err
	}
	return subject.Decode(row.State)
}
