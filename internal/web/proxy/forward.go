package proxy

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/http/httputil"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/core/apikey"
	"github.com/tallygate/tallygate/internal/core/reply"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/provider"
)

// exchange is an allowed call's dealings with the upstream.
type exchange struct {
	*call
	proxy    *Proxy
	admitted *enforcer.Call
	client   http.ResponseWriter
	// A media reply is read into outline, and any other into meter.
	meter   provider.Meter
	outline outline
	// failed is set if the upstream did not do the work.
	failed bool
	// sent is set once the upstream has the whole request.
	sent atomic.Bool
}

func (p *Proxy) forward(w http.ResponseWriter, r *http.Request) {
	p.inFlight.Inc()
	defer p.inFlight.Dec()
	x := &exchange{call: callOf(r), proxy: p, admitted: enforcer.CallOf(r.Context()), client: w}
	x.outcome = served
	defer x.bill() // a reply that is cut off ends in a panic
	trace := &httptrace.ClientTrace{WroteRequest: func(info httptrace.WroteRequestInfo) { x.sent.Store(info.Err == nil) }}
	relay := httputil.ReverseProxy{
		Rewrite: x.rewrite, ModifyResponse: x.receive, ErrorHandler: x.fail,
		Transport: p.transport, BufferPool: &p.buffers, ErrorLog: p.relayLog,
	}
	relay.ServeHTTP(w, r.WithContext(httptrace.WithClientTrace(r.Context(), trace)))
}

// buffers is an httputil.BufferPool.
type buffers struct{ pool sync.Pool }

const bufferBytes = 32 << 10

func (b *buffers) Get() []byte {
	if spare, ok := b.pool.Get().(*[bufferBytes]byte); ok {
		return spare[:]
	}
	return make([]byte, bufferBytes)
}

func (b *buffers) Put(buffer []byte) { b.pool.Put((*[bufferBytes]byte)(buffer)) }

// operatorHeaders choose or name the operator's own accounts at a provider.
var operatorHeaders = []string{"Openai-Organization", "Openai-Project", "Anthropic-Organization-Id", "X-Goog-User-Project", "Cookie", "Set-Cookie"}

func (x *exchange) rewrite(r *httputil.ProxyRequest) {
	out, target, shared := r.Out, *x.upstream.url, x.proxy.cfg.Providers != nil
	if strings.HasPrefix(r.In.URL.Path, strings.TrimSuffix(target.Path, "/")+"/") {
		target.Path, target.RawPath = "", "" // both the upstream's URL and the client's end in /v1
	}
	if shared {
		// A provider's URL may end in the version, as in /openai/v1.
		version, _, _ := strings.Cut(strings.TrimPrefix(r.In.URL.Path, "/"), "/")
		target.Path = strings.TrimSuffix(strings.TrimSuffix(target.Path, "/"), "/"+version)
		for _, name := range operatorHeaders {
			out.Header.Del(name)
		}
	}
	if x.upstream.key != "" || shared || strings.HasPrefix(x.secret, wire.SecretPrefix) {
		apikey.Replace(out, x.keyHeader, x.upstream.key)
		// Under one key, it could fetch the reply that another account was given.
		out.Header.Del("Idempotency-Key")
	}
	r.SetURL(&target)
	for _, name := range []string{"Content-Encoding", "Expect", "Connection", "Upgrade"} {
		out.Header.Del(name)
	}
	// A compressor may hold a stream's tokens back until it has a block's worth.
	out.Header.Set("Accept-Encoding", "identity")
	out.Body, out.ContentLength, out.TransferEncoding = nil, int64(len(x.body)), nil
	if len(x.body) > 0 {
		// GetBody lets the transport resend a request that a closing connection never took.
		out.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(x.body)), nil }
		out.Body, _ = out.GetBody()
	}
}

func (x *exchange) receive(resp *http.Response) error {
	// The policy's headers replace the upstream's, which describe the operator's own limits.
	for name, value := range x.admitted.Verdict.Headers {
		resp.Header.Del(name)
		x.client.Header().Set(name, value) // again, since an interim reply clears them
	}
	// The relay flushes each piece of a reply whose length it does not know. Only JSON is of no use in pieces.
	if !strings.HasPrefix(resp.Header.Get("Content-Type"), "application/json") {
		resp.ContentLength = -1
	}
	if x.proxy.cfg.Providers != nil {
		for _, name := range operatorHeaders {
			resp.Header.Del(name)
		}
	}
	x.failed = resp.StatusCode >= http.StatusMultipleChoices
	if x.failed || x.kind == free {
		return nil
	}
	plain, err := decode(resp.Body, resp.Header)
	if err != nil {
		return err
	}
	metered := io.TeeReader(plain, &x.meter)
	if x.kind == media {
		metered = io.TeeReader(plain, &x.outline)
	}
	if x.hideUsage && strings.HasPrefix(resp.Header.Get("Content-Type"), "text/event-stream") {
		metered = hideUsage(metered)
	}
	resp.Body = struct {
		io.Reader
		io.Closer
	}{metered, plain}
	// With no length, the client sees the reply end only after it has been settled,
	// so its next call meets the true cost and not the hold.
	resp.Header.Del("Content-Length")
	resp.Header.Del("Content-Encoding")
	resp.Header.Set("X-Accel-Buffering", "no") // for an nginx in front
	return nil
}

// fail answers a call that got no reply that can be passed on.
func (x *exchange) fail(w http.ResponseWriter, r *http.Request, err error) {
	clientLeft := r.Context().Err() != nil
	x.failed = !clientLeft || !x.sent.Load()
	if !clientLeft {
		x.proxy.cfg.Log.Warn().Err(err).Str("account", x.owner.Account).Msg("a call to the upstream failed")
	}
	reply.Error(reply.Speaker{ResponseWriter: w, Dialect: x.dialect}, http.StatusBadGateway, "the upstream gave no usable reply; the call was not billed, and may be tried again")
}
