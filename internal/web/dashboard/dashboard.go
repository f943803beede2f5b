// Package dashboard serves the operator's pages. They are rendered whole on the
// server; the browser fetches the same page again and merges it in to stay live.
package dashboard

import (
	"bytes"
	"embed"
	"html/template"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/klauspost/compress/gzhttp"
	"github.com/rs/zerolog"

	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/web/api"
)

var (
	//go:embed assets
	assets embed.FS
	//go:embed templates
	templateFiles embed.FS

	templates = template.Must(template.New("").Funcs(formats).ParseFS(templateFiles, "templates/*.html"))
)

const (
	contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
	maxForm = 16 << 10
)

type dashboard struct {
	api *api.Server
	log zerolog.Logger

	lag        lagMeter
	health     memo[struct{}, pipeline]
	watched    memo[struct{}, watchlist]
	usage      memo[usageKey, usage]
	matches    memo[searchKey, []match]
	latest     memo[struct{}, []entry]
	refusals   memo[string, []refusal]
	labelNames memo[spendQuery, []string]

	actions    atomic.Int64
	statements memo[current[string], []report.Statement]
	issued     memo[current[string], issuedKeys]
	labelUses  memo[current[string], labelUses]
	breakdowns memo[current[spendQuery], breakdown]
	events     memo[current[report.EventQuery], eventLog]

	rotating sync.Mutex
}

// Mount adds the dashboard to a server that has Books.
func Mount(server *api.Server) {
	// In an outage every panel of every open page fails every few seconds.
	d := &dashboard{api: server, log: server.Log.Sample(&zerolog.BurstSampler{Burst: 3, Period: time.Minute})}
	sameOrigin := http.NewCrossOriginProtection()
	for pattern, handler := range map[string]http.HandlerFunc{
		"GET /{$}":      d.signedIn(d.overview),
		"GET /accounts": d.signedIn(d.search),
		// The id is not in the path, where a browser would resolve one such as "..".
		"GET /account":   d.signedIn(viewing(d.showAccount)),
		"POST /account":  d.signedIn(d.acting(d.showAccount)),
		"GET /events":    d.signedIn(viewing(d.showEvents)),
		"POST /events":   d.signedIn(d.acting(d.showEvents)),
		"GET /spend":     d.signedIn(d.spend),
		"GET /spend.csv": d.signedIn(d.exportSpend),
		"GET /login":     d.loginPage,
		"POST /login":    d.login,
		"POST /logout":   d.signedIn(d.logout),
		// Only assets are compressed: a page has a secret beside text that others choose.
		"GET /assets/": gzhttp.GzipHandler(http.HandlerFunc(serveAsset)),
	} {
		server.Mount(pattern, confined(sameOrigin.Handler(handler)))
	}
}

func confined(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", contentPolicy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Referrer-Policy", "same-origin")
		h.Set("Cache-Control", "no-store")
		r.Body = http.MaxBytesReader(w, r.Body, maxForm)
		next.ServeHTTP(w, r)
	})
}

func serveAsset(w http.ResponseWriter, r *http.Request) {
	data, err := assets.ReadFile(r.URL.Path[1:])
	if err != nil {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Cache-Control", "no-cache")
	w.Header().Set("ETag", `W/"`+wire.Digest(string(data))+`"`)
	http.ServeContent(w, r, r.URL.Path, time.Time{}, bytes.NewReader(data))
}

// frame is what surrounds every page.
type frame struct {
	Title, Section string
	Session        session
	// Query fills the search box.
	Query string
	// Warnings say which server is not answering, and what follows from that.
	Warnings []string
}

func render[Page any](d *dashboard, w http.ResponseWriter, code int, name string, page Page) {
	var html bytes.Buffer
	if err := templates.ExecuteTemplate(&html, name+".html", page); err != nil {
		d.log.Error().Err(err).Str("page", name).Msg("a page cannot be rendered")
		http.Error(w, "the page cannot be rendered", http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(code)
	_, _ = html.WriteTo(w) // a browser that has gone needs no answer
}

type problemPage struct {
	frame
	Problem string
	// Passing is set if the page should try again.
	Passing bool
}

func (d *dashboard) problem(w http.ResponseWriter, s session, code int, text string) {
	render(d, w, code, "problem", problemPage{frame{Title: http.StatusText(code), Session: s}, text, code == http.StatusServiceUnavailable})
}
