package aggregator

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/rollup"
	"github.com/tallygate/tallygate/internal/util/chans"
)

// lastFlushTimeout is how long an ending term waits for ClickHouse. The whole group waits
// with it, on top of a dead member's session, and what is not flushed is still in the log.
const lastFlushTimeout = 2 * time.Second

// term is one spell of owning a set of partitions. Nothing in memory outlives it,
// since another owner may come between it and the next. Each partition has a goroutine
// that fetches, folds and pushes, and the term has one that flushes them all.
type term struct {
	*Aggregator
	member     membership
	partitions []*partition
	backlog    *backlog
	waker      *waker
	horizon    rollup.Horizon
	sources    *store.Sources
}

// newTerm loads the checkpoints.
func (a *Aggregator) newTerm(ctx context.Context, ids []int, member membership) (*term, error) {
	t := &term{Aggregator: a, member: member, backlog: newBacklog(), sources: a.books.Store.Sources()}
	t.waker = newWaker(t)
	var progress []store.Progress
	err := a.persist(ctx, "loading the checkpoints", func(ctx context.Context) (err error) {
		if progress, err = a.books.Store.Recover(ctx); err != nil {
			return err
		}
		// After the checkpoints, so that it covers every row that they imply.
		t.horizon = rollup.Horizon{-1, -1, -1, -1}
		for some := range slices.Chunk(ids, store.ProvenAtOnce) {
			horizon, err := a.books.Store.Horizon(store.Proving(ctx, receiptsOf(progress, some)...))
			if err != nil {
				return err
			}
			for grain := range horizon {
				t.horizon[grain] = max(t.horizon[grain], horizon[grain])
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if len(progress) == 0 {
		progress = store.Empty(a.origin.Partitions)
	}
	if len(progress) != a.origin.Partitions || progress[0].Position.Epoch() != a.origin.Epoch {
		return nil, errors.New("the books have moved to another topic since this aggregator started: restart it")
	}
	for _, id := range ids {
		if id >= len(progress) {
			return nil, checkCount(id+1, len(progress))
		}
		p, err := newPartition(t, id, progress[id])
		if err != nil {
			return nil, err
		}
		t.partitions = append(t.partitions, p)
	}
	return t, nil
}

func receiptsOf(progress []store.Progress, ids []int) (receipts []store.Receipts) {
	for _, id := range ids {
		if id < len(progress) {
			receipts = append(receipts, progress[id].Receipts)
		}
	}
	return receipts
}

// run works until ctx ends or a partition fails, and then stores what has been folded.
func (t *term) run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	// Every partition is checked before any is folded, so a refusal leaves the books as they were.
	var opening sync.WaitGroup
	failures := make([]error, len(t.partitions))
	for i, p := range t.partitions {
		defer p.reader.close()
		opening.Go(func() { failures[i] = t.persist(ctx, "opening the topic", p.reader.open) })
	}
	opening.Wait()
	if err := cmp.Or(failures...); err != nil {
		return err
	}

	for _, p := range t.partitions {
		p.pusher.start(t.publisher.Own(p.id, p))
	}
	for _, p := range t.partitions {
		group.Go(func() error { return p.run(ctx) })
	}
	group.Go(func() error { return t.watch(ctx) })
	group.Go(func() error { t.waker.run(ctx); return nil })
	group.Go(func() error {
		t.sources.Keep(ctx, func(err error) {
			t.log.Warn().Err(err).Msg("new ones need a lookup meanwhile, which is slower")
		})
		return nil
	})
	flushCtx, abandon := context.WithCancel(context.WithoutCancel(ctx))
	defer abandon()
	var ending sync.WaitGroup
	stopped := make(chan struct{})
	ending.Go(func() { t.keepFlushing(flushCtx, stopped) })

	t.term.Store(t)
	t.readyOnce.Do(func() { close(t.ready) })
	t.log.Info().Ints("partitions", t.owned()).Msg("took partitions")
	err := group.Wait()
	t.term.Store(nil)

	close(stopped)
	defer time.AfterFunc(lastFlushTimeout, abandon).Stop()
	for _, p := range t.partitions {
		ending.Go(p.pusher.close)
	}
	ending.Wait()
	t.commitOffsets(flushCtx)
	return err
}

// watch does what is needed every second.
func (t *term) watch(ctx context.Context) error {
	for chans.Sleep(ctx, time.Second) {
		t.commitOffsets(ctx)
		// The readers report an outage.
		ranges, err := t.books.Topic.Offsets(ctx)
		if err != nil {
			continue
		}
		if err := checkCount(len(ranges), t.origin.Partitions); err != nil {
			return err
		}
		// A partition that is held back does not fetch, and so would not see its lag grow.
		for _, p := range t.partitions {
			p.end.Store(ranges[p.id].End)
		}
	}
	return nil
}
