package store

import (
	"context"
	"math"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
)

// Delivery is how far a webhook's receiver has got in one partition's decisions.
// A partition's decisions are stored in order, so none can appear behind it.
type Delivery struct {
	Partition int
	Position  wire.Position
	Index     int
	// Since is the time of the earliest decision that the receiver wants.
	Since int64
}

// Deliveries returns a receiver's progress, in the partitions where it has any.
func (s *Store) Deliveries(ctx context.Context, receiver string) (map[int]Delivery, error) {
	var partition, index uint32
	var position, since int64
	found := map[int]Delivery{}
	ctx = clickhouse.Context(ctx, clickhouse.WithParameters(clickhouse.Parameters{"receiver": receiver}))
	err := s.each(ctx, `SELECT partition, position, ordinal, since FROM tg_deliveries FINAL WHERE receiver = {receiver:String}`,
		nil, []any{&partition, &position, &index, &since}, func() error {
			found[int(partition)] = Delivery{int(partition), wire.Position(position), int(index), since}
			return nil
		})
	return found, err
}

// Delivered stores a receiver's progress.
func (s *Store) Delivered(ctx context.Context, receiver string, d Delivery) error {
	ctx, err := s.inserting(ctx)
	if err != nil {
		return err
	}
	return withoutURL(s.conn.Exec(ctx, `INSERT INTO tg_deliveries (receiver, partition, position, ordinal, since) VALUES (?, ?, ?, ?, ?)`,
		receiver, d.Partition, int64(d.Position), d.Index, d.Since))
}

// Undelivered is a stored decision. Cause takes the place of the kind in Decision.
type Undelivered struct {
	ledger.Decision
	Cause string
}

// DecisionsAfter returns, in order, up to most of the decisions that follow a delivery. It
// stops at the checkpoint: past that, a replica may have a later part and lack an earlier one.
func (s *Store) DecisionsAfter(ctx context.Context, d Delivery, most int) ([]Undelivered, error) {
	// Most polls find nothing, and need no proof.
	found, err := s.decisionsUpTo(ctx, d, math.MaxInt64, 1)
	if err != nil || len(found) == 0 {
		return nil, err
	}
	all, err := s.progress(ctx, true)
	if err != nil || d.Partition >= len(all) {
		return nil, err
	}
	stored := all[d.Partition]
	return s.decisionsUpTo(Proving(ctx, stored.Receipts), d, stored.Position, most)
}

func (s *Store) decisionsUpTo(ctx context.Context, d Delivery, last wire.Position, most int) (found []Undelivered, err error) {
	var (
		next        Undelivered
		position    int64
		index       uint32
		at          time.Time
		scope, kind string
	)
	err = s.each(ctx, `SELECT position, ordinal, time, scope, account, subject, type, reason, detail, cause, cause_id
		FROM tg_decisions FINAL
		WHERE partition = ? AND position BETWEEN ? AND ? AND (position, ordinal) > (?, ?) AND time >= fromUnixTimestamp64Nano(toInt64(?))
		ORDER BY position, ordinal LIMIT ?`,
		[]any{d.Partition, int64(d.Position), int64(last), int64(d.Position), d.Index, d.Since, most},
		[]any{&position, &index, &at, &scope, &next.Subject.Account, &next.Subject.ID, &kind, &next.Reason, &next.Detail, &next.Cause, &next.CauseID},
		func() error {
			next.Position, next.Index, next.At, next.Type = wire.Position(position), int(index), at.UnixNano(), ledger.DecisionType(kind)
			err := next.Subject.Scope.UnmarshalText([]byte(scope))
			found, next = append(found, next), Undelivered{}
			return err
		})
	return found, err
}
