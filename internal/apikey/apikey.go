// Package apikey finds a caller's secret key in a request, and names it without revealing it.
package apikey

import (
	"net/http"
	"strings"

	"github.com/tallygate/tallygate/internal/wire"
)

// Headers are those that may carry a key, in the order that Of reads them.
var Headers = []string{"Authorization", "X-Api-Key", "X-Goog-Api-Key", "Api-Key"}

// Bearer returns the request's bearer token, or "".
func Bearer(r *http.Request) string {
	if scheme, token, _ := strings.Cut(r.Header.Get(Headers[0]), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(token)
	}
	return ""
}

// Of returns the request's key, or "".
func Of(r *http.Request) string {
	key := Bearer(r)
	for _, header := range Headers[1:] {
		if key == "" {
			key = r.Header.Get(header)
		}
	}
	return key
}

// Fingerprint returns the name of a key in the books. It is stored, so it must never change.
func Fingerprint(secret string) string { return "key_" + wire.Digest(secret) }
