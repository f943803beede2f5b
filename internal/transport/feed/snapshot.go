package feed

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/tallygate/tallygate/internal/util/chans"
)

// A snapshot that only shortens the stream waits for at least this much time and traffic.
const (
	compactInterval = 15 * time.Second
	compactBytes    = 1 << 20
	// compactSlack is the most that it waits for beyond its own size.
	compactSlack = 16 << 20
)

// snapshot is an owner's latest, with the owner's counts from just before it.
type snapshot struct {
	link            *link
	losses, written int
	// first is the sequence of its first part.
	first uint64
	size  int
	at    time.Time
}

func (o *Owner) keepWhole(ctx context.Context) {
	select {
	case <-o.publisher.tried:
	case <-ctx.Done():
		return
	}
	trouble := trouble{log: o.publisher.cfg.Logger.With().Int("partition", o.partition).Logger()}
	for pause := time.Duration(0); chans.Sleep(ctx, pause); {
		pause = retryPause
		link, err := o.confirm()
		switch {
		case err != nil:
			continue
		case !o.Whole():
			err = o.snapshot(ctx, link)
		case o.due(link) && o.publisher.compacting.CompareAndSwap(false, true):
			err = o.snapshot(ctx, link)
			o.publisher.compacting.Store(false)
		default:
			continue
		}
		if ctx.Err() != nil {
			return
		}
		if trouble.report(err); err != nil {
			o.publisher.failed()
			pause = silence
		}
	}
}

// due reports whether a stream that seems whole needs a snapshot: to shorten it, or
// because a server that was away may have lost more than confirm can see.
func (o *Owner) due(l *link) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	// Every node is sent the snapshot too, so a small one waits for more than its own size.
	worth := max(min(4*o.last.size, o.last.size+compactSlack), compactBytes)
	return o.last.link != l || o.written-o.last.written > worth && time.Since(o.last.at) > compactInterval
}

// snapshot publishes the partition's state, and purges what that replaces.
//
// It needs no lock against a stalled former owner, because the order of its steps
// makes it safe for anyone to run, however slowly. It notes the stream's end, and
// only then waits until the log's end is folded. No batch before that point in the
// stream, from any owner, can have been ahead of the log, so the snapshot covers all
// of them, and they alone are purged.
func (o *Owner) snapshot(ctx context.Context, link *link) error {
	p := o.publisher
	o.mu.Lock()
	next := snapshot{link: link, losses: o.losses, written: o.written, at: time.Now()}
	o.mu.Unlock()

	stream, err := p.cfg.findStream(ctx, p.js)
	if err != nil {
		return fmt.Errorf("starting a snapshot: %w", err)
	}
	info := stream.CachedInfo()
	if info.Config.FirstSeq != link.firstSeq {
		return errNoLink
	}
	err = o.source.Settle(ctx)
	held := errors.Is(err, ErrHeld)
	if err != nil && !held {
		return fmt.Errorf("starting a snapshot: %w", err)
	}
	if next.first, next.size, err = o.publishSnapshot(ctx, link); err != nil {
		return fmt.Errorf("publishing a snapshot: %w", err)
	}
	o.mu.Lock()
	o.last = next
	o.mu.Unlock()
	chans.Nudge(o.repaired)
	if held {
		return nil // another owner may have got further, and pushed what this snapshot lacks
	}

	request, cancel := context.WithTimeout(ctx, 5*requestTimeout)
	defer cancel()
	if err := stream.Purge(request, jetstream.WithPurgeSubject(o.state), jetstream.WithPurgeSequence(max(info.State.LastSeq+1, link.firstSeq))); err != nil {
		return fmt.Errorf("purging behind a snapshot: %w", err)
	}
	return nil
}

func (o *Owner) publishSnapshot(ctx context.Context, l *link) (first uint64, size int, err error) {
	select {
	case o.publisher.scans <- struct{}{}:
		defer func() { <-o.publisher.scans }()
	case <-ctx.Done():
		return 0, 0, ctx.Err()
	}
	whole, err := o.source.Snapshot(ctx)
	if err != nil {
		return 0, 0, err
	}
	parts, id := whole.Split(), rand.Uint64()
	for i, part := range parts {
		header := nats.Header{headerSnapshot: {snapshotPart{id, i, len(parts)}.String()}}
		sent, err := o.publishState(ctx, l, header, part)
		if err != nil {
			return 0, 0, err
		}
		size += sent.size
		if i == 0 {
			first = sent.seq
		}
	}
	return first, size, nil
}
