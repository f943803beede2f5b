package role

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"github.com/tallygate/tallygate/internal/aggregator"
	"github.com/tallygate/tallygate/internal/api"
	"github.com/tallygate/tallygate/internal/connect"
	"github.com/tallygate/tallygate/internal/webhook"
)

// Aggregating is the flags of any role that has an aggregator.
type Aggregating struct {
	Group          string         `default:"tallygate" group:"Aggregating" help:"The Kafka consumer group."`
	FlushInterval  time.Duration  `default:"500ms" group:"Aggregating" help:"Least time between writes to ClickHouse."`
	StreamReplicas int            `default:"1" group:"Aggregating" help:"Copies of the NATS stream, if it has to be created."`
	Webhooks       webhook.Config `embed:"" group:"Alerts"`
}

// aggregation is an aggregator, and the alerts of the partitions that it owns.
type aggregation struct {
	*aggregator.Aggregator
	alerts *webhook.Sender
}

func (f *Aggregating) aggregator(books *api.Books, nats *connect.NATS, metrics prometheus.Registerer, log zerolog.Logger) (aggregation, error) {
	feed, err := nats.Publisher(log)
	if err != nil {
		return aggregation{}, err
	}
	feed.Replicas = f.StreamReplicas
	alerts, err := webhook.New(f.Webhooks, books.Store, metrics, log)
	return aggregation{aggregator.New(aggregator.Config{
		Topic: books.Topic, Store: books.Store, Feed: feed, Group: f.Group, FlushInterval: f.FlushInterval, Logger: log, Registerer: metrics,
	}), alerts}, err
}

func (a aggregation) Run(ctx context.Context) error {
	var sending sync.WaitGroup
	defer sending.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	sending.Go(func() { a.alerts.Run(ctx, a.Owned) })
	return a.Aggregator.Run(ctx)
}

// Aggregate folds the partitions that the consumer group gives it.
type Aggregate struct {
	Listen     string             `placeholder:"ADDR" help:"Address to serve /metrics, /healthz and /readyz on (default: none)."`
	Kafka      connect.Kafka      `embed:"" group:"Kafka"`
	NATS       connect.NATS       `embed:"" group:"NATS"`
	ClickHouse connect.ClickHouse `embed:"" group:"ClickHouse"`
	Aggregating
}

// Run implements the role.
func (a *Aggregate) Run(ctx context.Context, log zerolog.Logger) error {
	return WithBooks(&a.Kafka, &a.ClickHouse, func(books *api.Books) error {
		metrics := newRegistry()
		instance, err := a.aggregator(books, &a.NATS, metrics, log)
		if err != nil {
			return err
		}
		group, ctx := errgroup.WithContext(ctx)
		if a.Listen != "" {
			server := Listener{Listen: a.Listen}
			listener, err := server.listen()
			if err != nil {
				return err
			}
			group.Go(func() error { return server.serve(ctx, listener, health(metrics, instance.Ready()), drainTime, log) })
		}
		group.Go(func() error { return instance.Run(ctx) })
		return group.Wait()
	})
}

// health serves the routes that a process with no API still needs.
func health(metrics *prometheus.Registry, ready <-chan struct{}) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", func(http.ResponseWriter, *http.Request) {})
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		select {
		case <-ready:
		default:
			http.Error(w, "not ready", http.StatusServiceUnavailable)
		}
	})
	return mux
}
