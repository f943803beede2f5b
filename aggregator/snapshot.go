package aggregator

import (
	"context"
	"errors"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/push"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/transport/feed"
	"github.com/tallygate/tallygate/internal/util/chans"
)

// Settle implements feed.Source.
func (p *partition) Settle(ctx context.Context) error {
	ranges, err := p.term.books.Topic.Offsets(ctx)
	if err != nil {
		return err
	}
	if err := checkCount(len(ranges), p.term.origin.Partitions); err != nil {
		return err
	}
	last := wire.PositionAt(p.term.origin.Epoch, ranges[p.id].End-1)
	for wire.Position(p.folded.Load()) < last {
		if p.held.Load() {
			return feed.ErrHeld
		}
		if !chans.Sleep(ctx, 10*time.Millisecond) {
			return ctx.Err()
		}
	}
	return nil
}

// Snapshot implements feed.Source. It lays what is not yet stored over what is. To wait for a
// flush instead would keep nodes waiting for the one under way, and then for another.
func (p *partition) Snapshot(ctx context.Context) (*push.Batch, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer time.AfterFunc(attemptTimeout, cancel).Stop()
	// This comes first: once a flush ends, the fold may forget what it stored.
	unstored, err := p.unstored()
	if err != nil {
		return nil, err
	}
	// A snapshot leaves out what has ended, so this machine's clock must not be the only one to say that it has.
	now := min(p.reader.topic.Clock().Now(), p.logTime.Load())
	stored, err := p.term.books.Store.Snapshot(store.Proving(ctx, p.source.Receipts()), p.id, p.term.origin.Partitions, now)
	if err != nil {
		return nil, err
	}
	p.fit(stored, true)
	p.fit(unstored, false)
	return stored.Overlay(unstored), nil
}

func (p *partition) unstored() (*push.Batch, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.spoiled {
		return nil, errors.New("the partition is about to start again from its checkpoint")
	}
	return p.fold.ChangedAfter(p.storedPosition()), nil
}

// fit makes a batch's states fit for nodes.
func (p *partition) fit(b *push.Batch, stored bool) {
	if err := b.Fit(p.logTime.Load(), stored); err != nil {
		p.term.log.Error().Err(err).Int("partition", p.id).Msg("nodes cannot be given these states, and are told that the subjects are banned")
	}
}
