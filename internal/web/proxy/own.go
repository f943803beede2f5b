package proxy

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/books"
	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/core/inside"
	"github.com/tallygate/tallygate/internal/core/reply"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/web/keyfile"
	"github.com/tallygate/tallygate/schema"
)

// usagePath is where a customer reads its own account.
const usagePath = "/tallygate/usage"

// ownView is the answer there.
type ownView struct {
	schema.Account
	Key string `json:"key"`
	// Usage is nil if it cannot be read, and UsageError then says why.
	Usage      []report.Row `json:"usage"`
	Next       string       `json:"next,omitempty"`
	UsageError string       `json:"usage_error,omitempty"`
}

// Customers' reports share so many queries, each for so long.
const (
	ownReports    = 2
	ownReportWait = 5 * time.Second
)

func (p *Proxy) showUsage(w reply.Speaker, r *http.Request, owner keyfile.Owner) {
	e := p.cfg.Enforcer
	query, err := ownQuery(r.URL.RawQuery, owner.Account)
	switch {
	case err != nil:
		reply.Error(w, http.StatusBadRequest, err.Error())
		return
	case !e.Stats().Ready:
		reply.Error(w, http.StatusServiceUnavailable, "the accounts have not loaded yet: try again")
		return
	}
	view := ownView{Key: owner.Key}
	page, err := p.readUsage(r.Context(), query)
	switch {
	case errors.As(err, new(*schema.FieldError)):
		reply.Error(w, http.StatusBadRequest, err.Error())
		return
	case errors.Is(err, errNoBooks), errors.As(err, new(*report.ExpiredError)):
		view.UsageError = err.Error()
	case err != nil:
		p.cfg.Log.Warn().Err(err).Str("account", owner.Account).Msg("a customer's usage cannot be read")
		view.UsageError = "usage cannot be read at the moment: try again"
	default:
		view.Usage, view.Next = page.Rows, page.Next
	}
	view.Account = e.Account(owner.Account)
	cache, now := inside.Node(e)
	view.Limits = append(view.Limits, cache.KeyLimits(owner.Account, owner.Key, now)...)
	answer(w, view)
}

// ownQuery takes the parameters of a usage report. By default it is this UTC month's, by model.
func ownQuery(rawQuery, account string) (report.Query, error) {
	values, err := url.ParseQuery(rawQuery)
	if err != nil {
		return report.Query{}, errors.New("the query string is malformed")
	}
	if values.Has("account") {
		return report.Query{}, errors.New("account: a key reads only its own account, so leave this out")
	}
	values.Del("key") // a client may send its secret there, and that must not reach ClickHouse
	values.Set("account", account)
	if !values.Has("from") && !values.Has("to") {
		values.Set("from", time.Now().UTC().Format(wire.MonthLayout)+"-01")
	}
	if !values.Has("group_by") {
		values.Set("group_by", "model")
	}
	query, err := report.ParseQuery(values)
	query.Limit = min(query.Limit, report.DefaultLimit)
	return query, err
}

var errNoBooks = errors.New("this proxy does not read the books, so it shows only balances and limits")

func (p *Proxy) readUsage(ctx context.Context, query report.Query) (report.Page, error) {
	if p.cfg.Books == nil {
		return report.Page{}, errNoBooks
	}
	ctx, cancel := context.WithTimeout(ctx, ownReportWait)
	defer cancel()
	select {
	case p.reporting <- struct{}{}:
		defer func() { <-p.reporting }()
	case <-ctx.Done():
		return report.Page{}, ctx.Err()
	}
	// So that the rows and the balance beside them both include the caller's last call. In an outage they go without.
	fresh, cancelFresh := context.WithTimeout(ctx, books.FreshWait)
	defer cancelFresh()
	_ = p.cfg.Enforcer.Refresh(fresh)
	p.cfg.Books.Freshen(fresh)
	return report.Usage(ctx, p.cfg.Books.Store, query)
}

var modelsPath = regexp.MustCompile(`^(/v\d\w*)?/models$`)

// listedModel has the fields that the clients of OpenAI and of Anthropic look for.
type listedModel struct {
	ID      string `json:"id"`
	Object  string `json:"object"`
	Type    string `json:"type"`
	Created int64  `json:"created"`
	OwnedBy string `json:"owned_by"`
}

// showModels lists the priced models that a provider serves. A provider's own list has only
// its share of them, and also the operator's private ones.
func (p *Proxy) showModels(w http.ResponseWriter) {
	models := []listedModel{}
	for _, name := range inside.Policy(p.cfg.Enforcer).Prices.Names() {
		if i := slices.IndexFunc(p.cfg.Providers, func(u *upstream) bool { return u.serves(name) }); i >= 0 {
			models = append(models, listedModel{ID: name, Object: "model", Type: "model", OwnedBy: p.cfg.Providers[i].name})
		}
	}
	answer(w, struct {
		Object  string        `json:"object"`
		Data    []listedModel `json:"data"`
		HasMore bool          `json:"has_more"`
	}{Object: "list", Data: models})
}

func answer[T any](w http.ResponseWriter, body T) {
	data, err := json.Marshal(body)
	if err != nil {
		reply.Error(w, http.StatusInternalServerError, err.Error())
		return
	}
	w.Header().Set("Cache-Control", "no-store")
	reply.JSON(w, http.StatusOK, append(data, '\n'))
}
