package api

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/tallygate/tallygate/internal/chans"
	"github.com/tallygate/tallygate/internal/policy"
	"github.com/tallygate/tallygate/internal/store"
	"github.com/tallygate/tallygate/internal/subject"
	"github.com/tallygate/tallygate/internal/topic"
	"github.com/tallygate/tallygate/internal/wire"
	"github.com/tallygate/tallygate/schema"
)

// Books is the log, and what ClickHouse has stored of it.
type Books struct {
	Store *store.Store
	Topic *topic.Topic

	mu     sync.Mutex
	parsed *policy.Policy
}

// Settle waits until ClickHouse has all that was in Kafka when it was called.
func (b *Books) Settle(ctx context.Context) error {
	ranges, err := b.Topic.Offsets(ctx)
	if err != nil {
		return err
	}
	for {
		checkpoints, err := b.Store.Checkpoints(ctx)
		if err != nil {
			return err
		}
		behind := false
		for partition, held := range ranges {
			behind = behind || held.End > held.First && (partition >= len(checkpoints) || checkpoints[partition].Position.Offset() < held.End-1)
		}
		if !behind {
			return nil
		}
		if !chans.Sleep(ctx, 25*time.Millisecond) {
			return errors.Join(errors.New("the aggregators have not caught up with Kafka"), context.Cause(ctx))
		}
	}
}

// Freshen lets a caller read its own writes: it is Settle, but gives up after a
// moment, so that the books can be read in an outage too.
func (b *Books) Freshen(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, freshWait)
	defer cancel()
	_ = b.Settle(ctx)
}

// Policy returns the stored policy, or the empty one if there is none.
func (b *Books) Policy(ctx context.Context) (*policy.Policy, error) {
	record, err := b.Store.Policy(ctx)
	if err != nil {
		return nil, err
	}
	if record == nil {
		return policy.Empty(), nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.parsed == nil || b.parsed.Version != record.Version {
		b.parsed, err = policy.FromRecord(record)
	}
	return b.parsed, err
}

// Publish writes a policy to every partition, and returns its version, which is
// above after. If it fails, some partitions may have the policy: publish it again.
func (b *Books) Publish(ctx context.Context, p *policy.Policy, after int64) (int64, error) {
	// With ClickHouse down the retention is unknown, and the aggregators still need the policy.
	if retention, err := b.Store.Retention(ctx); err == nil {
		if err := retention.Allows(p); err != nil {
			return 0, invalid{err}
		}
	}
	record, err := p.Record(max(time.Now().UnixNano(), after+1))
	if err != nil {
		return 0, invalid{err}
	}
	return record.Version, b.Topic.Send(ctx, &wire.Record{Kind: wire.KindPolicy, Policy: record})
}

// account reads an account from ClickHouse.
func (b *Books) account(ctx context.Context, id string) (schema.Account, error) {
	p, err := b.Policy(ctx)
	if err != nil {
		return schema.Account{}, err
	}
	var state subject.State
	row, err := b.Store.Subject(ctx, wire.Subject{Account: id})
	if row != nil {
		state, err = subject.Decode(row.State)
	}
	return state.Account(id, p, time.Now().UnixNano()), err
}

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

// AppliedPolicy is the answer to a policy that is now in force.
type AppliedPolicy struct {
	// Version is a decimal string, since it is too large for a JSON float.
	Version  string   `json:"version"`
	Warnings []string `json:"warnings"`
}

func (s *Server) applyPolicy(w http.ResponseWriter, r *http.Request) error {
	source, err := readBody(w, r, maxBody)
	if err != nil {
		return err
	}
	p, warnings, err := policy.Parse(source)
	if err != nil {
		return invalid{err}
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
	applied := AppliedPolicy{Version: strconv.FormatInt(version, 10), Warnings: []string{}}
	for _, warning := range warnings {
		applied.Warnings = append(applied.Warnings, warning.String())
	}
	return answer(w, applied)
}
