// Package apikey finds a caller's secret key in a request, and names it without revealing it.
package apikey

import (
	"crypto/rand"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/tallygate/tallygate/internal/core/wire"
)

// Headers are those that may carry a key, in the order that Of reads them.
var Headers = []string{"Authorization", "X-Api-Key", "X-Goog-Api-Key", "Api-Key"}

// Gemini's clients may send their key in the query instead of its header.
const geminiParameter, geminiHeader = "key", "X-Goog-Api-Key"

// Bearer returns the request's bearer token, or "".
func Bearer(r *http.Request) string { return bearer(r.Header) }

func bearer(h http.Header) string {
	if scheme, token, _ := strings.Cut(h.Get(Headers[0]), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(token)
	}
	return ""
}

// Of returns the key in the request's headers, or "".
func Of(r *http.Request) string {
	key, _ := Find(r.Header, &url.URL{})
	return key
}

// Find returns the key in a request's headers or else its query, or "", and the
// header in which a key of that style belongs.
func Find(h http.Header, u *url.URL) (key, header string) {
	if key = bearer(h); key != "" {
		return key, Headers[0]
	}
	for _, header := range Headers[1:] {
		if key = h.Get(header); key != "" {
			return key, header
		}
	}
	return u.Query().Get(geminiParameter), geminiHeader
}

// Replace takes every key out of a request, and puts key, unless it is empty, in one of Headers.
func Replace(r *http.Request, header, key string) {
	for _, name := range Headers {
		r.Header.Del(name)
	}
	if query := r.URL.Query(); query.Has(geminiParameter) {
		query.Del(geminiParameter)
		r.URL.RawQuery = query.Encode()
	}
	if key == "" {
		return
	}
	if header == Headers[0] {
		key = "Bearer " + key
	}
	r.Header.Set(header, key)
}

// Fingerprint returns the name of a key in the books. It is stored, so it must never change.
func Fingerprint(secret string) string { return "key_" + wire.Digest(secret) }

// NewSecret returns the secret of a new key, which has 256 random bits.
func NewSecret() string { return wire.SecretPrefix + rand.Text() + rand.Text() }

// Errors that are worded for a client.
var (
	ErrMissing   = errors.New("no API key was sent: send one as Authorization: Bearer KEY")
	ErrNotLoaded = errors.New("the API keys have not loaded yet: try again")
)

// StatusOf returns the status that answers a key which was not accepted.
func StatusOf(err error) int {
	if errors.Is(err, ErrNotLoaded) {
		return http.StatusServiceUnavailable
	}
	return http.StatusUnauthorized
}
