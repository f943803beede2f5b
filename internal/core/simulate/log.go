// Package simulate runs nodes and the fold against each other in memory, on a
// clock that the caller sets.
package simulate

import (
	"context"
	"errors"
	"math"

	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/push"
	"github.com/tallygate/tallygate/internal/core/wire"
)

// Queue is a node's sink: its encoded records, in order.
type Queue struct{ Records [][]byte }

// Append implements node.Sink.
func (q *Queue) Append(records ...*wire.Record) error {
	for _, r := range records {
		q.Records = append(q.Records, r.Append(nil))
	}
	return nil
}

// Full implements node.Sink.
func (q *Queue) Full() bool { return false }

// Hurry implements node.Sink.
func (q *Queue) Hurry() {}

// Log is a topic of one partition, with its fold. It stores nothing, and so never
// lets the fold forget anything.
type Log struct {
	fold    *ledger.Fold
	decoder wire.Decoder
	// arrived is the time of the last record.
	arrived int64
}

// NewLog returns an empty log.
func NewLog() *Log {
	fold, _ := ledger.New(0, ledger.Start, nil, nothingStored{}) // only stored state can be bad
	return &Log{fold: fold}
}

// PolicyRecord returns the record that puts a policy in force.
func PolicyRecord(p *policy.Policy, version int64) ([]byte, error) {
	record, err := p.Record(version)
	if err != nil {
		return nil, err
	}
	return (&wire.Record{Kind: wire.KindPolicy, Policy: record}).Append(nil), nil
}

// Append folds records that arrive at now, and returns what they push and store.
func (l *Log) Append(records [][]byte, now int64) (*push.Batch, ledger.Writes, error) {
	inputs := make([]ledger.Input, len(records))
	for i, value := range records {
		in := &inputs[i]
		l.arrived = now
		in.Position, in.Arrived, in.Value = l.fold.Position()+wire.Position(i+1), now, value
		in.Err = l.decoder.Record(&in.Record, value, unix(now))
	}
	err := l.fold.Run(context.Background(), inputs)
	writes := l.fold.TakeWrites()
	for _, rejected := range writes.Rejected {
		err = errors.Join(err, errors.New(rejected.Cause))
	}
	batch := l.fold.TakePush(math.MaxInt, false)
	batch.Books, batch.Partitions = 1, 1
	return batch, writes, err
}

type nothingStored struct{}

func (nothingStored) Since(context.Context, []string, int64, func(*ledger.Entry)) error { return nil }

func (nothingStored) Subjects(context.Context, []wire.Subject) ([]ledger.SubjectRow, error) {
	return nil, nil
}

func (nothingStored) Entries(context.Context, []ledger.Identity, int64) ([]ledger.Earlier, error) {
	return nil, nil
}

func (nothingStored) Commands(context.Context, []ledger.Identity) ([]ledger.Earlier, error) {
	return nil, nil
}

func (nothingStored) Booked(context.Context, []ledger.Identity) ([]ledger.Entry, error) {
	return nil, nil
}
