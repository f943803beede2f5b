package role

import (
	"context"
	"fmt"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"github.com/tallygate/tallygate/internal/aggregator"
	"github.com/tallygate/tallygate/internal/api"
	"github.com/tallygate/tallygate/internal/connect"
	"github.com/tallygate/tallygate/internal/policy"
	"github.com/tallygate/tallygate/internal/store"
	"github.com/tallygate/tallygate/internal/window"
)

// Layout is the flags that shape the topic and the tables.
type Layout struct {
	Partitions      int    `group:"Layout" help:"Partitions of a new topic (default: 12, or 4 in the embedded Kafka)."`
	Replication     int    `group:"Layout" help:"Replicas of a new topic (default: the broker's)."`
	KeepLogDays     int    `default:"7" group:"Layout" help:"Days that a new topic, or the embedded Kafka, keeps records; -1 is for ever."`
	KeepEventsDays  *int   `group:"Layout" help:"Days to keep raw events after they arrive; 0, as at first, is for ever."`
	KeepMinutesDays *int   `group:"Layout" help:"Days to keep minute totals after they last change; 0, as at first, is for ever."`
	Cluster         string `group:"Layout" help:"ClickHouse cluster of one shard, to replicate a new database on."`
}

const defaultPartitions = 12

func days(n int) time.Duration { return time.Duration(n) * window.Day }

// prepare creates or upgrades the topic and the tables. It is safe to repeat.
func (l *Layout) prepare(ctx context.Context, books *api.Books) error {
	if l.Partitions == 0 {
		l.Partitions = defaultPartitions
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
		defer cancel()
		return books.Topic.Create(ctx, l.Partitions, l.Replication, days(l.KeepLogDays))
	})
	group.Go(func() error {
		if err := books.Store.Migrate(ctx, store.MigrateOptions{Cluster: l.Cluster}); err != nil {
			return err
		}
		return l.retain(ctx, books.Store)
	})
	return group.Wait()
}

func (l *Layout) retain(ctx context.Context, books *store.Store) error {
	if l.KeepEventsDays == nil && l.KeepMinutesDays == nil {
		return nil
	}
	retention, err := books.Retention(ctx)
	if err != nil {
		return err
	}
	if l.KeepEventsDays != nil {
		retention.Entries = days(*l.KeepEventsDays)
	}
	if l.KeepMinutesDays != nil {
		retention.Minutes = days(*l.KeepMinutesDays)
	}
	return books.SetRetention(ctx, retention)
}

// Migrate prepares outside servers.
type Migrate struct {
	Policy     string             `help:"Also put this policy in force: a file, or the name of a preset."`
	AdoptTopic bool               `help:"Carry the books on from the topic as it now is, after it was recreated, repartitioned or trimmed too far. Stop the aggregators first."`
	PrintDDL   bool               `name:"print-ddl" help:"Print the SQL that creates the database, and do nothing else."`
	Kafka      connect.Kafka      `embed:"" group:"Kafka"`
	ClickHouse connect.ClickHouse `embed:"" group:"ClickHouse"`
	Layout
}

// Run implements the role.
func (m *Migrate) Run(ctx context.Context, log zerolog.Logger) error {
	if m.PrintDDL {
		script, err := store.DDL("tallygate", store.MigrateOptions{Cluster: m.Cluster})
		fmt.Print(script)
		return err
	}
	p, err := loadPolicy(m.Policy, log)
	if err != nil {
		return err
	}
	return WithBooks(&m.Kafka, &m.ClickHouse, func(books *api.Books) error {
		err := m.prepare(ctx, books)
		if err == nil && m.AdoptTopic {
			err = aggregator.Adopt(ctx, books.Topic, books.Store)
		}
		if err == nil && p != nil {
			err = publish(ctx, books, p)
		}
		if err == nil {
			log.Info().Str("topic", books.Topic.Name()).Str("database", books.Store.Database()).Msg("the topic and the tables are up to date")
		}
		return err
	})
}

// loadPolicy returns nil for an empty name.
func loadPolicy(name string, log zerolog.Logger) (*policy.Policy, error) {
	if name == "" {
		return nil, nil
	}
	p, warnings, err := policy.Load(name)
	for _, warning := range warnings {
		log.Warn().Str("policy", name).Msg(warning.String())
	}
	return p, err
}

func publish(ctx context.Context, books *api.Books, p *policy.Policy) error {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	current, err := books.Policy(ctx)
	if err == nil {
		_, err = books.Publish(ctx, p, current.Version)
	}
	return err
}
