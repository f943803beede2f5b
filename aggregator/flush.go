package aggregator

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/rollup"
	"github.com/tallygate/tallygate/internal/util/chans"
)

// What an instance keeps in memory, shared among its partitions.
const (
	keepSubjects = 100_000
	// Encoded, a million accounts with a key and two models each fit in these.
	keepSubjectBytes = 448 << 20
	keepRollupBytes  = 384 << 20
)

// minFlushGap bounds how often pressing records can cause a flush.
const minFlushGap = 50 * time.Millisecond

// keepFlushing flushes until the partitions have stopped, and then once more. After
// a quiet spell it flushes at once. It gives up only when ctx ends.
func (t *term) keepFlushing(ctx context.Context, stopped <-chan struct{}) {
	var started time.Time
	var took time.Duration
	quiet := pace{gap: t.quietGap}
	for last := false; !last; {
		select {
		case <-t.backlog.waiting:
		case <-stopped:
		}
		select {
		case <-time.After(time.Until(quiet.next())):
		case <-t.backlog.wanted:
		case <-t.backlog.pressing:
			chans.Nudge(t.backlog.pressing) // for the next wait too
		case <-stopped:
		}
		// A slow flush is mostly rows that the next would write again, so fewer cost less.
		interval := max(t.cfg.FlushInterval, min(3*took, 4*t.cfg.FlushInterval))
		select {
		case <-time.After(time.Until(started.Add(interval))):
		case <-t.backlog.pressing:
			time.Sleep(time.Until(started.Add(minFlushGap)))
		case <-stopped:
			last = true
		}
		f := t.take()
		if len(f.writes) == 0 {
			continue
		}
		started = time.Now()
		quiet.flushed(started)
		if err := f.run(ctx); err != nil {
			t.log.Warn().Err(err).Msg("stopping without a last flush; the next owner reads those records again")
			return
		}
		took = time.Since(started)
		t.metrics.flushSeconds.Observe(took.Seconds())
		if f.full {
			took = 0 // what follows is the rest of a backlog, which readers have waited for long enough
		}
		shares := len(t.partitions)
		f.finish(ledger.Keep{Subjects: keepSubjects / shares, Bytes: keepSubjectBytes / shares}, keepRollupBytes/shares)
		f.report(ctx)
		for i := range f.writes {
			f.writes[i].Free()
		}
	}
}

// flush is one round of writes, for the partitions that have any.
type flush struct {
	term       *term
	partitions []*partition
	writes     []store.Writes
	// receipts hold once the writes are stored.
	receipts []store.Receipts
	// full is set if the partitions had to wait for it.
	full bool
}

// take collects all that the partitions have folded. The last flush must have finished.
func (t *term) take() *flush {
	full := t.backlog.take()
	taken := make([]*store.Writes, len(t.partitions))
	// Side by side, since each may be in the middle of a lookup.
	var taking sync.WaitGroup
	for i, p := range t.partitions {
		taking.Go(func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			if !p.spoiled && p.fold.Position() > p.storedPosition() {
				taken[i] = &store.Writes{Partition: p.id, Writes: p.fold.TakeWrites()}
			}
		})
	}
	taking.Wait()
	f := &flush{term: t, full: full}
	for i, w := range taken {
		if w != nil {
			f.receipts = append(f.receipts, w.Follow(t.partitions[i].source.Receipts()))
			f.partitions, f.writes = append(f.partitions, t.partitions[i]), append(f.writes, *w)
		}
	}
	return f
}

// steps returns the flush's requests, in order. Each may be repeated until it succeeds,
// and the books are right if the process dies after any of them.
func (f *flush) steps() []func(context.Context) error {
	books := f.term.books.Store
	var missing []missingRollups
	for i, p := range f.partitions {
		if rows := p.rollups.Stage(f.writes[i].Entries); len(rows) > 0 {
			missing = append(missing, missingRollups{rows, p.source.Receipts()})
		}
	}
	changed := sync.OnceValue(func() (rows []*rollup.Row) {
		for _, p := range f.partitions {
			rows = append(rows, p.rollups.Apply()...)
		}
		return rows
	})
	return []func(context.Context) error{
		func(ctx context.Context) error { return books.WriteEntries(ctx, f.writes) },
		func(ctx context.Context) error { return books.WriteCommands(ctx, f.writes) },
		func(ctx context.Context) error { return books.WriteMoves(ctx, f.writes) },
		func(ctx context.Context) error { return books.WriteDecisions(ctx, f.writes) },
		func(ctx context.Context) error { return books.WriteRejected(ctx, f.writes) },
		f.writeReports,
		func(ctx context.Context) error { return loadRollups(ctx, books, missing) },
		func(ctx context.Context) error { return books.WriteRollups(ctx, changed(), f.writes...) },
		func(ctx context.Context) error { return books.Commit(ctx, f.writes, f.term.origin.Partitions) },
	}
}

// missingRollups is the rows that one partition needs, and what a replica must have to give them.
type missingRollups struct {
	rows     []*rollup.Row
	receipts store.Receipts
}

func loadRollups(ctx context.Context, books *store.Store, missing []missingRollups) error {
	for some := range slices.Chunk(missing, store.ProvenAtOnce) {
		var rows []*rollup.Row
		var receipts []store.Receipts
		for _, m := range some {
			rows, receipts = append(rows, m.rows...), append(receipts, m.receipts)
		}
		if err := books.LoadRollups(store.Proving(ctx, receipts...), rows); err != nil {
			return err
		}
	}
	return nil
}

// writeReports tries once: nodes soon report again, and the books must not wait on this.
func (f *flush) writeReports(ctx context.Context) error {
	if err := f.term.books.Store.WriteReports(ctx, f.writes); err != nil && ctx.Err() == nil {
		f.term.log.Warn().Err(err).Msg("the nodes' reports were not stored")
	}
	return nil
}

func (f *flush) run(ctx context.Context) error {
	for _, step := range f.steps() {
		err := f.term.persist(ctx, "flushing", func(ctx context.Context) error {
			err := step(ctx)
			if err != nil {
				f.term.metrics.flushFailures.Inc()
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// finish lets each partition forget what is now stored, down to these bounds.
func (f *flush) finish(subjects ledger.Keep, rollupBytes int) {
	var finishing sync.WaitGroup
	for i, p := range f.partitions {
		through := f.writes[i].Checkpoint.Position
		p.source.Stored(f.receipts[i], &f.writes[i].Writes)
		p.stored.Store(int64(through))
		finishing.Go(func() {
			p.rollups.Trim(rollupBytes)
			p.mu.Lock()
			defer p.mu.Unlock()
			p.fold.Stored(&f.writes[i].Writes, subjects)
		})
	}
	finishing.Wait()
}

// report passes on what the flush has stored, to the waker, the metrics and the log.
func (f *flush) report(ctx context.Context) {
	t := f.term
	for i, p := range f.partitions {
		w := &f.writes[i]
		t.metrics.count(&w.Writes)
		t.waker.note(w.Subjects)
		if len(w.Rejected) > 0 {
			t.log.Warn().Int("partition", p.id).Int("records", len(w.Rejected)).Str("cause", w.Rejected[0].Cause).
				Msg("set aside records that cannot be read; see the view rejected")
		}
		if w.Policy == nil {
			continue
		}
		p.policyAt.Store(int64(w.Checkpoint.Position))
		chans.Nudge(t.waker.reload)
		if p.id != 0 {
			continue
		}
		t.log.Info().Int64("version", w.Policy.Version).Msg("applied a policy")
		retention, _ := t.books.Store.Retention(ctx) // for ever, if it cannot be read
		if applied, err := policy.FromRecord(w.Policy); err == nil && retention.Allows(applied) != nil {
			t.log.Error().Err(retention.Allows(applied)).Msg("a late duplicate may be billed again: raise the retention")
		}
	}
}
