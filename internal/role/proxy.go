package role

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/core/apikey"
	"github.com/tallygate/tallygate/internal/core/reply"
	"github.com/tallygate/tallygate/internal/role/connect"
	"github.com/tallygate/tallygate/internal/web/api"
	"github.com/tallygate/tallygate/internal/web/keyfile"
	"github.com/tallygate/tallygate/internal/web/proxy"
)

// Proxy is a node that stands in front of LLM APIs.
type Proxy struct {
	proxy.Options
	Keys         string        `placeholder:"FILE" help:"Table of API keys and their accounts, beside those that Tallygate issues. It is reloaded when it changes."`
	Grace        time.Duration `default:"2m" help:"How long a shutdown lets calls finish."`
	HealthListen string        `placeholder:"ADDR" help:"Serve /healthz, /readyz and /metrics here, and not on --listen."`
	Listener
	Enforcing
	// ClickHouse, if it is given, lets customers read their usage.
	ClickHouse connect.ClickHouse `embed:"" group:"ClickHouse"`
}

// Run implements the role.
func (p *Proxy) Run(ctx context.Context, log zerolog.Logger) error {
	if err := p.Check(); err != nil {
		return err
	}
	cfg, err := p.config(ctx, log)
	if err != nil {
		return err
	}
	if cfg.Books != nil {
		defer cfg.Books.Close()
	}
	listener, err := p.listen()
	if err != nil {
		return err
	}
	defer listener.Close()
	go paceCollector(ctx, nodeGarbage)
	return p.enforce(listener, cfg.Keys, log, func(e *enforcer.Enforcer) error {
		metrics := newRegistry()
		cfg.Enforcer, cfg.Metrics = e, metrics
		calls := proxy.New(cfg)
		defer calls.Close()
		health := healthOf(e, cfg.Keys, metrics)
		handler := keylessTo(health, calls)
		group, ctx := errgroup.WithContext(ctx)
		if p.HealthListen != "" {
			apart, err := net.Listen("tcp", p.HealthListen)
			if err != nil {
				return fmt.Errorf("%w: choose another address with --health-listen", err)
			}
			handler = calls
			group.Go(func() error { return new(Listener).serve(ctx, apart, health, drainTime, log) })
		}
		group.Go(func() error { return p.serve(ctx, listener, handler, p.Grace, log) })
		if e.WaitReady(ctx) == nil {
			log.Info().Str("url", p.url(listener)).Msg("ready")
		}
		return group.Wait()
	})
}

// config reads the files that the flags name.
func (p *Proxy) config(ctx context.Context, log zerolog.Logger) (cfg proxy.Config, err error) {
	cfg = proxy.Config{Options: p.Options, Log: log}
	if p.Upstream == nil {
		cfg.Providers, err = proxy.ReadProviders(p.ProvidersFile)
	} else {
		log.Warn().Str("upstream", p.Upstream.Host).Msg("--upstream passes on every route: under one upstream key, each customer can list, read and delete " +
			"all that is stored there, such as files and replies, and can use routes and models that are not billed; --providers closes these")
	}
	if err != nil {
		return cfg, err
	}
	cfg.Keys, err = openKeys(ctx, p.Keys, log)
	if err != nil {
		return cfg, err
	}
	reader := p.ClickHouse
	reader.DSN = cmp.Or(reader.DSN, reader.Reader)
	if reader.DSN != "" {
		cfg.Books, err = connect.Books(&p.Kafka, &reader)
	}
	return cfg, err
}

func healthOf(e *enforcer.Enforcer, keys *keyfile.File, metrics *prometheus.Registry) *http.ServeMux {
	api.NodeMetrics(promauto.With(metrics), e, keys)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		reply.JSON(w, http.StatusOK, []byte(`{"status":"ok"}`))
	})
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if e.Stats().Ready {
			reply.JSON(w, http.StatusOK, []byte(`{"status":"ready"}`))
		} else {
			reply.JSON(w, http.StatusServiceUnavailable, []byte(`{"error":"the cache has not loaded yet"}`))
		}
	})
	return mux
}

// keylessTo gives own the requests for its routes that have no key. Those would
// never reach the upstream, so none of the upstream's paths is hidden.
func keylessTo(own *http.ServeMux, rest http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if key, _ := apikey.Find(r.Header, r.URL); key == "" {
			if handler, pattern := own.Handler(r); pattern != "" {
				handler.ServeHTTP(w, r)
				return
			}
		}
		rest.ServeHTTP(w, r)
	})
}
