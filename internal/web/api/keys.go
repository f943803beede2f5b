package api

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/core/apikey"
	"github.com/tallygate/tallygate/internal/core/inside"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// KeyRequest asks for a new key.
type KeyRequest struct {
	Name   string            `json:"name"`
	Labels map[string]string `json:"labels,omitempty"`
	// ForMS takes the place of Until.
	Until time.Time `json:"until,omitzero"`
	ForMS int64     `json:"for_ms,omitempty"`
}

// Rotation asks for a key's next secret.
type Rotation struct {
	// GraceMS is how long the former secret goes on working.
	GraceMS int64 `json:"grace_ms,omitempty"`
	// Labels, if there are any, replace the key's.
	Labels map[string]string `json:"labels,omitempty"`
}

// NewKey is the only answer that has a secret.
type NewKey struct {
	Secret string `json:"key"`
	schema.Key
	Warnings []string `json:"warnings,omitempty"`
}

// Keys is an account's issued keys.
type Keys struct {
	Keys []schema.Key `json:"keys"`
}

// IssueKey returns once this node knows the key.
func (s *Server) IssueKey(ctx context.Context, account string, request KeyRequest) (NewKey, error) {
	if request.Name == "" {
		return NewKey{}, &schema.FieldError{Field: "name", Problem: "is required"}
	}
	if err := wire.CheckName("name", request.Name); err != nil {
		return NewKey{}, err
	}
	return s.withNewSecret(ctx, schema.Command{Type: schema.IssueKey, Account: account, Key: request.Name, Until: request.Until, ForMS: request.ForMS}, request.Labels)
}

// RotateKey is IssueKey for a key that exists.
func (s *Server) RotateKey(ctx context.Context, account, name string, rotation Rotation) (NewKey, error) {
	if rotation.GraceMS < 0 {
		return NewKey{}, &schema.FieldError{Field: "grace_ms", Problem: "is negative"}
	}
	if rotation.Labels != nil && len(rotation.Labels) == 0 {
		return NewKey{}, &schema.FieldError{Field: "labels", Problem: "is empty; leave it out to keep the key's labels, or revoke the key and issue it again to have none"}
	}
	cache, _ := inside.Node(s.Enforcer)
	before := cache.KeyLabels(account, name)
	key, err := s.withNewSecret(ctx, schema.Command{Type: schema.RotateKey, Account: account, Key: name, ForMS: rotation.GraceMS}, rotation.Labels)
	for _, label := range slices.Sorted(maps.Keys(before)) {
		if key.Labels[label] == "" {
			key.Warnings = append(key.Warnings, fmt.Sprintf("the key no longer has the label %s=%s, since new labels replace all the old ones", label, before[label]))
		}
	}
	return key, err
}

func (s *Server) withNewSecret(ctx context.Context, c schema.Command, labels map[string]string) (NewKey, error) {
	if !s.Enforcer.Stats().Ready {
		return NewKey{}, errNotLoaded
	}
	ctx, cancel := context.WithTimeout(ctx, waitLimit)
	defer cancel()
	secret := apikey.NewSecret()
	c.Issue = &schema.KeyIssue{Fingerprint: apikey.Fingerprint(secret), Labels: labels}
	if _, err := s.Command(ctx, c); err != nil {
		return NewKey{}, err
	}
	key, err := s.Enforcer.Authenticate(secret)
	return NewKey{Secret: secret, Key: key}, err
}

func answerSecret(w http.ResponseWriter, key NewKey, err error) error {
	if err != nil {
		return err
	}
	w.Header().Set("Cache-Control", "no-store")
	return answer(w, key)
}

func (s *Server) issueKey(w http.ResponseWriter, r *http.Request) error {
	var request KeyRequest
	if err := readJSON(w, r, &request); err != nil {
		return err
	}
	key, err := s.IssueKey(r.Context(), r.PathValue("id"), request)
	return answerSecret(w, key, err)
}

func (s *Server) rotateKey(w http.ResponseWriter, r *http.Request) error {
	var rotation Rotation
	if err := readJSON(w, r, &rotation); err != nil {
		return err
	}
	key, err := s.RotateKey(r.Context(), r.PathValue("id"), r.PathValue("name"), rotation)
	return answerSecret(w, key, err)
}

func (s *Server) revokeKey(w http.ResponseWriter, r *http.Request) error {
	if _, err := s.send(r, schema.Command{Type: schema.RevokeKey, Key: r.PathValue("name")}); err != nil {
		return err
	}
	return answer(w, status{"revoked"})
}

func (s *Server) keys(w http.ResponseWriter, r *http.Request) error {
	if err := wire.CheckName("account", r.PathValue("id")); err != nil {
		return err
	}
	s.Books.Freshen(r.Context())
	keys, err := s.Books.Keys(r.Context(), r.PathValue("id"))
	if err != nil {
		return err
	}
	return answer(w, Keys{keys})
}

// Identity is whose key a secret is. If it is nobody's, Error says why, in words for the caller who sent it.
type Identity struct {
	Known   bool   `json:"known"`
	Account string `json:"account,omitempty"`
	Name    string `json:"name,omitempty"`
	Error   string `json:"error,omitempty"`
}

// identifyKey answers 200 for an unknown key too, since a 401 speaks of the service's own token.
func (s *Server) identifyKey(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Key string `json:"key"`
	}
	if err := readJSON(w, r, &body); err != nil {
		return err
	}
	owner, err := s.Keys.Identify(s.Enforcer, body.Key)
	switch {
	case err == nil:
		return answer(w, Identity{Known: true, Account: owner.Account, Name: owner.Key})
	case apikey.StatusOf(err) == http.StatusUnauthorized:
		return answer(w, Identity{Error: err.Error()})
	}
	return err
}
