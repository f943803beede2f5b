package role

import (
	"context"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"github.com/tallygate/tallygate/aggregator"
	"github.com/tallygate/tallygate/internal/books/webhook"
	"github.com/tallygate/tallygate/internal/role/connect"
)

// Aggregating is the flags of any role that has an aggregator.
type Aggregating struct {
	Group          string         `default:"tallygate" group:"Aggregating" help:"The Kafka consumer group."`
	FlushInterval  time.Duration  `default:"500ms" group:"Aggregating" help:"Least time between writes to ClickHouse."`
	StreamReplicas int            `placeholder:"N" group:"Aggregating" help:"Fewest copies of the NATS stream (default: 3 where a cluster can hold them, or else 1)."`
	Webhooks       webhook.Config `embed:"" group:"Alerts"`
}

func (f *Aggregating) aggregator(cfg aggregator.Config, nats *connect.NATS, metrics prometheus.Registerer, log zerolog.Logger) (*aggregator.Aggregator, error) {
	feed, err := nats.Publisher(log)
	if err != nil {
		return nil, err
	}
	cfg.NATS, cfg.NATSOptions, cfg.Stream, cfg.StreamReplicas = feed.URL, feed.Options, feed.Stream, f.StreamReplicas
	cfg.Webhooks, cfg.WebhookSecrets, cfg.SlackWebhooks = f.Webhooks.Webhook, f.Webhooks.WebhookSecret, f.Webhooks.SlackWebhook
	cfg.Group, cfg.FlushInterval, cfg.Logger, cfg.Registerer = f.Group, f.FlushInterval, log, metrics
	return aggregator.New(cfg)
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
	cfg, err := connect.Aggregator(&a.Kafka, &a.ClickHouse)
	if err != nil {
		return err
	}
	metrics := newRegistry()
	instance, err := a.aggregator(cfg, &a.NATS, metrics, log)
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
	go paceCollector(ctx, aggregatorGarbage)
	group.Go(func() error { return instance.Run(ctx) })
	return group.Wait()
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
