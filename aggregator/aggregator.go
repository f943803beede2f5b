// Package aggregator keeps the books. It reads events and commands from Kafka,
// prices and totals them in ClickHouse, and tells every node over NATS what has changed.
//
// Call Migrate at install and at each upgrade, then New and Run. Any number of
// aggregators may share a topic, and they spread its partitions among themselves.
package aggregator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/tallygate/tallygate/internal/books"
	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/books/webhook"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/transport/feed"
	"github.com/tallygate/tallygate/internal/transport/topic"
)

// Aggregator is one instance.
type Aggregator struct {
	cfg     Config
	books   *books.Books
	alerts  *webhook.Sender
	log     zerolog.Logger
	metrics *metrics
	term    atomic.Pointer[term]
	// alone takes every partition without joining the group, so that a test can stage two owners.
	alone bool
	// quietGap is the time between flushes that nothing waits for.
	quietGap time.Duration
	// tamper, if a test sets it, sees each input before the fold does.
	tamper func(*ledger.Input)
	// stuck has the cause, by its place, for each record that has spoiled a fold.
	stuck sync.Map

	ready     chan struct{}
	readyOnce sync.Once

	// Run sets these before the first term.
	origin      feed.Origin
	partitioner topic.Partitioner
	publisher   *feed.Publisher
}

// New returns an aggregator that has not started, and has made no connection yet.
func New(cfg Config) (*Aggregator, error) {
	if cfg.NATS == "" {
		return nil, errors.New("aggregator: NATS is required")
	}
	cfg.Group = cmp.Or(cfg.Group, "tallygate")
	cfg.FlushInterval = cmp.Or(cfg.FlushInterval, 500*time.Millisecond)
	opened, err := cfg.open()
	if err != nil {
		return nil, err
	}
	receivers := webhook.Config{Webhook: cfg.Webhooks, WebhookSecret: cfg.WebhookSecrets, SlackWebhook: cfg.SlackWebhooks}
	alerts, err := webhook.New(receivers, opened.Store, cfg.Registerer, cfg.Logger)
	if err != nil {
		opened.Close()
		return nil, err
	}
	a := &Aggregator{cfg: cfg, books: opened, alerts: alerts, log: cfg.Logger, ready: make(chan struct{})}
	a.quietGap = quietFactor * cfg.FlushInterval
	a.metrics = newMetrics(a)
	return a, nil
}

// Ready is closed once the aggregator has first taken its partitions, and found the
// topic to be the one that the books were kept from. It may still have a backlog.
func (a *Aggregator) Ready() <-chan struct{} { return a.ready }

// owned returns the partitions that this instance is working on, in order.
func (a *Aggregator) owned() (ids []int) {
	if t := a.term.Load(); t != nil {
		for _, p := range t.partitions {
			ids = append(ids, p.id)
		}
	}
	return ids
}

// Run works until ctx ends, then flushes, leaves the group and returns nil. It waits
// out any outage, and returns an error only for what needs an operator: ErrTopic,
// tables that need Migrate, or a bad Config. A record that it cannot fold holds up only
// its own partition. Call it once.
func (a *Aggregator) Run(ctx context.Context) (err error) {
	defer a.books.Close()
	var alerting sync.WaitGroup
	defer alerting.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	alerting.Go(func() { a.alerts.Run(ctx, a.owned) })

	if a.origin, err = a.findOrigin(ctx); err != nil {
		return unlessStopped(ctx, err)
	}
	a.partitioner = topic.NewPartitioner(a.origin.Partitions)
	stream := feed.Config{URL: a.cfg.NATS, Options: a.cfg.NATSOptions, Stream: a.cfg.Stream, Replicas: a.cfg.StreamReplicas, Logger: a.log, Clock: a.books.Topic.Clock()}
	if a.publisher, err = feed.NewPublisher(stream, a.origin, a.metrics.feedFailures.Inc); err != nil {
		return err
	}
	defer a.publisher.Close()
	// Where the broker keeps senders' times, a wake that was dated by a wrong clock would end bans.
	select {
	case <-a.publisher.Tried():
	case <-ctx.Done():
		return nil
	}
	if !a.alone {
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
		if origin.Books, err = a.books.Store.Books(ctx); err != nil {
			return err
		}
		checkpoints, err := a.books.Store.Checkpoints(ctx)
		if err != nil {
			return err
		}
		if origin.Partitions, err = a.books.Topic.Partitions(ctx); err != nil || len(checkpoints) == 0 {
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
		if !needsNewTerm(err) {
			return unlessStopped(ctx, err)
		}
		// A stalled former owner flushes all its partitions at once, so all start again.
		a.log.Info().AnErr("cause", err).Msg("resuming from the stored checkpoints")
	}
}

// needsNewTerm reports whether a fold must be loaded again.
func needsNewTerm(err error) bool {
	_, stuck := errors.AsType[*ledger.StuckError](err)
	return stuck || errors.Is(err, ledger.ErrAhead)
}

func unlessStopped(ctx context.Context, err error) error {
	if ctx.Err() != nil && !final(err) {
		return nil
	}
	return err
}

// final reports whether trying again cannot help.
func final(err error) bool {
	return errors.Is(err, ErrTopic) || errors.Is(err, store.ErrSchema) || errors.Is(err, store.ErrVersion)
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
		if err == nil || final(err) || needsNewTerm(err) {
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
