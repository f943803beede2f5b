package feed

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/zeebo/xxh3"

	"github.com/tallygate/tallygate/internal/core/push"
	"github.com/tallygate/tallygate/internal/util/chans"
	"github.com/tallygate/tallygate/internal/util/clock"
)

// Publisher is an aggregator's connection to the feed. It keeps the stream in
// being, and each partition that the aggregator owns has an Owner on it.
type Publisher struct {
	cfg    Config
	origin Origin
	failed func()
	stop   context.CancelFunc
	// js is set before tried is closed, which is after the first attempt to reach the stream.
	js          jetstream.JetStream
	tried, done chan struct{}

	// link is nil while the stream is out of reach.
	link atomic.Pointer[link]
	// start is the sequence of the stream's oldest message, when last seen.
	start atomic.Uint64
	// scans bounds how many snapshots are in memory.
	scans chan struct{}
	// compacting is set during a snapshot that nodes do not wait for. Those take turns.
	compacting atomic.Bool
	// unserved is since when the cluster has worked and the stream has not. It is run's.
	unserved time.Time
}

// link is one unbroken connection to one stream. A server that restarts may lose
// what it acknowledged, so each owner confirms what it published on an earlier link.
type link struct {
	stream   jetstream.Stream
	firstSeq uint64
	// ctx ends with the link, so that no request waits for an answer that cannot come.
	ctx context.Context
	end context.CancelFunc
}

// setLink ends the current link. The next may be nil.
func (p *Publisher) setLink(next *link) {
	if former := p.link.Swap(next); former != nil {
		former.end()
	}
}

// NewPublisher returns at once, and works in the background until Close. When it
// first reaches a stream of another origin, it replaces it. It calls failed for
// each batch or snapshot that does not get through.
func NewPublisher(cfg Config, origin Origin, failed func()) (*Publisher, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	p := &Publisher{
		cfg: cfg, origin: origin, failed: failed, stop: stop,
		tried: make(chan struct{}), done: make(chan struct{}), scans: make(chan struct{}, 2),
	}
	go p.run(ctx)
	return p, nil
}

// Tried is closed after the first attempt to reach the stream.
func (p *Publisher) Tried() <-chan struct{} { return p.tried }

// Close drops the connection. Close each Owner first.
func (p *Publisher) Close() {
	p.stop()
	<-p.done
}

func (p *Publisher) run(ctx context.Context) {
	defer close(p.done)
	conn := p.cfg.dial(ctx, func() { p.setLink(nil) })
	if conn == nil {
		return
	}
	defer conn.Close()
	p.js, _ = jetstream.New(conn) // only an option can fail
	err := p.ensure(ctx, true)
	close(p.tried)
	var reviewing sync.WaitGroup
	defer reviewing.Wait()
	reviewing.Go(func() { p.review(ctx) })
	trouble := trouble{log: p.cfg.Logger}
	// Once the stream has been ours, taking it back would start a fight with its new owners.
	for mayReplace := true; ; err = p.ensure(ctx, mayReplace) {
		pause := silence
		if err != nil {
			pause = retryPause
			p.setLink(nil)
		}
		mayReplace = mayReplace && err != nil
		if !chans.Sleep(ctx, pause) {
			return
		}
		trouble.report(err)
	}
}

// ensure creates the stream if need be, and brings the link up to date.
func (p *Publisher) ensure(ctx context.Context, mayReplace bool) error {
	if err := down(p.js.Conn()); err != nil {
		p.unserved = time.Time{}
		return err
	}
	asked := time.Now()
	stream, err := p.open(ctx, mayReplace)
	if err != nil {
		return fmt.Errorf("opening the NATS stream %s: %w", p.cfg.Stream, err)
	}
	info := stream.CachedInfo()
	if p.cfg.Clock != nil {
		p.cfg.Clock.Set(clock.Feed, asked, info.TimeStamp)
	}
	p.start.Store(info.State.FirstSeq)
	if l := p.link.Load(); l == nil || l.firstSeq != info.Config.FirstSeq {
		next := &link{stream: stream, firstSeq: info.Config.FirstSeq}
		next.ctx, next.end = context.WithCancel(ctx)
		p.setLink(next)
	}
	return nil
}

func (p *Publisher) open(ctx context.Context, mayReplace bool) (jetstream.Stream, error) {
	stream, err := p.cfg.findStream(ctx, p.js)
	if err != nil && !errors.Is(err, jetstream.ErrStreamNotFound) {
		p.abandonIfLost(ctx, err)
		return nil, err
	}
	p.unserved = time.Time{}
	if err != nil {
		return p.create(ctx)
	}
	found, err := originOf(stream.CachedInfo())
	if err != nil || found == p.origin {
		return stream.Stream, err
	}
	if !mayReplace {
		return nil, fmt.Errorf("it now serves %v, and this aggregator has %v: give each installation its own stream", found, p.origin)
	}
	p.cfg.Logger.Info().Stringer("found", found).Msg("replacing a NATS stream that serves other books")
	deleting, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	if err := p.js.DeleteStream(deleting, p.cfg.Stream); err != nil {
		return nil, err
	}
	return p.create(ctx)
}

var errNoLink = errors.New("the NATS stream is out of reach")

// repeatBytes is the largest message that is sent again while the first may be on its way.
const repeatBytes = 64 << 10

// publish returns once the stream has acknowledged the batch, which it may hold twice.
func (p *Publisher) publish(ctx context.Context, l *link, subject string, header nats.Header, b *push.Batch) (receipt, error) {
	if l.ctx.Err() != nil {
		return receipt{}, errNoLink
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	defer context.AfterFunc(l.ctx, cancel)()
	b.Books, b.Partitions = p.origin.Books, p.origin.Partitions
	data := b.Append(make([]byte, 0, b.Size()))
	send := func(ctx context.Context) (receipt, error) {
		ack, err := p.js.PublishMsg(ctx, &nats.Msg{Subject: subject, Header: header, Data: data}, jetstream.WithRetryAttempts(0))
		if err != nil {
			return receipt{}, err
		}
		return receipt{ack.Sequence, xxh3.Hash(data), len(data)}, nil
	}
	if len(data) > repeatBytes {
		return send(ctx)
	}
	return ask(ctx, send)
}
