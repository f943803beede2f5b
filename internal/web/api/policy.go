package api

import (
	"context"
	"errors"
	"net/http"
	"strconv"

	"github.com/tallygate/tallygate/internal/books"
	"github.com/tallygate/tallygate/internal/core/policy"
)

func (s *Server) policy(w http.ResponseWriter, r *http.Request) error {
	s.Books.Freshen(r.Context())
	p, err := s.Books.Policy(r.Context())
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/yaml")
	_, _ = w.Write(p.Source) // a client that has gone needs no answer
	return nil
}

// AppliedPolicy says what a policy changes.
type AppliedPolicy struct {
	// Version is a decimal string, since it is too large for a JSON float. A preview has none.
	Version  string   `json:"version,omitempty"`
	Warnings []string `json:"warnings"`
	// Changes has a sentence for each count that restarts or comes back, and for each change to plans, included credit and prices.
	Changes []string `json:"changes"`
}

func (s *Server) readPolicy(w http.ResponseWriter, r *http.Request) (*policy.Policy, AppliedPolicy, error) {
	source, err := readBody(w, r, maxBody)
	if err != nil {
		return nil, AppliedPolicy{}, err
	}
	p, warnings, err := policy.Parse(source)
	if err != nil {
		return nil, AppliedPolicy{}, invalid{err}
	}
	ctx, cancel := context.WithTimeout(r.Context(), 2*books.FreshWait)
	defer cancel()
	changes, more := s.Books.Preview(ctx, p)
	effects := AppliedPolicy{Warnings: append([]string{}, more...), Changes: append([]string{}, changes...)}
	for _, warning := range warnings {
		effects.Warnings = append(effects.Warnings, warning.String())
	}
	return p, effects, nil
}

func (s *Server) previewPolicy(w http.ResponseWriter, r *http.Request) error {
	p, effects, err := s.readPolicy(w, r)
	if err != nil {
		return err
	}
	if _, err := s.Books.RecordOf(r.Context(), p, 1); err != nil {
		return err
	}
	return answer(w, effects)
}

func (s *Server) applyPolicy(w http.ResponseWriter, r *http.Request) error {
	if r.URL.RawQuery != "" {
		return invalid{errors.New("this route takes no parameters; for a dry run, use POST /v1/policy/preview")}
	}
	p, applied, err := s.readPolicy(w, r)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(r.Context(), waitLimit)
	defer cancel()
	version, err := s.Books.Publish(ctx, p, s.Enforcer.Stats().PolicyVersion)
	if err != nil {
		return err
	}
	if err := s.Enforcer.Refresh(ctx); err != nil {
		return errors.Join(errors.New("the policy is in the log, and takes effect when the aggregators and NATS are back"), err)
	}
	applied.Version = strconv.FormatInt(version, 10)
	return answer(w, applied)
}
