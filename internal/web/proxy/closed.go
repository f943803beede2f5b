package proxy

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
)

// With a providers file, all customers call under the operator's keys. So a call goes
// through only if it can be billed, and reaches nothing that another customer has stored.

// closedError is the reason why a call does not go through.
type closedError struct {
	status int
	reason string
}

func (e *closedError) Error() string { return e.reason }

func closed(status int, format string, args ...any) error {
	return &closedError{status, fmt.Sprintf(format, args...)}
}

// choose returns the provider for a call.
func (p *Proxy) choose(r *http.Request, q *request) (*upstream, error) {
	providers := p.cfg.Providers
	byModel := slices.IndexFunc(providers, func(u *upstream) bool { return q.model != "" && u.serves(q.model) })
	byRoute := slices.IndexFunc(providers, func(u *upstream) bool { return u.opens(r) })
	metered := isMetered(r, q)
	switch {
	case byModel >= 0 && (metered || providers[byModel].opens(r)):
		return providers[byModel], p.permit(providers[byModel], q, metered)
	case q.model == "" && byRoute >= 0:
		return providers[byRoute], p.permit(providers[byRoute], q, metered)
	case !metered && (byRoute < 0 || byModel >= 0):
		return nil, closed(http.StatusForbidden, "this proxy does not serve this call to %.16s %.200s, since it cannot meter it or keep its data apart from other customers'", r.Method, r.URL.Path)
	case q.model == "":
		return nil, closed(http.StatusBadRequest, "model: is required")
	}
	return nil, closed(http.StatusNotFound, "the model %.100q is not served here", q.model)
}

func (p *Proxy) permit(u *upstream, q *request, metered bool) error {
	if !metered {
		return nil
	}
	if field := storedReference(q.fields); field != "" && !u.storedData {
		return closed(http.StatusForbidden, "%s: this proxy does not let a call refer to what is stored at the provider, so send the content itself", field)
	}
	if q.kind != free && !u.unpriced && !p.isPriced(q) {
		return closed(http.StatusForbidden, "the model %.100q has no price here for this call", q.model)
	}
	return nil
}

func (p *Proxy) isPriced(q *request) bool {
	usage := p.hold(q)
	if q.kind != media {
		usage.InputTokens = max(usage.InputTokens, 1)
	}
	if q.kind == generation {
		usage.OutputTokens = max(usage.OutputTokens, 1)
	}
	_, priced := p.rates.Price(q.model, usage)
	return priced
}

// Routes are known by their ends. What comes before must be of a kind that providers put
// there, or a path within some stored thing could pass for one.
var (
	plainPath   = regexp.MustCompile(`^[\w./:@-]+$`)
	plainPrefix = regexp.MustCompile(`^(/(v\d\w*|api|openai|anthropic|beta|inference|compatibility))*` +
		`(/projects/[\w-]+/locations/[\w-]+(/publishers/[\w-]+|/endpoints/openapi)?)?(/(models|deployments)/[\w.@-]+)?(/chat)?$`)
)

// isMetered reports whether a call does work that the proxy bills, or counts tokens.
func isMetered(r *http.Request, q *request) bool {
	if q.end == nil || q.kind == unknown || q.edits || q.doubtful || !plainPath.MatchString(r.URL.Path) {
		return false
	}
	end := q.end.FindStringIndex(r.URL.Path)
	return end != nil && plainPrefix.MatchString(r.URL.Path[:end[0]])
}
