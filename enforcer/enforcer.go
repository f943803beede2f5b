// Package enforcer checks calls against limits, budgets and bans from local
// memory, and reports their usage. A service has one Enforcer for each process.
//
// An Enforcer decides from the fleet's last pushed counts plus what it has itself
// admitted and emitted since. One node is therefore exact, and a fleet can
// overshoot by what its other nodes admit during the pipeline's delay, unless the
// limit is strict.
package enforcer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/rs/zerolog"

	"github.com/tallygate/tallygate/internal/core/inside"
	"github.com/tallygate/tallygate/internal/core/node"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/transport/feed"
	"github.com/tallygate/tallygate/internal/transport/outbox"
	"github.com/tallygate/tallygate/internal/transport/topic"
	"github.com/tallygate/tallygate/internal/util/clock"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/producer"
	"github.com/tallygate/tallygate/schema"
)

// Config describes an Enforcer. Producer and NATS are required.
type Config struct {
	// Producer says where Kafka and the spool are. Its Logger is the Enforcer's too.
	Producer producer.Config
	// NATS is a server's URL, or several separated by commas.
	NATS string
	// NATSOptions carry TLS and credentials that the URL does not.
	NATSOptions []nats.Option
	// Stream is TALLYGATE by default.
	Stream string
	// Name is what the dashboard calls this node. The default is the host's name, so
	// give each of several on one host its own.
	Name string

	// MaxAge is how long the cache may go without news before the node stops relying
	// on it. It then refuses checks with 503, or allows them if FailOpen is set. Each of the
	// topic's partitions has its own age, which counts only for the callers in it.
	// Zero, the default, goes on with the last known state for as long as it takes.
	// A healthy cache can be two seconds old, so leave room above that.
	MaxAge time.Duration
	// FailOpen also covers the time before the cache has loaded. Calls that it allows
	// are still counted, and strict limits still refuse.
	FailOpen bool
	// LeaseWait is how long a check may wait for a strict limit's lease before it is
	// refused with 503 and the reason lease_pending. The default is two seconds.
	LeaseWait time.Duration
	// MaxAddresses bounds the addresses, and the origins, that are counted apart.
	// Further ones share 1,024 counters. The default is 250,000.
	MaxAddresses int
	// Trouble, if set, is asked every few seconds for a fault of the service's own, which the dashboard then shows.
	Trouble func() error
}

// Enforcer is safe for concurrent use.
type Enforcer struct {
	cfg    Config
	log    zerolog.Logger
	clock  *clock.Clock
	node   *node.Node
	outbox *outbox.Outbox
	feed   *feed.Follower

	ready    chan struct{}
	outdated chan struct{}
	flushing sync.Mutex
	answers  answers
	watchers watchers
	subjects atomic.Int64
	// untoldKill is when a killed run was last alive, until the spool has a report of that.
	untoldKill time.Time

	running context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
}

func init() {
	inside.Node = func(public inside.Enforcer) (*node.Node, int64) {
		e := public.(*Enforcer)
		return e.node, e.clock.Now()
	}
}

// New starts an Enforcer, which loads its cache in the background. Until that is
// done it refuses checks, so call WaitReady before taking traffic.
func New(cfg Config) (*Enforcer, error) {
	if cfg.Producer.SpoolDir == "" || cfg.NATS == "" {
		return nil, errors.New("enforcer: Producer.SpoolDir and NATS are required")
	}
	cfg.LeaseWait = cmp.Or(cfg.LeaseWait, 2*time.Second)
	host, _ := os.Hostname()
	cfg.Name = cmp.Or(cfg.Name, host, "unnamed")
	if err := wire.CheckName("Name", cfg.Name); err != nil {
		return nil, fmt.Errorf("enforcer: %w", err)
	}
	box, err := outbox.Open(outbox.Config(cfg.Producer))
	if err != nil {
		return nil, err
	}
	e := &Enforcer{cfg: cfg, log: cfg.Producer.Logger, clock: box.Topic().Clock(), outbox: box, ready: make(chan struct{}), outdated: make(chan struct{}, 1)}
	// The id stays below 2^53, so that tools which read JSON numbers as floats show it whole.
	e.node = node.New(rand.Uint64N(1<<53-1)+1, box, cmp.Or(cfg.MaxAddresses, node.DefaultMaxShared))
	e.node.SetTrust(e.distrust())
	e.feed, err = feed.Follow(feed.Config{URL: cfg.NATS, Stream: cfg.Stream, Options: cfg.NATSOptions, Logger: e.log, Forget: e.outdate, Clock: e.clock}, e.apply)
	if err != nil {
		return nil, errors.Join(err, box.Close(context.Background()))
	}
	e.findKill()
	e.markAlive()
	e.running, e.stop = context.WithCancel(context.Background())
	e.workers.Go(e.watchAge)
	e.workers.Go(e.flushChecks)
	e.workers.Go(e.sweep)
	e.workers.Go(e.keepReporting)
	return e, nil
}

// WaitReady waits until the cache is loaded.
func (e *Enforcer) WaitReady(ctx context.Context) error {
	select {
	case <-e.ready:
		return nil
	case <-e.running.Done():
		return producer.ErrClosed
	case <-ctx.Done():
		return fmt.Errorf("the cache has not loaded; are NATS and an aggregator running? %w", context.Cause(ctx))
	}
}

// Check decides whether a call may go ahead and, if so, counts its request. A
// refused call uses no quota. The error is a *schema.FieldError, for a bad check.
//
// It waits on nothing, except for a strict limit's first lease; only that wait
// looks at ctx. A plain allowed check allocates nothing.
func (e *Enforcer) Check(ctx context.Context, check schema.Check) (v schema.Verdict, err error) {
	wait, err := e.node.Check(&check, e.clock.Now(), true, &v)
	if wait != nil {
		return e.checkWhenLeased(ctx, check, wait)
	}
	return v, err
}

func (e *Enforcer) checkWhenLeased(ctx context.Context, check schema.Check, wait <-chan struct{}) (v schema.Verdict, err error) {
	ctx, cancel := context.WithTimeout(ctx, e.cfg.LeaseWait)
	defer cancel()
	retry := time.NewTicker(node.LeaseRetry)
	defer retry.Stop()
	for wait != nil {
		select {
		case <-wait:
		case <-retry.C:
		case <-ctx.Done():
		}
		wait, err = e.node.Check(&check, e.clock.Now(), ctx.Err() == nil, &v)
	}
	return v, err
}

// Emit queues all the events or none, counts them on this node at once, and waits
// on neither network nor disk. Its errors and its guarantees are those of
// producer.Producer's Emit; with several events, the error names the bad one's index.
func (e *Enforcer) Emit(events ...schema.Event) error {
	now := e.clock.Now()
	if e.node.MayOvertake(events, now) {
		e.flushOnce()
	}
	return e.node.Emit(e.correctTimes(events), now)
}

// correctTimes returns the events with any time that was read from a wrong clock set right.
func (e *Enforcer) correctTimes(events []schema.Event) []schema.Event {
	copied := false
	for i := range events {
		right := e.clock.Correct(events[i].Time)
		if right.Equal(events[i].Time) {
			continue
		}
		if !copied {
			events, copied = slices.Clone(events), true
		}
		events[i].Time = right
	}
	return events
}

// Cancel ends the hold of an admission whose call used nothing. Its request stays counted.
func (e *Enforcer) Cancel(admission string) error {
	return e.node.MoveHold(admission, true, 0, e.clock.Now())
}

// Renew makes the hold of an admission last for holdFor from now, or for the
// policy's hold_ttl if that is zero. It does not bring back one that has expired.
func (e *Enforcer) Renew(admission string, holdFor time.Duration) error {
	return e.node.MoveHold(admission, false, holdFor, e.clock.Now())
}

// Account describes an account as this node sees it now.
func (e *Enforcer) Account(id string) schema.Account {
	return e.node.Account(id, e.clock.Now())
}

// Price returns what usage of a model costs now, before any plan's discount or mark-up.
// If a meter has no rate, priced is false and the cost covers the rest.
func (e *Enforcer) Price(model string, usage schema.Usage) (cost schema.Money, priced bool) {
	amount, priced := e.node.Policy().Prices.Cost(model, time.Unix(0, e.clock.Now()), &usage, fixed.One)
	return schema.Money(amount), priced
}

// Sync waits until every event emitted so far is durable: acknowledged by Kafka
// or, if that is slow or down, synced to the spool.
func (e *Enforcer) Sync(ctx context.Context) error { return e.outbox.Sync(ctx) }

// Flush waits until Kafka has acknowledged every event and check so far.
func (e *Enforcer) Flush(ctx context.Context) error {
	e.flushOnce()
	return e.outbox.Flush(ctx)
}

// Refresh waits until the cache reflects all that this node has done so far, and
// all that others had sent to Kafka. Checks do not need it; reports and tests may.
func (e *Enforcer) Refresh(ctx context.Context) error {
	if err := e.Flush(ctx); err != nil {
		return err
	}
	ranges, err := e.outbox.Topic().Offsets(ctx)
	if err != nil {
		return err
	}
	soon, cancel := context.WithTimeout(ctx, topic.AskAfter)
	defer cancel()
	var behind []int
	for partition, held := range ranges {
		if e.feed.Await(soon, partition, held.End-1) != nil {
			behind = append(behind, partition)
		}
	}
	e.outbox.Topic().AskForFlush(ctx, behind, ranges)
	for _, partition := range behind {
		if err := e.feed.Await(ctx, partition, ranges[partition].End-1); err != nil {
			return err
		}
	}
	return nil
}

// Close gives back the node's leases, sends what is queued, and stops. If ctx ends
// first, or Kafka is down, the rest stays in the spool for the next New, and the
// error wraps producer.ErrSpooled.
func (e *Enforcer) Close(ctx context.Context) error {
	if e.running.Err() != nil {
		return producer.ErrClosed
	}
	e.stop()
	e.workers.Wait()
	e.node.SetTrust(node.FailClosed)
	e.feed.Close()
	e.flushing.Lock()
	defer e.flushing.Unlock()
	var unclean error
	if e.node.Retire(e.clock.Now()) {
		unclean = e.markStopped()
	} else {
		unclean = fmt.Errorf("the last checks were not recorded: %w", producer.ErrSpoolFull)
	}
	err := e.outbox.Close(ctx)
	if err == nil {
		e.report(ctx, true)
		e.outbox.Topic().Close()
	}
	return errors.Join(unclean, err)
}
