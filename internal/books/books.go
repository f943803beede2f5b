// Package books reads and changes the books as a whole. The packages within it
// store them, report on them and check them.
package books

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/transport/topic"
	"github.com/tallygate/tallygate/internal/util/chans"
	"github.com/tallygate/tallygate/schema"
)

// FreshWait bounds how long a read waits for records that are on their way. It is
// what lets a caller read its own writes; in an outage the read goes on without them.
const FreshWait = 2 * time.Second

// UnfitPolicy is the error for a policy that no retry would put in force.
type UnfitPolicy struct{ error }

// Books is the log, and what ClickHouse has stored of it.
type Books struct {
	Store *store.Store
	Topic *topic.Topic

	mu     sync.Mutex
	parsed *policy.Policy
}

// Open returns books that connect when they are first used.
func Open(kafka topic.Config, clickhouse store.Config) (*Books, error) {
	stored, err := store.Open(clickhouse)
	if err != nil {
		return nil, err
	}
	return &Books{Store: stored, Topic: topic.Open(kafka)}, nil
}

// Close drops the connections.
func (b *Books) Close() {
	b.Topic.Close()
	_ = b.Store.Close() // nothing is left to write
}

// Settle waits until ClickHouse has all that was in Kafka when it was called.
func (b *Books) Settle(ctx context.Context) error {
	ranges, err := b.Topic.Offsets(ctx)
	if err != nil {
		return err
	}
	askAt := time.Now().Add(topic.AskAfter)
	for {
		checkpoints, err := b.Store.Checkpoints(ctx)
		if err != nil {
			return err
		}
		var behind []int
		for partition, held := range ranges {
			if held.End > held.First && (partition >= len(checkpoints) || checkpoints[partition].Position.Offset() < held.End-1) {
				behind = append(behind, partition)
			}
		}
		if behind == nil {
			return nil
		}
		if time.Now().After(askAt) {
			b.Topic.AskForFlush(ctx, behind, ranges)
		}
		if !chans.Sleep(ctx, 25*time.Millisecond) {
			return errors.Join(errors.New("the aggregators have not caught up with Kafka"), context.Cause(ctx))
		}
	}
}

// Freshen lets a caller read its own writes: it is Settle, but gives up after a
// moment, so that the books can be read in an outage too.
func (b *Books) Freshen(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, FreshWait)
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

// Preview says what putting a policy in force would do to counts and credit, and warns of
// running nodes that are too old to enforce all of it.
func (b *Books) Preview(ctx context.Context, p *policy.Policy) (changes, warnings []string) {
	b.Freshen(ctx)
	current, err := b.Policy(ctx)
	var old []string
	if err == nil {
		old, err = b.Store.NodesBelow(ctx, p.Level)
	}
	if err != nil {
		return nil, []string{"ClickHouse cannot be read, so it is not known which counts restart: " + err.Error()}
	}
	if len(old) > 0 {
		warnings = append(warnings, fmt.Sprintf("these nodes are too old for %s, and enforce only the rest of this policy: %s",
			strings.Join(p.Newer, " and "), strings.Join(old, ", ")))
	}
	return p.Changes(current, time.Now().UnixNano()), warnings
}

// HasKey reports whether an account has had usage or refusals under the name of a key. The
// name goes to ClickHouse only as a digest, since it may turn out to be a secret.
func (b *Books) HasKey(ctx context.Context, account, key string) (found bool, err error) {
	p, digest := store.Params{}, sha256.Sum256([]byte(key))
	err = b.Store.Select(ctx, "SELECT true FROM tg_rollups WHERE grain = 'month' AND account = "+p.Text(account)+" AND SHA256(key) = "+p.Text(string(digest[:]))+" LIMIT 1",
		p, []any{&found}, func() error { return nil })
	return found, err
}

// Publish writes a policy to every partition, and returns its version, which is
// above after. If it fails, some partitions may have the policy: publish it again.
func (b *Books) Publish(ctx context.Context, p *policy.Policy, after int64) (int64, error) {
	record, err := b.RecordOf(ctx, p, max(time.Now().UnixNano(), after+1))
	if err != nil {
		return 0, err
	}
	return record.Version, b.Topic.Send(ctx, &wire.Record{Kind: wire.KindPolicy, Policy: record})
}

// RecordOf returns a policy as the log would carry it, or an UnfitPolicy.
func (b *Books) RecordOf(ctx context.Context, p *policy.Policy, version int64) (*wire.Policy, error) {
	// With ClickHouse down the retention is unknown, and the aggregators still need the policy.
	if retention, err := b.Store.Retention(ctx); err == nil {
		if err := retention.Allows(p); err != nil {
			return nil, UnfitPolicy{err}
		}
	}
	record, err := p.Record(version)
	if err != nil {
		return nil, UnfitPolicy{err}
	}
	return record, nil
}

// Account reads an account from ClickHouse.
func (b *Books) Account(ctx context.Context, id string) (schema.Account, error) {
	p, err := b.Policy(ctx)
	if err != nil {
		return schema.Account{}, err
	}
	pinned, err := b.Store.Pin(ctx, id)
	return pinned.Account.Account(id, p, time.Now().UnixNano()), err
}
