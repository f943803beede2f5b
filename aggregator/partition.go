package aggregator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/rollup"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/transport/topic"
	"github.com/tallygate/tallygate/internal/util/chans"
)

// partition is one partition for one term.
type partition struct {
	term     *term
	id       int
	reader   reader
	decoder  wire.Decoder
	source   *store.Source
	timeline ledger.Timeline
	// ticked is when the owner last wrote its time, and warned when it last told of a wrong clock.
	ticked, warned time.Time
	// lookedUp is set if the last batch needed ClickHouse, so that the next had better be larger.
	lookedUp bool
	// stuck has the records that earlier terms could not fold, and orders what may be set aside.
	stuck  map[wire.Position]error
	orders []wire.SetAside
	// held is set while the partition waits for an operator.
	held atomic.Bool

	// mu guards the fold and the pusher.
	mu     sync.Mutex
	fold   *ledger.Fold
	pusher pusher
	// spoiled is set once nothing more of the fold may be stored or pushed.
	spoiled bool

	// rollups is the flusher's, and committed is commitOffsets'.
	rollups   *rollup.Cache
	committed int64

	// folded and stored are positions, and end is an offset. current is the time, in Unix
	// nanoseconds, up to which the log has been folded, and policyAt is as in store.Progress.
	folded, stored, end, current, policyAt atomic.Int64
	// review is that of the policy's lineage.
	review atomic.Int64
	// logTime is the time of the last record read.
	logTime atomic.Int64
}

func newPartition(t *term, id int, from store.Progress) (*partition, error) {
	source := t.sources.Add(from.Receipts)
	fold, err := ledger.New(id, from.Checkpoint, from.Policy, source)
	if err != nil {
		return nil, err
	}
	p := &partition{
		term: t, id: id, fold: fold, source: source, rollups: rollup.NewCache(t.horizon), stuck: t.stuckIn(id),
		reader: reader{topic: t.books.Topic, partition: id, last: from.Checkpoint},
	}
	p.timeline, p.ticked = ledger.NewTimeline(from.Checkpoint, t.books.Topic.Clock().Now()), time.Now()
	p.pusher.partition = p
	p.folded.Store(int64(from.Position))
	p.stored.Store(int64(from.Position))
	p.current.Store(min(from.Arrived, time.Now().UnixNano()))
	p.policyAt.Store(int64(from.PolicyAt))
	p.review.Store(fold.Policy().Review)
	p.logTime.Store(p.timeline.Last())
	return p, nil
}

func (p *partition) storedPosition() wire.Position { return wire.Position(p.stored.Load()) }

// lag is how far the fold is behind the log, or zero if that is not known yet.
func (p *partition) lag() time.Duration {
	if current := p.current.Load(); current != 0 {
		return time.Since(time.Unix(0, current))
	}
	return 0
}

func (p *partition) run(ctx context.Context) error {
	t := p.term
	var inputs []ledger.Input
	for t.backlog.waitForRoom(ctx) {
		var end int64
		err := t.persist(ctx, "reading the topic", func(ctx context.Context) (err error) {
			inputs, end, err = p.reader.fetch(ctx, inputs[:0], p.fetchSize())
			return err
		})
		if err != nil {
			return err
		}
		fetched := time.Now()
		p.end.Store(end)
		if err := p.take(ctx, inputs); err != nil {
			return err
		}
		if n := len(inputs); n > 0 && inputs[n-1].Position.Offset()+1 < end {
			fetched = time.Unix(0, min(inputs[n-1].Arrived, fetched.UnixNano()))
		}
		p.current.Store(max(p.current.Load(), fetched.UnixNano()))
		p.pusher.owner.Current(fetched)
		p.tick(ctx, len(inputs) == 0)
		if clear(inputs); len(inputs) == 0 {
			inputs = nil // an idle partition keeps no buffer from its last burst
		}
	}
	return nil
}

// take folds a fetch, and waits at each record that is in the way.
func (p *partition) take(ctx context.Context, inputs []ledger.Input) error {
	for {
		readable, obstacle := p.decode(inputs)
		for i := 0; p.term.tamper != nil && i < len(readable); i++ {
			p.term.tamper(&readable[i])
		}
		p.logTime.Store(p.timeline.Last())
		if err := p.forward(ctx, readable); err != nil {
			return err
		}
		if err := p.apply(ctx, readable); err != nil || obstacle == nil {
			return err
		}
		inputs = inputs[len(readable):]
		if err := p.hold(ctx, &inputs[0], obstacle); err != nil {
			return err
		}
	}
}

func (p *partition) fetchSize() int {
	if p.lookedUp {
		return max(fetchBytes, lookupBytes/max(len(p.term.partitions), 4))
	}
	return fetchBytes
}

// decode returns the inputs up to the first that cannot be folded and is not set aside, and its obstacle.
func (p *partition) decode(inputs []ledger.Input) ([]ledger.Input, error) {
	present := p.reader.topic.Clock().Now()
	for i := range inputs {
		in := &inputs[i]
		in.Err = p.decoder.Parse(&in.Record, in.Value)
		if obstacle := p.obstacle(in); obstacle != nil {
			if !p.isSetAside(in) {
				return inputs[:i], obstacle
			}
			in.Record, in.Err = wire.Record{}, fmt.Errorf("set aside by an operator: %w", obstacle)
		}
		if ahead := p.timeline.Place(in, present); ahead != 0 {
			p.noteWrongClock(in, ahead)
		}
		if string(in.Value) == wire.FlushRequest {
			in.Record, in.Err = wire.Record{}, nil
		}
	}
	return inputs, nil
}

// forward sends on the records that a producer with another partitioner has put here,
// and has the fold pass over them. After a crash it sends them again, with the same ids.
func (p *partition) forward(ctx context.Context, inputs []ledger.Input) error {
	t := p.term
	routed := map[int][]topic.Message{}
	var key []byte
	for i := range inputs {
		in, r := &inputs[i], &inputs[i].Record
		if in.Err != nil || r.Kind == 0 || r.Kind == wire.KindPolicy || r.Kind == wire.KindSetAside {
			continue
		}
		key = r.AppendPartitionKey(key[:0])
		owner := t.partitioner.OfBytes(key)
		if owner == p.id {
			continue
		}
		if id := ledger.IDAt(p.id, in.Position); r.Kind == wire.KindCommand {
			r.Command.ID = cmp.Or(r.Command.ID, id)
		} else {
			r.Event.ID = cmp.Or(r.Event.ID, id)
		}
		// Decoding has given an event with no time that of its arrival here.
		routed[owner] = append(routed[owner], topic.Message{Key: slices.Clone(key), Value: r.Append(nil)})
		*r = wire.Record{}
	}
	var group errgroup.Group
	for owner, messages := range routed {
		group.Go(func() error {
			defer t.metrics.forwarded.Add(float64(len(messages)))
			return t.persist(ctx, "forwarding records", func(ctx context.Context) error { return t.books.Topic.Deliver(ctx, owner, messages, nil) })
		})
	}
	return group.Wait()
}

// apply folds decoded inputs, and pushes what is due.
func (p *partition) apply(ctx context.Context, inputs []ledger.Input) error {
	if len(inputs) == 0 {
		return nil
	}
	size, subjects, pressing, asked, decided := 0, 0, false, false, false
	for i := range inputs {
		size += recordOverhead + len(inputs[i].Key) + len(inputs[i].Value)
		// Whoever sent one of these is about to look for its effect.
		pressing = pressing || inputs[i].Record.Kind == wire.KindCommand || inputs[i].Record.Kind == wire.KindPolicy
		asked = asked || string(inputs[i].Value) == wire.FlushRequest
	}
	err := p.term.persist(ctx, "folding records", func(ctx context.Context) error {
		p.mu.Lock()
		defer p.mu.Unlock()
		lookups, unsaved := p.source.Asked(), p.fold.Unsaved()
		err := p.fold.Run(ctx, inputs)
		if stuck, ok := errors.AsType[*ledger.StuckError](err); ok {
			p.noteStuck(stuck)
			return err
		}
		subjects += p.fold.Unsaved() - unsaved
		// A larger batch makes fewer lookups, but takes too much memory if each record has subjects of its own.
		p.lookedUp = p.source.Asked() > lookups && subjects < len(inputs)
		p.folded.Store(int64(p.fold.Position()))
		p.review.Store(p.fold.Policy().Review)
		// Alerts are sent from what is stored.
		decided = p.fold.Decided()
		if asked {
			p.pusher.hurry()
		}
		p.pusher.afterFold()
		return err
	})
	if err == nil {
		p.term.metrics.records.Add(float64(len(inputs)))
		p.term.backlog.add(size, subjects, pressing)
		if asked || decided {
			chans.Nudge(p.term.backlog.wanted)
		}
	}
	return err
}
