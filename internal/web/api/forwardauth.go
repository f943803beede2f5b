package api

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/http"
	"net/netip"
	"net/url"
	"path"
	"strings"

	"github.com/tallygate/tallygate/internal/core/apikey"
	"github.com/tallygate/tallygate/internal/core/reply"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/web/keyfile"
	"github.com/tallygate/tallygate/schema"
)

// The headers of forward-auth. A gateway has its own for its token, since
// Authorization is the client's.
const (
	tokenHeader     = "X-Tallygate-Token"
	gatewayHeader   = "X-Tallygate-Gateway"
	refusalHeader   = "X-Tallygate-Refusal"
	accountHeader   = "X-Tallygate-Account"
	keyHeader       = "X-Tallygate-Key"
	admissionHeader = "X-Tallygate-Admission"
	priorityHeader  = "X-Tallygate-Priority"
)

// handleForwardAuth has a path for each way to identify a caller. Gateways pass on
// a client's headers and query, so neither may choose to have a header trusted.
func (s *Server) handleForwardAuth() {
	s.handle("GET /v1/forward-auth/key", Open, s.fromGateway(s.authByKey))
	s.handle("GET /v1/forward-auth/account", Open, s.fromGateway(s.authByAccount))
	s.handle("GET /v1/forward-auth/refusal", Open, s.fromGateway(unwrapRefusal))
	// Envoy asks with the method of its client's call.
	for _, method := range []string{http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete, http.MethodOptions} {
		s.mux.HandleFunc(method+" /v1/forward-auth/key", s.serveAsGet)
		s.mux.HandleFunc(method+" /v1/forward-auth/account", s.serveAsGet)
	}
}

func (s *Server) serveAsGet(w http.ResponseWriter, r *http.Request) {
	get := r.Clone(r.Context())
	get.Method = http.MethodGet
	s.mux.ServeHTTP(w, get)
}

func (s *Server) fromGateway(next handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		if s.Tokens.RightsOf(r.Header.Get(tokenHeader))&Emit == 0 {
			return &statusError{http.StatusUnauthorized, "the gateway must send an emit token as " + tokenHeader}
		}
		w.Header().Set("Cache-Control", "no-store")
		return next(w, r)
	}
}

func (s *Server) authByKey(w http.ResponseWriter, r *http.Request) error {
	return s.forwardAuth(w, r, func(target *url.URL) (keyfile.Owner, error) {
		secret, _ := apikey.Find(r.Header, target)
		return s.Keys.Identify(s.Enforcer, secret)
	})
}

// authByAccount limits a caller that has no account by its address.
func (s *Server) authByAccount(w http.ResponseWriter, r *http.Request) error {
	return s.forwardAuth(w, r, func(*url.URL) (owner keyfile.Owner, _ error) {
		if owner.Account = r.Header.Get(accountHeader); owner.Account != "" {
			owner.Key = r.Header.Get(keyHeader)
		}
		return owner, nil
	})
}

func (s *Server) forwardAuth(w http.ResponseWriter, r *http.Request, identify func(*url.URL) (keyfile.Owner, error)) error {
	target, err := url.ParseRequestURI(r.Header.Get("X-Forwarded-Uri"))
	if err != nil { // which quotes the URI, and so perhaps a key
		return invalid{errors.New("X-Forwarded-Uri must be the path that the client asked for")}
	}
	owner, err := identify(target)
	if err != nil {
		status := apikey.StatusOf(err)
		return sendRefusal(w, r, &schema.Verdict{
			Status: status, Headers: map[string]string{"WWW-Authenticate": "Bearer"}, Body: reply.ErrorBody(status, err.Error()),
		})
	}
	endpoint := cmp.Or(r.Header.Get("X-Forwarded-Method"), http.MethodGet) + " " + path.Clean("/"+target.Path)
	verdict, err := s.Enforcer.Check(r.Context(), schema.Check{
		Account: owner.Account, Key: owner.Key, Endpoint: wire.CleanName(endpoint), IP: lastHop(r), Describe: true,
	})
	if err != nil {
		return err
	}
	if !verdict.Allowed {
		s.refused.Inc()
		return sendRefusal(w, r, &verdict)
	}
	s.allowed.Inc()
	reply.Send(w, &verdict)
	priority := "normal"
	if verdict.LowPriority {
		priority = "low"
	}
	// Each is sent even if empty, so that it replaces one that the client made up.
	for name, value := range map[string]string{accountHeader: owner.Account, keyHeader: owner.Key, admissionHeader: verdict.Admission, priorityHeader: priority} {
		w.Header().Set(name, value)
	}
	return nil
}

// lastHop returns the address that the gateway saw. Those before it are the client's word.
func lastHop(r *http.Request) string {
	hops := strings.Join(r.Header.Values("X-Forwarded-For"), ",")
	addr, err := netip.ParseAddr(strings.TrimSpace(hops[strings.LastIndexByte(hops, ',')+1:]))
	if err != nil {
		return ""
	}
	return addr.WithZone("").String()
}

// sendRefusal wraps the refusal for nginx, which takes only a 401 or a 403 from an
// auth request and drops its body and headers. nginx hands the wrapped one back to
// unwrapRefusal and passes on that answer. A second check would count twice, and might pass.
func sendRefusal(w http.ResponseWriter, r *http.Request, verdict *schema.Verdict) error {
	if r.Header.Get(gatewayHeader) != "nginx" {
		reply.Send(w, verdict)
		return nil
	}
	wrapped, err := json.Marshal(verdict)
	if err != nil {
		return err
	}
	w.Header().Set(refusalHeader, base64.RawURLEncoding.EncodeToString(wrapped))
	w.WriteHeader(http.StatusForbidden)
	return nil
}

func unwrapRefusal(w http.ResponseWriter, r *http.Request) error {
	var verdict schema.Verdict
	wrapped, err := base64.RawURLEncoding.DecodeString(r.Header.Get(refusalHeader))
	if err != nil || json.Unmarshal(wrapped, &verdict) != nil || verdict.Allowed || verdict.Status < 400 || verdict.Status > 599 {
		return invalid{errors.New(refusalHeader + " must be that header of a refusal, unchanged")}
	}
	reply.Send(w, &verdict)
	return nil
}
