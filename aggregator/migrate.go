package aggregator

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rs/zerolog"

	"github.com/tallygate/tallygate/internal/books"
	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/transport/topic"
)

// MigrateOptions shape the topic and the tables. The zero value takes every default.
type MigrateOptions struct {
	// Partitions (12 by default), Replication (3, or the number of brokers if that is less)
	// and KeepLog (the broker's default) count only when the topic is created.
	// A negative KeepLog keeps records for ever.
	Partitions, Replication int
	KeepLog                 time.Duration
	// KeepEvents and KeepMinutes, if set, are how long raw events and minute totals
	// are kept. A duration of zero is for ever, as it is at first.
	KeepEvents, KeepMinutes *time.Duration
	// Cluster names a ClickHouse cluster of one shard, to replicate a new database on.
	Cluster string
	// AdoptTopic is the remedy for ErrTopic: it carries the books on from the topic as
	// it now is. No aggregator may run meanwhile.
	AdoptTopic bool
	// Policy, if set, is the YAML text of a policy to put in force.
	Policy []byte
}

// kafkaPatience bounds each step of a migration that waits for Kafka.
const kafkaPatience = 30 * time.Second

// Migrate creates the topic and the tables, or brings them up to date. It is safe to
// repeat, and does not use NATS.
func Migrate(ctx context.Context, cfg Config, options MigrateOptions) error {
	b, err := cfg.open()
	if err != nil {
		return err
	}
	defer b.Close()
	var p *policy.Policy
	if options.Policy != nil {
		if p, _, err = policy.Parse(options.Policy); err != nil {
			return fmt.Errorf("the policy is not valid:\n%w", err)
		}
	}
	group, creating := errgroup.WithContext(ctx)
	group.Go(func() error {
		ctx, cancel := context.WithTimeout(creating, kafkaPatience)
		defer cancel()
		return options.prepareTopic(ctx, b.Topic, cfg.Logger)
	})
	group.Go(func() error { return options.prepareTables(creating, b.Store) })
	err = group.Wait()
	if err == nil {
		warnOfRebuild(ctx, b, cfg.Logger)
	}
	if err == nil && options.AdoptTopic {
		err = adopt(ctx, b.Topic, b.Store)
	}
	if err == nil && p != nil {
		err = publish(ctx, b, p, cfg.Logger)
	}
	if err == nil {
		cfg.Logger.Info().Str("topic", b.Topic.Name()).Str("database", b.Store.Database()).Msg("the topic and the tables are up to date")
	}
	return err
}

// warnOfRebuild speaks up for empty books on a topic that has records. Nothing in the log
// says which release first counted them, so the fold cannot go by that release's rules.
func warnOfRebuild(ctx context.Context, b *books.Books, log zerolog.Logger) {
	ctx, cancel := context.WithTimeout(ctx, kafkaPatience)
	defer cancel()
	checkpoints, err := b.Store.Checkpoints(ctx)
	if err != nil || len(checkpoints) > 0 {
		return
	}
	ranges, err := b.Topic.Offsets(ctx)
	if err == nil && slices.ContainsFunc(ranges, func(r topic.Range) bool { return r.End > 0 }) {
		log.Warn().Msg("the books are empty and the topic is not, so the aggregators will count its records under this release's rules. " +
			"If the first release wrote some, amounts can differ from those that it billed: what a prepaid account overspent becomes debt, " +
			"and two rules of pricing are new. See docs/operations/upgrades.md, or restore a backup instead")
	}
}

func publish(ctx context.Context, b *books.Books, p *policy.Policy, log zerolog.Logger) error {
	ctx, cancel := context.WithTimeout(ctx, kafkaPatience)
	defer cancel()
	current, err := b.Policy(ctx)
	if err != nil {
		return err
	}
	changes, warnings := b.Preview(ctx, p)
	for _, sentence := range append(changes, warnings...) {
		log.Warn().Msg(sentence)
	}
	_, err = b.Publish(ctx, p, current.Version)
	return err
}

// prepareTopic only warns of what it may not read or change, since the topic may be someone else's to manage.
func (o *MigrateOptions) prepareTopic(ctx context.Context, t *topic.Topic, log zerolog.Logger) error {
	if err := t.Create(ctx, cmp.Or(o.Partitions, 12), o.Replication, o.KeepLog); err != nil {
		return err
	}
	if err := t.UseBrokerTime(ctx); err != nil {
		log.Warn().Err(err).Msg("cannot have the brokers put their own time on records")
	}
	hazards, err := t.Inspect(ctx)
	if err != nil {
		log.Warn().Err(err).Msg("cannot check that the topic is safe")
	}
	for _, h := range hazards {
		log.Warn().Str("topic", t.Name()).Msg(h.Problem + " " + h.Remedy)
	}
	return nil
}

func (o *MigrateOptions) prepareTables(ctx context.Context, tables *store.Store) error {
	if err := tables.Migrate(ctx, store.MigrateOptions{Cluster: o.Cluster}); err != nil || o.KeepEvents == nil && o.KeepMinutes == nil {
		return err
	}
	kept, err := tables.Retention(ctx)
	if err != nil {
		return err
	}
	return tables.SetRetention(ctx, store.Retention{Entries: *cmp.Or(o.KeepEvents, &kept.Entries), Minutes: *cmp.Or(o.KeepMinutes, &kept.Minutes)})
}
