package enforcer

import (
	"errors"
	"net/http"
	"net/netip"
	"path"
	"strings"

	"github.com/tallygate/tallygate/internal/core/apikey"
	"github.com/tallygate/tallygate/internal/core/node"
	"github.com/tallygate/tallygate/internal/core/reply"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// HTTPConfig says how to tell who sent a request.
type HTTPConfig struct {
	// Identify authenticates a request and fills in its check, which arrives with
	// the IP, the Endpoint ("POST /v1/chat") and, as its Key, the Fingerprint of any
	// API key. Identify sets at least the Account of a caller that it knows. A caller
	// left with no account is limited by address alone and is not billed, unless
	// RequireAccount is set. Enforcer.IdentifyByKey knows the keys that Tallygate issues.
	//
	// An error refuses the request with 401 and the error's text, or with 400 if it
	// is a *schema.FieldError.
	//
	// Set the check's ID only for a retry that the service will answer without doing
	// the work again. Copying a client's header there would make every call free.
	Identify func(r *http.Request, check *schema.Check) error
	// TrustedProxies are the only peers whose X-Forwarded-For is believed.
	TrustedProxies []netip.Prefix
	// RequireAccount answers 401 to a caller that Identify has left with no account.
	RequireAccount bool
}

// APIKey returns the secret that a request carries as a bearer token, or in
// X-Api-Key, X-Goog-Api-Key or Api-Key, or "".
func APIKey(r *http.Request) string { return apikey.Of(r) }

// Fingerprint returns the name under which a secret API key appears in the books,
// in commands and in reports: "key_" and the first 32 hex digits of its SHA-256.
func Fingerprint(secret string) string { return apikey.Fingerprint(secret) }

// identify returns a request's check, or answers the request and returns false.
func (cfg *HTTPConfig) identify(w http.ResponseWriter, r *http.Request) (schema.Check, bool) {
	check := schema.Check{IP: clientIP(r, cfg.TrustedProxies), Endpoint: endpointOf(r), Describe: true}
	secret := APIKey(r)
	if secret != "" {
		check.Key = Fingerprint(secret)
	}
	if cfg.Identify != nil {
		if err := cfg.Identify(r, &check); err != nil {
			refuse(w, apikey.StatusOf(err), err)
			return check, false
		}
	}
	if check.Account == "" && cfg.RequireAccount {
		cause := node.ErrUnknownKey
		if secret == "" {
			cause = apikey.ErrMissing
		}
		refuse(w, http.StatusUnauthorized, cause)
		return check, false
	}
	if check.Account == "" {
		check.Key = "" // or a made-up key would escape the limits on callers that have none
	} else if secret != "" && check.Key == secret {
		check.Key = Fingerprint(secret)
	}
	return check, true
}

// endpointOf prefers the route's pattern, since a path with ids in it makes a
// rollup row for each.
func endpointOf(r *http.Request) string {
	route := r.Pattern[max(strings.IndexByte(r.Pattern, '/'), 0):]
	if route == "" || strings.HasSuffix(route, "/") || strings.HasSuffix(route, "...}") || strings.HasSuffix(route, "*") {
		route = path.Clean("/" + r.URL.Path)
	}
	method := r.Method
	if strings.HasPrefix(r.Pattern, "GET ") {
		method = http.MethodGet // a HEAD runs the same handler, so it must meet the same limits
	}
	return wire.CleanName(method + " " + strings.TrimSuffix(route, "{$}"))
}

func refuse(w http.ResponseWriter, status int, err error) {
	if _, bad := errors.AsType[*schema.FieldError](err); bad {
		status = http.StatusBadRequest
	}
	if status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	reply.Error(w, status, err.Error())
}

// LimitsHandler tells callers where they stand in their limits, in the policy's
// format. Mount it outside the middleware, commonly at GET /v1/rate/limits. It uses no quota.
func (e *Enforcer) LimitsHandler(cfg HTTPConfig) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		check, ok := cfg.identify(w, r)
		if !ok {
			return
		}
		body, err := e.node.Standing(&check, e.clock.Now())
		if err != nil {
			refuse(w, http.StatusInternalServerError, err)
			return
		}
		w.Header().Set("Cache-Control", "no-store")
		reply.JSON(w, http.StatusOK, body)
	})
}
