// Package outbox carries records to Kafka, at least once and in order, without
// making their writer wait.
//
//	Append -> memory -> spool -> one lane per partition -> Kafka
//
// Within a partition, records first arrive in the order of their Appends. A
// retry or a restart may repeat a run of them, but no record lands before an
// earlier one has. The fold depends on this to tell a resent record from a new one.
//
// Until Sync or Flush has covered a record, kill -9 loses it only if it is still
// in memory: normally the last millisecond of Appends, but longer while the disk
// is stalled or full or the process gets no CPU. A power cut also loses what
// Kafka has not acknowledged and the spool has not synced: up to about a second.
package outbox

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"github.com/segmentio/kafka-go/sasl"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/transport/spool"
	"github.com/tallygate/tallygate/internal/transport/topic"
	"github.com/tallygate/tallygate/internal/util/chans"
)

var (
	// ErrFull means that the records waiting for Kafka have reached the bound.
	ErrFull = errors.New("the spool is full: Kafka is not taking records fast enough")
	// ErrClosed means that Close has been called.
	ErrClosed = errors.New("the producer is closed")
	// ErrSpooled is wrapped by Close when records are left safe for the next Open.
	ErrSpooled = errors.New("records are left in the spool")
)

// Config has the same fields as producer.Config, which documents them. Here
// SpoolDir may be empty: the queue is then in memory, and holds 256 MiB at most.
type Config struct {
	Brokers    []string
	Topic      string
	TLS        *tls.Config
	SASL       sasl.Mechanism
	SpoolDir   string
	SpoolBytes int64
	Logger     zerolog.Logger
}

// blockBytes is where one block ends and the next begins, unless a single
// Append is larger. It is also how much a damaged byte on disk can cost.
const blockBytes = 64 << 10

type block struct {
	entries []byte
	records int
}

// Outbox is safe for concurrent use.
type Outbox struct {
	dir   string
	topic *topic.Topic
	spool *spool.Spool
	log   zerolog.Logger
	// inherited is where the spool ended when it was opened.
	inherited spool.Mark
	// loud is log, limited so that an outage does not flood it.
	loud zerolog.Logger

	wakeWriter, wakeRouter, wakeSyncer chan struct{}
	// The records up to the count hurried do not wait for others to join them. hurryWriter ends the writer's wait.
	hurried     atomic.Int64
	hurryWriter chan struct{}

	stop    context.CancelFunc
	workers sync.WaitGroup
	full    atomic.Bool
	// measuring keeps an older state of the spool from replacing a newer one.
	measuring sync.Mutex

	mu           sync.Mutex
	pending      []block
	spare        [][]byte
	pendingBytes int64 // includes the blocks being written
	state        spool.State
	// appended, synced and syncWanted count records, as the spool's marks do.
	appended, synced, syncWanted int64
	refused, sendErrors          int64
	failing                      int // lanes, and the lookup, whose last attempt failed
	sendErr, syncErr             error
	lastSent                     time.Time
	closing, closed              bool
	changed                      chan struct{} // made by a waiter, closed on progress
}

// Open starts an outbox, and with it the sending of what an earlier one left in
// the spool. It does not wait for Kafka.
func Open(cfg Config) (*Outbox, error) {
	if len(cfg.Brokers) == 0 {
		return nil, errors.New("no Kafka broker is given")
	}
	if cfg.SpoolBytes < 0 {
		return nil, fmt.Errorf("the spool's size is negative: %d", cfg.SpoolBytes)
	}
	s, err := spool.Open(cfg.SpoolDir, cmp.Or(cfg.SpoolBytes, 1<<30), cfg.Logger)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	o := &Outbox{
		dir:        cfg.SpoolDir,
		topic:      topic.Open(topic.Config{Brokers: cfg.Brokers, Name: cfg.Topic, TLS: cfg.TLS, SASL: cfg.SASL}),
		spool:      s,
		log:        cfg.Logger,
		loud:       cfg.Logger.Sample(&zerolog.BurstSampler{Burst: 3, Period: 30 * time.Second}),
		wakeWriter: make(chan struct{}, 1), wakeRouter: make(chan struct{}, 1), wakeSyncer: make(chan struct{}, 1),
		hurryWriter: make(chan struct{}, 1),
		stop:        stop,
		appended:    s.State().End.Records,
		inherited:   s.State().End,
	}
	o.measure(0)
	o.workers.Go(func() { o.write(ctx) })
	o.workers.Go(func() { o.watch(ctx) })
	if o.dir != "" {
		o.workers.Go(func() { o.syncSpool(ctx) })
	}
	return o, nil
}

// Topic returns the outbox's client, which Close closes.
func (o *Outbox) Topic() *topic.Topic { return o.topic }

// Full reports whether Append would now return ErrFull.
func (o *Outbox) Full() bool { return o.full.Load() }

var scratch = sync.Pool{New: func() any { return new([]byte) }}

// Append takes all of the records or none, also across a crash. They must be
// valid, and it keeps no pointer into them. It waits on neither network nor disk.
// The Append that reaches the bound is taken whole; those after it get ErrFull.
func (o *Outbox) Append(records ...*wire.Record) (err error) {
	if len(records) == 0 {
		return nil
	}
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	*buf = (*buf)[:0]
	unset := !o.topic.Clock().IsSet()
	for _, r := range records {
		if *buf, err = appendEntry(*buf, r, unset && r.DatedBySender()); err != nil {
			return err
		}
	}
	if err := o.enqueue(*buf, len(records)); err != nil {
		return err
	}
	chans.Nudge(o.wakeWriter)
	if !records[0].Kind.HasEvent() {
		o.Hurry() // a lease or a command, whose answer is awaited
	}
	return nil
}

// Hurry sends the records so far without waiting for others to join them.
func (o *Outbox) Hurry() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.hurry()
}

func (o *Outbox) hurry() {
	if o.hurried.Swap(o.appended) < o.appended {
		chans.Nudge(o.hurryWriter)
		chans.Nudge(o.wakeRouter)
	}
}

func (o *Outbox) enqueue(entries []byte, records int) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closing {
		return ErrClosed
	}
	if o.full.Load() {
		o.refused += int64(records)
		return ErrFull
	}
	if n := len(o.pending); n == 0 || len(o.pending[n-1].entries)+len(entries) > blockBytes {
		var b block
		if last := len(o.spare) - 1; last >= 0 {
			b.entries, o.spare = o.spare[last], o.spare[:last]
		} else {
			b.entries = make([]byte, 0, blockBytes)
		}
		o.pending = append(o.pending, b)
	}
	b := &o.pending[len(o.pending)-1]
	b.entries, b.records = append(b.entries, entries...), b.records+records
	o.pendingBytes += int64(len(entries))
	o.appended += int64(records)
	o.checkFull()
	return nil
}

func (o *Outbox) checkFull() {
	if full := o.pendingBytes >= min(o.state.Room, spool.MaxMemory-o.state.InMemory); full != o.full.Load() {
		o.full.Store(full)
	}
}

// writeGap is the least time between the writer's passes. To wake it for each record would
// cost the caller more than the rest of Append does.
const writeGap = time.Millisecond

// write moves blocks from memory to the spool. It makes a last pass after ctx ends.
func (o *Outbox) write(ctx context.Context) {
	var blocks []block
	pause := time.NewTimer(writeGap)
	defer pause.Stop()
	for running := true; running; {
		select {
		case <-o.wakeWriter:
		case <-ctx.Done():
			running = false
		}
		o.mu.Lock()
		blocks, o.pending = o.pending, blocks[:0]
		o.mu.Unlock()
		for _, b := range blocks {
			o.spool.Append(b.entries, b.records)
			o.measure(len(b.entries))
			chans.Nudge(o.wakeRouter)
		}
		o.mu.Lock()
		for _, b := range blocks {
			if cap(b.entries) == blockBytes && len(o.spare) < 64 {
				o.spare = append(o.spare, b.entries[:0])
			}
		}
		o.mu.Unlock()
		clear(blocks)
		pause.Reset(writeGap)
		select {
		case <-pause.C:
		case <-o.hurryWriter:
		case <-ctx.Done():
		}
	}
}

// measure takes in a change to the spool, which has gained written pending bytes.
// Append reads this copy, because the spool holds its own lock across disk writes.
func (o *Outbox) measure(written int) {
	o.measuring.Lock()
	defer o.measuring.Unlock()
	state := o.spool.State()
	o.mu.Lock()
	defer o.mu.Unlock()
	if state.Acked != o.state.Acked {
		o.announce()
	}
	o.state = state
	o.pendingBytes -= int64(written)
	o.checkFull()
	if o.syncWanted > o.durable() {
		chans.Nudge(o.wakeSyncer)
	}
}

// Stats is the state of an outbox.
type Stats struct {
	// Bytes and Records measure from the oldest record that Kafka has not
	// acknowledged to the newest.
	Bytes, Records int64
	// Refused counts the records that got ErrFull.
	Refused int64
	// SendErrors counts failed requests to Kafka.
	SendErrors int64
	// Err is the latest failure while Kafka is failing, and otherwise nil.
	Err error
}

// Stats returns the current figures.
func (o *Outbox) Stats() Stats {
	o.mu.Lock()
	defer o.mu.Unlock()
	return Stats{
		Bytes:   o.pendingBytes + o.state.End.Offset - o.state.Acked.Offset,
		Records: o.appended - o.state.Acked.Records,
		Refused: o.refused, SendErrors: o.sendErrors, Err: o.sendErr,
	}
}
