// Package proxy is a reverse proxy that limits and bills the calls to an LLM API.
package proxy

import (
	"context"
	"errors"
	stdlog "log"
	"net/http"
	"net/netip"
	"net/url"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/rs/zerolog"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/books"
	"github.com/tallygate/tallygate/internal/core/apikey"
	"github.com/tallygate/tallygate/internal/core/reply"
	"github.com/tallygate/tallygate/internal/web/keyfile"
	"github.com/tallygate/tallygate/schema"
)

// Options is the flags of a proxy.
type Options struct {
	Upstream       *url.URL       `placeholder:"URL" help:"The one API to call, such as https://api.openai.com. Every route is passed on."`
	ProvidersFile  string         `name:"providers" placeholder:"FILE" help:"The APIs to call, chosen by model, in place of --upstream. Only what can be billed is passed on."`
	UpstreamKey    string         `placeholder:"KEY" help:"Key to send in place of the client's. Prefer the variable, since others can read a command line."`
	TrustedProxies []netip.Prefix `placeholder:"CIDR" help:"Peers whose X-Forwarded-For is believed."`
	MaxBody        int64          `default:"33554432" help:"Most bytes in a request."`
	HoldOutput     int64          `default:"256" help:"Output tokens to hold for a call that sets no maximum."`
	AskUsage       bool           `default:"true" negatable:"" help:"Add stream_options.include_usage to OpenAI streams."`
}

// Check returns an error that names a bad flag.
func (o *Options) Check() error {
	switch u := o.Upstream; {
	case (u == nil) == (o.ProvidersFile == ""):
		return errors.New("give either --providers or --upstream")
	case u == nil && o.UpstreamKey != "":
		return errors.New("--upstream-key does not go with --providers, whose file names each key's variable")
	case u != nil && u.User != nil:
		return errors.New("--upstream must have no user or password: give a key with --upstream-key")
	case u != nil && !isPlainURL(u):
		return errors.New("--upstream must be a URL that starts with http:// or https://")
	case o.MaxBody < 1:
		return errors.New("--max-body must be at least 1")
	case o.HoldOutput < 0 || o.HoldOutput > maxCount:
		return errors.New("--hold-output must be from 0 to 1e9")
	}
	return nil
}

// Config describes a Proxy.
type Config struct {
	Options
	// Providers is what Options.ProvidersFile has, if that is set.
	Providers Providers
	// Keys and Books may be nil.
	Keys     *keyfile.File
	Books    *books.Books
	Enforcer *enforcer.Enforcer
	Metrics  prometheus.Registerer
	Log      zerolog.Logger
}

// Proxy is an http.Handler.
type Proxy struct {
	cfg     Config
	rates   rates
	checked http.Handler
	// only is the upstream of a proxy that has no providers.
	only *upstream
	// reporting has a value for each customer's report that is being read.
	reporting chan struct{}
	transport *http.Transport
	buffers   buffers
	relayLog  *stdlog.Logger
	calls     *prometheus.CounterVec
	inFlight  prometheus.Gauge
	// serving is read-locked by each call. A WaitGroup may not be added to while it is waited on.
	serving sync.RWMutex
}

// New returns a proxy, whose options must have passed Check.
func New(cfg Config) *Proxy {
	metrics := promauto.With(cfg.Metrics)
	p := &Proxy{
		cfg: cfg, rates: rates{cfg.Enforcer}, relayLog: stdlog.New(cfg.Log, "", 0), transport: http.DefaultTransport.(*http.Transport).Clone(),
		calls:    metrics.NewCounterVec(prometheus.CounterOpts{Name: "tallygate_proxy_calls_total", Help: "Calls, by how they ended."}, []string{"outcome"}),
		inFlight: metrics.NewGauge(prometheus.GaugeOpts{Name: "tallygate_proxy_calls_in_flight", Help: "Calls that are with the upstream."}),
	}
	p.only, p.reporting = &upstream{url: cfg.Upstream, key: cfg.UpstreamKey}, make(chan struct{}, ownReports)
	p.calls.WithLabelValues(string(unmetered)) // an alert sees the first only as a rise from zero
	p.transport.MaxIdleConns, p.transport.MaxIdleConnsPerHost, p.transport.DisableCompression = 512, 512, true
	p.checked = cfg.Enforcer.Middleware(enforcer.HTTPConfig{Identify: p.identify, TrustedProxies: cfg.TrustedProxies})(http.HandlerFunc(p.forward))
	return p
}

// Close waits until every call has been settled. Closing a server ends its calls
// but does not wait for them, so call this between that and closing the Enforcer.
func (p *Proxy) Close() {
	p.serving.Lock()
	defer p.serving.Unlock()
	p.transport.CloseIdleConnections()
}

// outcome is how a call ended, as a metric's label.
type outcome string

const (
	unauthorized  outcome = "unauthorized"
	invalid       outcome = "invalid"
	refused       outcome = "refused"
	notServed     outcome = "closed"
	answeredHere  outcome = "own"
	upstreamError outcome = "upstream_error"
	served        outcome = "served"
	estimated     outcome = "estimated"
	unmetered     outcome = "unmetered"
)

// call is one request on its way through.
type call struct {
	request
	owner    keyfile.Owner
	upstream *upstream
	secret   string
	// keyHeader is where the upstream expects a key, going by where the client put its own.
	keyHeader string
	outcome   outcome
}

type callKey struct{}

func callOf(r *http.Request) *call { return r.Context().Value(callKey{}).(*call) }

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.serving.RLock()
	defer p.serving.RUnlock()
	c := &call{outcome: refused}
	defer func() { p.calls.WithLabelValues(string(c.outcome)).Inc() }()

	route := routeOf(r)
	client := reply.Speaker{ResponseWriter: w, Dialect: route.dialect}
	var err error
	c.secret, c.keyHeader = apikey.Find(r.Header, r.URL)
	c.owner, err = p.cfg.Keys.Identify(p.cfg.Enforcer, c.secret)
	switch {
	case err != nil:
		c.outcome = unauthorized
		w.Header().Set("WWW-Authenticate", "Bearer")
		reply.Error(client, apikey.StatusOf(err), err.Error())
	case r.Method == http.MethodGet && r.URL.Path == usagePath:
		c.outcome = answeredHere
		p.showUsage(client, r, c.owner)
	case r.Method == http.MethodGet && p.cfg.Providers != nil && modelsPath.MatchString(r.URL.Path):
		c.outcome = answeredHere
		p.showModels(client)
	default:
		if err := p.prepare(w, r, route, c); err != nil {
			w.Header().Set("X-Should-Retry", "false") // clients retry a 501 otherwise
			reply.Error(client, statusOf(err), err.Error())
			return
		}
		p.checked.ServeHTTP(client, r.WithContext(context.WithValue(r.Context(), callKey{}, c)))
	}
}

// prepare reads a call, and finds where it goes.
func (p *Proxy) prepare(w http.ResponseWriter, r *http.Request, route route, c *call) (err error) {
	c.request, err = readRequest(w, r, route, &p.cfg.Options)
	if err != nil {
		c.outcome = invalid
		return err
	}
	c.upstream = p.only
	if p.cfg.Providers != nil {
		c.upstream, err = p.choose(r, &c.request)
	}
	if err != nil {
		c.outcome = notServed
	}
	return err
}

// identify leaves the check's ID empty. Neither an Idempotency-Key nor a reply's id
// shows that the upstream did the work only once.
func (p *Proxy) identify(r *http.Request, check *schema.Check) error {
	c := callOf(r)
	check.Account, check.Key, check.User, check.Model = c.owner.Account, c.owner.Key, c.user, c.model
	check.Sizes = map[string]int64{"prompt_tokens": c.inputTokens, "max_tokens": c.maxTokens, "batch_size": c.choices}
	check.Estimate, check.NoUsage = p.hold(&c.request), c.kind == free
	return nil
}
