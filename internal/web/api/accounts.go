package api

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/books"
	"github.com/tallygate/tallygate/internal/core/apikey"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// ReadAccount returns an account with all that has reached Kafka, if the pipeline is up.
func (s *Server) ReadAccount(ctx context.Context, id string) (schema.Account, error) {
	if err := wire.CheckName("account", id); err != nil {
		return schema.Account{}, err
	}
	wait, cancel := context.WithTimeout(ctx, books.FreshWait)
	defer cancel()
	if s.Enforcer.Refresh(wait) != nil && s.Books != nil {
		// NATS may be what is down, and ClickHouse current.
		if account, err := s.Books.Account(ctx, id); err == nil {
			return account, nil
		}
	}
	if !s.Enforcer.Stats().Ready {
		return schema.Account{}, errNotLoaded
	}
	return s.Enforcer.Account(id), nil
}

func (s *Server) account(w http.ResponseWriter, r *http.Request) error {
	account, err := s.ReadAccount(r.Context(), r.PathValue("id"))
	if err != nil {
		return err
	}
	return answer(w, account)
}

// AppliedCommand is the account after a command.
type AppliedCommand struct {
	schema.Account
	Warnings []string `json:"warnings,omitempty"`
}

func (s *Server) command(w http.ResponseWriter, r *http.Request) error {
	var command schema.Command
	if err := readJSON(w, r, &command); err != nil {
		return err
	}
	if command.Account != "" && command.Account != r.PathValue("id") {
		return &schema.FieldError{Field: "account", Problem: "is not the account in the path"}
	}
	command.ID = cmp.Or(command.ID, wire.NewID()) // by which the warnings tell it from earlier commands
	account, err := s.send(r, command)
	if err != nil {
		return err
	}
	return answer(w, AppliedCommand{account, s.Warnings(r.Context(), command, account)})
}

func (s *Server) send(r *http.Request, command schema.Command) (schema.Account, error) {
	ctx, cancel := context.WithTimeout(r.Context(), waitLimit)
	defer cancel()
	command.Account = r.PathValue("id")
	return s.Command(ctx, command)
}

// Command is the enforcer's, but also goes by the keys file and the books to tell a key's secret from its name.
func (s *Server) Command(ctx context.Context, c schema.Command) (schema.Account, error) {
	if c.Key != "" && s.Keys != nil {
		if owner, err := s.Keys.Lookup(c.Key); err == nil && owner.Key != c.Key {
			return schema.Account{}, apikey.SecretError(owner.Key)
		}
	}
	if c.Key != "" && s.Books != nil {
		// If ClickHouse is down, a ban must still go out, and the enforcer's own test stands.
		asking, cancel := context.WithTimeout(ctx, books.FreshWait)
		defer cancel()
		if isName, _ := s.Books.HasKey(asking, c.Account, c.Key); isName {
			ctx = apikey.Vouch(ctx)
		} else if isSecret, _ := s.Books.HasKey(asking, c.Account, apikey.Fingerprint(c.Key)); isSecret {
			return schema.Account{}, apikey.SecretError(apikey.Fingerprint(c.Key))
		}
	}
	return s.Enforcer.Command(ctx, c)
}

// Quotas is an account's use of its held quotas.
type Quotas struct {
	Quotas []schema.LimitUse `json:"quotas"`
}

func answerQuotas(w http.ResponseWriter, account schema.Account, err error) error {
	if err != nil {
		return err
	}
	return answer(w, Quotas{slices.DeleteFunc(account.Limits, func(l schema.LimitUse) bool { return l.Kind != policy.Held.String() })})
}

func (s *Server) quotas(w http.ResponseWriter, r *http.Request) error {
	account, err := s.ReadAccount(r.Context(), r.PathValue("id"))
	return answerQuotas(w, account, err)
}

func (s *Server) acquire(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Count int64 `json:"count"`
	}
	if err := readJSON(w, r, &body); err != nil {
		return err
	}
	account, err := s.send(r, schema.Command{Type: schema.Acquire, Limit: r.PathValue("quota"), Resource: r.PathValue("resource"), Count: body.Count})
	return answerQuotas(w, account, err)
}

func (s *Server) release(w http.ResponseWriter, r *http.Request) error {
	account, err := s.send(r, schema.Command{Type: schema.Release, Limit: r.PathValue("quota"), Resource: r.PathValue("resource")})
	return answerQuotas(w, account, err)
}

// watch streams each account that is suspended, banned or resumed, as server-sent events.
func (s *Server) watch(w http.ResponseWriter, r *http.Request) error {
	accounts := s.Enforcer.Watch(r.Context())
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("Cache-Control", "no-store")
	keepAlive := time.NewTicker(15 * time.Second)
	defer keepAlive.Stop()
	for message := ": watching"; ; {
		if _, err := fmt.Fprintf(w, "%s\n\n", message); err != nil || http.NewResponseController(w).Flush() != nil {
			return nil
		}
		select {
		case account, open := <-accounts:
			if !open {
				return nil
			}
			data, _ := json.Marshal(account)
			message = "data: " + string(data)
		case <-keepAlive.C:
			message = ": watching"
		case <-s.Stopping:
			return nil
		}
	}
}
