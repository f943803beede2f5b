// Package api is Tallygate's HTTP interface, which openapi.yaml describes.
package api

import (
	_ "embed"
	"errors"
	"net/http"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/rs/zerolog"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/books"
	"github.com/tallygate/tallygate/internal/web/cloudevent"
	"github.com/tallygate/tallygate/internal/web/keyfile"
)

//go:embed openapi.yaml
var openAPI []byte

// Config describes a Server.
type Config struct {
	Tokens   Tokens
	Enforcer *enforcer.Enforcer
	// Books adds the routes that read and administer. It is nil on a plain node.
	Books *books.Books
	// Keys has API keys beside those that Tallygate issues. It may be nil.
	Keys    *keyfile.File
	Metrics *prometheus.Registry
	Log     zerolog.Logger
	// Stopping is closed when streams should end, so that the server can shut down.
	Stopping <-chan struct{}
}

// Server is an http.Handler.
type Server struct {
	Config
	mux *http.ServeMux
	// Routes has the pattern of each route.
	Routes []string

	allowed, refused, events prometheus.Counter
	failures                 *prometheus.CounterVec
}

// handler answers a request, or returns an error and writes nothing.
type handler func(http.ResponseWriter, *http.Request) error

// New returns a server with the routes that its configuration supports.
func New(cfg Config) *Server {
	s := &Server{Config: cfg, mux: http.NewServeMux()}
	s.registerMetrics(promauto.With(cfg.Metrics))

	s.handle("GET /healthz", Open, func(w http.ResponseWriter, _ *http.Request) error { return answer(w, status{"ok"}) })
	s.handle("GET /readyz", Open, s.ready)
	s.handle("GET /metrics", Open, plain(promhttp.HandlerFor(cfg.Metrics, promhttp.HandlerOpts{})))
	s.handle("GET /openapi.yaml", Open, func(w http.ResponseWriter, _ *http.Request) error {
		w.Header().Set("Content-Type", "application/yaml")
		_, _ = w.Write(openAPI) // a client that has gone needs no answer
		return nil
	})

	s.handle("POST /v1/check", Emit, s.check)
	s.handle("POST /v1/events", Emit, s.emit)
	s.handle("POST /api/v1/events", Emit, plain(cloudevent.Handler(s.accept)))
	s.handle("POST /v1/holds/renew", Emit, s.renew)
	s.handle("POST /v1/holds/cancel", Emit, s.cancel)
	s.handle("GET /v1/suspensions", Emit|Read, s.watch)
	s.handle("GET /v1/accounts/{id}", Read, s.account)
	s.handle("POST /v1/accounts/{id}/commands", Admin, s.command)
	s.handle("GET /v1/accounts/{id}/quotas", Emit|Read, s.quotas)
	s.handle("PUT /v1/accounts/{id}/quotas/{quota}/{resource}", Emit, s.acquire)
	s.handle("DELETE /v1/accounts/{id}/quotas/{quota}/{resource}", Emit, s.release)
	s.handle("POST /v1/accounts/{id}/keys", Admin, s.issueKey)
	s.handle("POST /v1/accounts/{id}/keys/{name}/rotate", Admin, s.rotateKey)
	s.handle("DELETE /v1/accounts/{id}/keys/{name}", Admin, s.revokeKey)
	s.handle("POST /v1/keys/identify", Emit, s.identifyKey)
	s.handleForwardAuth()
	if cfg.Books != nil {
		s.handle("GET /v1/accounts", Read, s.accounts)
		s.handle("GET /v1/accounts/{id}/keys", Read, s.keys)
		s.handle("GET /v1/accounts/{id}/labels", Read, s.labelLimits)
		s.handle("GET /v1/usage", Read, s.usage)
		s.handle("GET /v1/accounts/{id}/statement", Read, s.statement)
		s.handle("GET /v1/decisions", Read, s.decisions)
		s.handle("GET /v1/policy", Read, s.policy)
		s.handle("PUT /v1/policy", Admin, s.applyPolicy)
		s.handle("POST /v1/policy/preview", Read, s.previewPolicy)
		s.handle("GET /v1/imports/{id}", Emit|Read, s.importStatus)
		s.handle("POST /v1/imports/{id}/preview", Emit|Read, s.previewImport)
		s.handle("POST /v1/imports/{id}/undo", Admin, s.undoImport)
	}
	return s
}

func (s *Server) handle(pattern string, needs Rights, h handler) {
	s.Routes = append(s.Routes, pattern)
	s.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		err := s.Tokens.permit(r, needs)
		if err == nil {
			err = prepareBody(w, r)
		}
		if err == nil {
			err = h(w, r)
		}
		if err != nil {
			code := s.fail(w, r, err)
			s.failures.WithLabelValues(pattern, strconv.Itoa(code)).Inc()
		}
	})
}

// Mount adds a handler that checks credentials itself.
func (s *Server) Mount(pattern string, h http.Handler) { s.mux.Handle(pattern, h) }

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) { s.mux.ServeHTTP(w, r) }

func plain(h http.Handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		h.ServeHTTP(w, r)
		return nil
	}
}

var errNotLoaded = errors.New("the cache has not loaded yet")

type status struct {
	Status string `json:"status"`
}

func (s *Server) ready(w http.ResponseWriter, _ *http.Request) error {
	if !s.Enforcer.Stats().Ready {
		return errNotLoaded
	}
	return answer(w, status{"ready"})
}
