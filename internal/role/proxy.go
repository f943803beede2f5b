package role

import (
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
	"github.com/tallygate/tallygate/internal/web/api"
	"github.com/tallygate/tallygate/internal/web/keyfile"
	"github.com/tallygate/tallygate/internal/web/proxy"
)

// Proxy is a node that stands in front of an LLM API.
type Proxy struct {
	proxy.Options
	Keys         string        `required:"" placeholder:"FILE" help:"Table of API keys and their accounts. It is reloaded when it changes."`
	Grace        time.Duration `default:"2m" help:"How long a shutdown lets calls finish."`
	HealthListen string        `placeholder:"ADDR" help:"Serve /healthz, /readyz and /metrics here, and not on --listen."`
	Listener
	Enforcing
}

// Run implements the role.
func (p *Proxy) Run(ctx context.Context, log zerolog.Logger) error {
	if err := p.Check(); err != nil {
		return err
	}
	keys, err := keyfile.Open(ctx, p.Keys, log)
	if err != nil {
		return err
	}
	listener, err := p.listen()
	if err != nil {
		return err
	}
	defer listener.Close()
	go paceCollector(ctx, nodeGarbage)
	return p.enforce(listener, log, func(e *enforcer.Enforcer) error {
		metrics := newRegistry()
		calls := proxy.New(proxy.Config{Options: p.Options, Keys: keys, Enforcer: e, Metrics: metrics, Log: log})
		defer calls.Close()
		health := healthOf(e, metrics)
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
			log.Info().Str("url", p.url(listener)).Str("upstream", p.Upstream.Host).Msg("ready")
		}
		return group.Wait()
	})
}

func healthOf(e *enforcer.Enforcer, metrics *prometheus.Registry) *http.ServeMux {
	api.NodeMetrics(promauto.With(metrics), e)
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
