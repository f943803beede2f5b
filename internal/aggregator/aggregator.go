// Package aggregator runs the fold: it reads the partitions that it owns, pushes
// what changes to nodes, and stores the books. Any number of instances share a topic.
//
// A term is one spell of owning a set of partitions. Each partition has a goroutine
// that fetches, folds and pushes, and the term has one that flushes them all.
// docs/architecture.md says why that is exact.
package aggregator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"

	"github.com/tallygate/tallygate/internal/feed"
	"github.com/tallygate/tallygate/internal/ledger"
	"github.com/tallygate/tallygate/internal/store"
	"github.com/tallygate/tallygate/internal/topic"
	"github.com/tallygate/tallygate/internal/wire"
)

// DefaultGroup is the consumer group of a Config that names none.
const DefaultGroup = "tallygate"

// Config is what an aggregator works on. The topic must exist, and the store be migrated.
type Config struct {
	Topic *topic.Topic
	Store *store.Store
	Feed  feed.Config
	Group string
	// FlushInterval is the least time between flushes, 500 ms by default. Each adds a
	// part to several tables, which ClickHouse then has to merge.
	FlushInterval time.Duration
	Logger        zerolog.Logger
	// Registerer may be nil.
	Registerer prometheus.Registerer

	// alone takes every partition without joining the group, so that a test can stage two owners.
	alone bool
}

// Aggregator is one instance.
type Aggregator struct {
	cfg     Config
	log     zerolog.Logger
	metrics *metrics
	term    atomic.Pointer[term]

	ready     chan struct{}
	readyOnce sync.Once

	// Run sets these before the first term.
	origin      feed.Origin
	partitioner wire.Partitioner
	publisher   *feed.Publisher
}

// New returns an aggregator that has not started.
func New(cfg Config) *Aggregator {
	cfg.Group = cmp.Or(cfg.Group, DefaultGroup)
	cfg.FlushInterval = cmp.Or(cfg.FlushInterval, 500*time.Millisecond)
	a := &Aggregator{cfg: cfg, log: cfg.Logger, ready: make(chan struct{})}
	a.metrics = newMetrics(a)
	return a
}

// Ready is closed once the aggregator has first taken its partitions, and found the
// topic to be the one that the books were kept from. It may still have a backlog.
func (a *Aggregator) Ready() <-chan struct{} { return a.ready }

// Owned returns the partitions that this instance is working on, in order.
func (a *Aggregator) Owned() (owned []int) {
	if t := a.term.Load(); t != nil {
		for _, p := range t.partitions {
			owned = append(owned, p.id)
		}
	}
	return owned
}

// Run works until ctx ends, then flushes, leaves the group and returns nil. It waits
// out any outage, and returns an error only for what needs an operator: ErrTopic,
// store.ErrSchema, wire.ErrNewerVersion, or a bad Config. Call it once.
func (a *Aggregator) Run(ctx context.Context) (err error) {
	if a.origin, err = a.findOrigin(ctx); err != nil {
		return unlessStopped(ctx, err)
	}
	a.partitioner = wire.NewPartitioner(a.origin.Partitions)
	if a.publisher, err = feed.NewPublisher(a.cfg.Feed, a.origin, a.metrics.feedFailures.Inc); err != nil {
		return err
	}
	defer a.publisher.Close()
	if !a.cfg.alone {
		return a.share(ctx)
	}
	all := make([]int, a.origin.Partitions)
	for i := range all {
		all[i] = i
	}
	return a.own(ctx, all, membership{generation: -1})
}

func (a *Aggregator) findOrigin(ctx context.Context) (origin feed.Origin, err error) {
	err = a.persist(ctx, "starting", func(ctx context.Context) error {
		if origin.Books, err = a.cfg.Store.Books(ctx); err != nil {
			return err
		}
		checkpoints, err := a.cfg.Store.Checkpoints(ctx)
		if err != nil {
			return err
		}
		if origin.Partitions, err = a.cfg.Topic.Partitions(ctx); err != nil || len(checkpoints) == 0 {
			return err
		}
		origin.Epoch = checkpoints[0].Position.Epoch()
		return checkCount(origin.Partitions, len(checkpoints))
	})
	return origin, err
}

// own works on partitions until ctx ends.
func (a *Aggregator) own(ctx context.Context, ids []int, member membership) error {
	for {
		t, err := a.newTerm(ctx, ids, member)
		if err == nil {
			err = t.run(ctx)
		}
		if !errors.Is(err, ledger.ErrAhead) {
			return unlessStopped(ctx, err)
		}
		// A stalled former owner flushes all its partitions at once, so all start again.
		a.log.Info().Msg("another owner has stored a later checkpoint; resuming from it")
	}
}

func unlessStopped(ctx context.Context, err error) error {
	if ctx.Err() != nil && !final(err) {
		return nil
	}
	return err
}

// final reports whether trying again cannot help.
func final(err error) bool {
	return errors.Is(err, ErrTopic) || errors.Is(err, store.ErrSchema) || errors.Is(err, wire.ErrNewerVersion)
}

// attemptTimeout ends a request to a server that has vanished without closing the connection.
const attemptTimeout = 2 * time.Minute

// persist repeats an attempt until it succeeds, fails for good, or ctx ends.
func (a *Aggregator) persist(ctx context.Context, doing string, attempt func(context.Context) error) error {
	var backoff topic.Backoff
	var logged time.Time
	for {
		// Not a deadline, which the ClickHouse driver would turn into a setting of the query.
		attemptCtx, cancel := context.WithCancel(ctx)
		timer := time.AfterFunc(attemptTimeout, cancel)
		err := attempt(attemptCtx)
		timer.Stop()
		cancel()
		if err == nil && !logged.IsZero() {
			a.log.Info().Str("doing", doing).Msg("recovered")
		}
		if err == nil || final(err) || errors.Is(err, ledger.ErrAhead) {
			return err
		}
		if !backoff.Wait(ctx) {
			return fmt.Errorf("%s: %w", doing, err)
		}
		if time.Since(logged) > 30*time.Second {
			logged = time.Now()
			a.log.Warn().Err(err).Str("doing", doing).Msg("failed; retrying")
		}
	}
}
