package aggregator

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/rollup"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/transport/topic"
	"github.com/tallygate/tallygate/schema"
)

// adopt is the remedy for ErrTopic: it moves the books to a new epoch that carries on
// from the topic as it now is. A partition that still follows its checkpoint resumes
// there, and any other starts at its first record. It changes nothing if the topic
// matches. No aggregator may run meanwhile, and after an error it must be run again.
func adopt(ctx context.Context, log *topic.Topic, books *store.Store) error {
	if _, err := books.Books(ctx); err != nil {
		return err
	}
	partitions, err := log.Partitions(ctx)
	if err != nil {
		return err
	}
	old, err := books.Recover(ctx)
	if err != nil {
		return err
	}
	if len(old) == 0 {
		old = store.Empty(partitions)
	}
	next, resumed, err := carryOn(ctx, log, old, partitions)
	if err != nil || len(resumed) == partitions && len(old) == partitions {
		return err
	}
	if err := undoUnfinished(ctx, log, books, old, resumed); err != nil {
		return err
	}
	return books.Commit(ctx, next, partitions)
}

// carryOn returns each partition's first checkpoint in the new epoch, and which of
// them resume where they were.
func carryOn(ctx context.Context, log *topic.Topic, old []store.Progress, partitions int) (next []store.Writes, resumed map[int]bool, err error) {
	var checkpoints []ledger.Checkpoint
	var newest *wire.Policy
	for _, p := range old {
		if checkpoints = append(checkpoints, p.Checkpoint); p.Policy != nil && (newest == nil || p.Policy.Version > newest.Version) {
			newest = p.Policy
		}
	}
	epoch, resumed := old[0].Position.Epoch()+1, map[int]bool{}
	for id := range partitions {
		r := reader{topic: log, partition: id, last: ledger.Start}
		if id < len(old) {
			r.last = old[id].Checkpoint
		}
		mismatch := r.open(ctx)
		if r.close(); mismatch != nil && !errors.Is(mismatch, ErrTopic) {
			return nil, nil, mismatch
		}
		w := ledger.Writes{Policy: newest}
		if w.Checkpoint, err = ledger.Adopt(checkpoints, wire.PositionAt(epoch, r.held.First-1)); err != nil {
			return nil, nil, err
		}
		if c := &w.Checkpoint; mismatch == nil && id < len(old) {
			resumed[id] = true
			c.Position, c.Arrived, c.Fingerprint = wire.PositionAt(epoch, r.last.Position.Offset()), r.last.Arrived, r.last.Fingerprint
			w.Policy = cmp.Or(old[id].Policy, newest)
		}
		next = append(next, store.Writes{Partition: id, Writes: w})
	}
	return next, resumed, nil
}

// undoUnfinished takes back what a flush stored before it died short of its checkpoint.
// In the new epoch those entries would pass for counted, though no balance has them.
// Where the log may have lost their records, it first writes them there again.
func undoUnfinished(ctx context.Context, log *topic.Topic, books *store.Store, old []store.Progress, resumed map[int]bool) error {
	unfinished, err := books.Unfinished(ctx, old)
	if err != nil {
		return err
	}
	var entries []ledger.Entry
	var lost []*wire.Record
	for id, w := range unfinished {
		// A partition that never had a checkpoint seems to resume even in a new topic.
		if entries = append(entries, w.Entries...); !resumed[id] || old[id].Position.Offset() < 0 {
			lost = append(lost, recordsOf(w)...)
		}
	}
	if err := log.Send(ctx, lost...); err != nil {
		return err
	}
	const all = math.MaxInt64
	rollups := rollup.NewCache(rollup.Horizon{all, all, all, all})
	if err := books.LoadRollups(ctx, rollups.Stage(entries)); err != nil {
		return err
	}
	if err := books.WriteRollups(ctx, rollups.Retract(wire.PositionAt(old[0].Position.Epoch()+1, -1))); err != nil {
		return err
	}
	return books.DeleteUnfinished(ctx, old)
}

// recordsOf returns records, in order, that make the same commands and entries.
func recordsOf(w *ledger.Writes) (records []*wire.Record) {
	at := map[wire.Position]*wire.Record{}
	for _, c := range w.Commands {
		at[c.Position] = &wire.Record{Kind: wire.KindCommand, Command: &c.Command}
	}
	for _, e := range w.Entries {
		r := &wire.Record{Kind: wire.KindEvent, Event: schema.Event{
			ID: e.ID, Account: e.Account, Key: e.Key, User: e.User, Model: e.Model, Endpoint: e.Endpoint,
			Time: time.Unix(0, e.Time), Usage: e.Usage, Labels: e.Labels, Estimated: e.Estimated, History: e.History, Import: e.Import,
		}}
		switch e.Kind {
		case ledger.EntryRefund, ledger.EntryVoid, ledger.EntryMark:
			continue // its command or its event makes it
		case ledger.EntryUndo:
			r = &wire.Record{Kind: wire.KindCorrection, Event: schema.Event{Account: e.Account}, Correction: &wire.Correction{Corrects: e.ID, Undo: true, Note: e.Reason}}
		case ledger.EntryEvent:
			r.Event.Admission = e.Ref
		case ledger.EntryCheck:
			r.Kind = wire.KindCheck
		case ledger.EntryDenial, ledger.EntryShadow:
			r.Kind, r.Event.Usage.Requests = wire.KindDenial, e.Denied
			r.Denial = &wire.Denial{Reason: e.Reason, Shadow: e.Kind == ledger.EntryShadow}
		case ledger.EntryCorrection:
			r.Kind, r.Correction = wire.KindCorrection, &wire.Correction{Corrects: e.Ref, Cost: e.Cost, Difference: e.Difference, Unpriced: e.Unpriced, Note: e.Reason}
		}
		r.Event.Usage.NoRequest = r.Event.Usage.Requests == 0
		at[e.Position] = r
	}
	for _, position := range slices.Sorted(maps.Keys(at)) {
		records = append(records, at[position])
	}
	return records
}
