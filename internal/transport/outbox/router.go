package outbox

import (
	"context"
	"sync"
	"time"

	"github.com/tallygate/tallygate/internal/transport/spool"
	"github.com/tallygate/tallygate/internal/transport/topic"
	"github.com/tallygate/tallygate/internal/util/chans"
)

// stuckAfter is how long a lane with a full queue may hold up the others.
const stuckAfter = 250 * time.Millisecond

// A request costs the node, the broker and the aggregator more than a hundred records do. So
// after the router has dealt all that there is, further records gather for a while, unless
// they are hurried. A record that follows a lull does not wait.
const (
	shortGather, longGather = 5 * time.Millisecond, 25 * time.Millisecond
	// The long one follows a round of this many records, which takes thousands a second.
	busyRound = 24
)

// router deals the spool's records out to the lanes.
//
// Each lane has its own place in the spool. Normally all are at the same one, and
// a block is read once. A stuck lane is left behind, and the blocks are read
// again for it when it recovers, so it costs neither memory nor the others' progress.
type router struct {
	outbox      *Outbox
	partitioner topic.Partitioner
	queueBytes  int

	mu    sync.Mutex
	lanes []lane
}

// lane sends to one partition, one request at a time.
type lane struct {
	wake chan struct{}
	// next is how far it has been dealt. It has entries from queuedFrom on in
	// queue, and from sendingFrom on in flight.
	next, queuedFrom, sendingFrom spool.Mark

	queue        []byte
	sendingSince time.Time // zero when idle
	dealing      bool
}

func startRouter(ctx context.Context, o *Outbox, partitions int) (stop func()) {
	r := &router{
		outbox:      o,
		partitioner: topic.NewPartitioner(partitions),
		queueBytes:  min(max(16<<20/partitions, blockBytes), 3*topic.MaxBytes/4),
		lanes:       make([]lane, partitions),
	}
	acked := o.spool.State().Acked
	ctx, cancel := context.WithCancel(ctx)
	var workers sync.WaitGroup
	for p := range r.lanes {
		r.lanes[p] = lane{wake: make(chan struct{}, 1), next: acked}
		workers.Go(func() { r.send(ctx, p) })
	}
	workers.Go(func() { r.run(ctx) })
	return func() {
		cancel()
		workers.Wait()
		r.acknowledge()
	}
}

func (r *router) run(ctx context.Context) {
	o := r.outbox
	var buf []byte
	var gatherUntil time.Time
	var dealt int64
	for ctx.Err() == nil {
		var recheck <-chan time.Time
		end := r.acknowledge().End
		from, ok := r.choose(end)
		gathering := time.Now().Before(gatherUntil) && from.Records >= o.hurried.Load() && end.Offset-from.Offset < 4*blockBytes
		switch {
		case ok && gathering:
			recheck = time.After(time.Until(gatherUntil))
		case ok:
			entries, next, err := o.spool.Read(from, &buf)
			if err != nil {
				o.loud.Error().Err(err).Msg("cannot read the spool; trying again")
				r.wakeLanes()
				recheck = time.After(time.Second)
				break
			}
			r.deal(entries, from, next)
			gatherUntil = time.Time{}
			if next == end {
				gather := shortGather
				if end.Records-dealt >= busyRound {
					gather = longGather
				}
				gatherUntil, dealt = time.Now().Add(gather), end.Records
			}
			if next == end || len(entries) >= blockBytes/2 {
				r.wakeLanes()
			}
			continue
		case from != end:
			r.wakeLanes()
			recheck = time.After(stuckAfter)
		}
		select {
		case <-o.wakeRouter:
		case <-recheck:
		case <-ctx.Done():
		}
	}
}

// acknowledge frees the spool up to the oldest record that a lane still needs.
func (r *router) acknowledge() spool.State {
	o := r.outbox
	state := o.spool.State()
	oldest := state.End
	r.mu.Lock()
	for i := range r.lanes {
		l := &r.lanes[i]
		needs := l.next
		if !l.sendingSince.IsZero() {
			needs = l.sendingFrom
		} else if len(l.queue) > 0 {
			needs = l.queuedFrom
		}
		if needs.Offset < oldest.Offset {
			oldest = needs
		}
	}
	r.mu.Unlock()
	if oldest.Offset > state.Acked.Offset {
		if err := o.spool.Ack(oldest); err != nil {
			o.loud.Warn().Err(err).Msg("cannot save the spool's cursor; a restart will repeat records")
		}
		o.measure(0)
	}
	return state
}

// choose returns the place of the hindmost lane that is not stuck, and whether
// the block there can be dealt now.
func (r *router) choose(end spool.Mark) (from spool.Mark, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	from = end
	for i := range r.lanes {
		l := &r.lanes[i]
		room := len(l.queue) < r.queueBytes
		switch {
		case !room && !l.sendingSince.IsZero() && time.Since(l.sendingSince) >= stuckAfter:
		case l.next.Offset < from.Offset:
			from, ok = l.next, room
		case l.next.Offset == from.Offset:
			ok = ok && room
		}
	}
	return from, ok
}

func (r *router) deal(entries []byte, from, next spool.Mark) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := range r.lanes {
		l := &r.lanes[i]
		if l.dealing = l.next.Offset == from.Offset && len(l.queue) < r.queueBytes; !l.dealing {
			continue
		}
		if l.next = next; len(l.queue) == 0 {
			l.queuedFrom = from
		}
	}
	for len(entries) > 0 {
		m, size := firstEntry(entries)
		lanes := r.lanes
		if m.Key != nil {
			lanes = lanes[r.partitioner.OfBytes(m.Key):][:1]
		}
		for i := range lanes {
			if l := &lanes[i]; l.dealing {
				l.queue = append(l.queue, entries[:size]...)
			}
		}
		entries = entries[size:]
	}
}

func (r *router) wakeLanes() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := range r.lanes {
		if l := &r.lanes[i]; len(l.queue) > 0 {
			chans.Nudge(l.wake)
		}
	}
}

// send never lingers: a batch is whatever was queued during the last request.
func (r *router) send(ctx context.Context, partition int) {
	o, l := r.outbox, &r.lanes[partition]
	health := health{outbox: o}
	defer health.report(nil)
	attempted := func(err error) {
		if health.report(err); err == nil {
			o.noteSent()
		}
	}
	var entries []byte
	var messages []topic.Message
	for {
		select {
		case <-l.wake:
		case <-ctx.Done():
			return
		}
		r.mu.Lock()
		entries, l.queue = l.queue, entries[:0]
		l.sendingFrom, l.sendingSince = l.queuedFrom, time.Now()
		if len(entries) == 0 {
			l.sendingSince = time.Time{}
		}
		r.mu.Unlock()
		if len(entries) >= r.queueBytes {
			chans.Nudge(o.wakeRouter)
		}

		messages = messages[:0]
		for rest := entries; len(rest) > 0; {
			m, size := firstEntry(rest)
			messages, rest = append(messages, m), rest[size:]
		}
		if o.topic.Deliver(ctx, partition, messages, attempted) != nil {
			return
		}
		r.mu.Lock()
		l.sendingSince = time.Time{}
		r.mu.Unlock()
		chans.Nudge(o.wakeRouter)
	}
}
