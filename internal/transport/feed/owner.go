package feed

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/tallygate/tallygate/internal/core/push"
	"github.com/tallygate/tallygate/internal/util/chans"
)

const (
	beatInterval = time.Second
	queueLength  = 256
	// stalledLength is how many waiting batches show that NATS is not taking them.
	stalledLength = 16
)

// ErrHeld is what Settle returns when all is folded that can be, short of the log's end.
var ErrHeld = errors.New("the partition is held at a record")

// Source is where an Owner gets its snapshots.
type Source interface {
	// Settle returns once all that is in the partition's log at the time of the call
	// is folded.
	Settle(context.Context) error
	// Snapshot returns every subject that nodes need, as of one position that is no earlier.
	Snapshot(context.Context) (*push.Batch, error)
}

// Owner publishes one partition. None of its methods waits on the network but Close.
type Owner struct {
	publisher   *Publisher
	partition   int
	source      Source
	state, beat string // subjects

	queue chan *push.Batch
	// repaired asks for a heartbeat now.
	repaired chan struct{}
	stop     context.CancelFunc
	sent     chan struct{}
	running  sync.WaitGroup
	// confirming lets one goroutine at a time ask what a new link holds.
	confirming sync.Mutex

	mu      sync.Mutex
	current time.Time
	// losses counts the batches that may not be in the stream.
	losses int
	// written counts the bytes of those that are.
	written int
	last    snapshot
	// newest is the last of them, as of the link confirmed.
	newest    receipt
	confirmed *link
}

// Own starts to publish a partition, with a snapshot in the background.
func (p *Publisher) Own(partition int, source Source) *Owner {
	ctx, stop := context.WithCancel(context.Background())
	o := &Owner{
		publisher: p, partition: partition, source: source, stop: stop,
		state: p.cfg.subject("state", partition), beat: p.cfg.subject("beat", partition),
		queue: make(chan *push.Batch, queueLength), repaired: make(chan struct{}, 1), sent: make(chan struct{}),
	}
	o.running.Go(func() { o.send(ctx) })
	o.running.Go(func() { o.keepWhole(ctx) })
	return o
}

// Push queues a batch, which the caller must not use again. If NATS does not keep
// up, the batch is dropped, and a snapshot makes up for it.
func (o *Owner) Push(b *push.Batch) {
	select {
	case o.queue <- b:
	default:
		o.lose()
	}
}

// Busy reports whether batches are waiting, so that one that can wait had better.
func (o *Owner) Busy() bool { return len(o.queue) > 0 }

// Stalled reports whether so many are waiting that even an urgent one had better.
func (o *Owner) Stalled() bool { return len(o.queue) >= stalledLength }

// Current says that all that reached the log before t has been folded. Heartbeats
// pass that on, so those of an owner that is stuck make no node's cache look fresh.
func (o *Owner) Current(t time.Time) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if t.After(o.current) {
		o.current = t
	}
}

// Whole reports whether the stream holds all that this owner has pushed and stored.
func (o *Owner) Whole() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	p := o.publisher
	return o.last.link != nil && o.confirmed != nil && o.confirmed == p.link.Load() && o.last.losses == o.losses && p.start.Load() <= o.last.first
}

// Close gives queued batches a moment to go out. Push must not be called again.
func (o *Owner) Close() {
	close(o.queue)
	select {
	case <-o.sent:
	case <-time.After(silence):
	}
	o.stop()
	o.running.Wait()
}

func (o *Owner) lose() {
	o.mu.Lock()
	o.losses++
	o.mu.Unlock()
	o.publisher.failed()
}

func (o *Owner) send(ctx context.Context) {
	defer close(o.sent)
	select {
	case <-o.publisher.tried:
	case <-ctx.Done():
		return
	}
	ticker := time.NewTicker(beatInterval)
	defer ticker.Stop()
	var head *push.Batch
	for {
		select {
		case b, open := <-o.queue:
			if !open {
				return
			}
			head = &push.Batch{Partition: b.Partition, Through: b.Through, Seen: b.Seen, Drained: b.Drained}
			o.sendBatch(ctx, b)
		case <-ticker.C:
			o.sendBeat(ctx, head)
		case <-o.repaired:
			o.sendBeat(ctx, head)
		}
	}
}

func (o *Owner) sendBatch(ctx context.Context, b *push.Batch) {
	for _, part := range b.Split() {
		if !o.deliver(ctx, part) {
			o.lose()
			return
		}
	}
}

// deliver retries through any outage. A snapshot would make up for the batch, but
// that waits for ClickHouse, which may be slow or down too, and a decision should not.
func (o *Owner) deliver(ctx context.Context, b *push.Batch) bool {
	err := o.attempt(ctx, *b)
	if err != nil {
		o.publisher.failed()
	}
	for err != nil && !errors.Is(err, nats.ErrMaxPayload) && chans.Sleep(ctx, retryPause) {
		err = o.attempt(ctx, *b)
	}
	return err == nil
}

func (o *Owner) attempt(ctx context.Context, b push.Batch) error {
	l, err := o.confirm()
	if err != nil {
		return err
	}
	// The fold knows what it has pushed, but not what was lost, here or by a former owner.
	b.Drained = b.Drained && o.Whole()
	sent, err := o.publishState(ctx, l, nil, &b)
	if err != nil {
		return err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.written += sent.size
	return nil
}

func (o *Owner) sendBeat(ctx context.Context, head *push.Batch) {
	o.mu.Lock()
	current, l := o.current, o.confirmed
	o.mu.Unlock()
	if head == nil || current.IsZero() || l == nil || !o.Whole() {
		return
	}
	header := nats.Header{
		jetstream.MsgRollup: {jetstream.MsgRollupSubject},
		headerBehind:        {strconv.FormatInt(time.Since(current).Milliseconds(), 10)},
	}
	if _, err := o.publisher.publish(ctx, l, o.beat, header, head); err != nil && ctx.Err() == nil {
		o.publisher.failed()
	}
}
