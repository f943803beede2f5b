package role

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"github.com/tallygate/tallygate/aggregator"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/embedded/datadir"
	"github.com/tallygate/tallygate/internal/role/connect"
)

// Up is every role in one process, with an embedded server for each that no flag names.
type Up struct {
	Policy string `help:"A file, or the name of a preset. It is applied when it differs from the one last given here, so a restart does not undo 'policy apply'."`
	Demo   bool   `help:"Send sample traffic, and print commands to try."`
	API
	Aggregating
	Layout
}

// Run implements the role.
func (u *Up) Run(ctx context.Context, log zerolog.Logger) (err error) {
	source, err := loadPolicy(u.Policy, log)
	if err != nil {
		return err
	}
	dir, err := datadir.Open(u.Data)
	if err != nil {
		return err
	}
	defer dir.Close()
	listener, err := u.listen()
	if err != nil {
		return err
	}
	defer listener.Close()
	servers, err := u.embed(dir, listener.Addr().(*net.TCPAddr).Port, log)
	defer func() { err = errors.Join(err, servers.close()) }()
	if err != nil {
		return err
	}
	u.Token, u.EmitToken, u.ReadToken = orElse(u.Token, dir.Token), orElse(u.EmitToken, dir.EmitToken), orElse(u.ReadToken, dir.ReadToken)
	if err := dir.WriteEnv(u.env(u.url(listener))); err != nil {
		return err
	}
	cfg, err := connect.Aggregator(&u.Kafka, &u.ClickHouse)
	if err != nil {
		return err
	}
	cfg.Logger = log.Level(max(log.GetLevel(), zerolog.WarnLevel)) // a migration's warnings say what a policy changes
	if err := aggregator.Migrate(ctx, cfg, u.options()); err != nil {
		if *servers == (embeddedServers{}) {
			return fmt.Errorf("%w (no server is embedded, since flags or TALLYGATE_* variables name all three: is another folder's connect.env loaded?)", err)
		}
		return err
	}
	books, err := connect.Books(&u.Kafka, &u.ClickHouse)
	if err != nil {
		return err
	}
	defer books.Close()
	s := service{books: books, metrics: newRegistry(), log: log}
	if err := applyOnce(ctx, cfg, s, dir, source); err != nil {
		return err
	}
	if u.Demo {
		s.ready = func(ctx context.Context) { u.demo(ctx, u.url(listener), dir, servers, log) }
	}
	return u.work(ctx, cfg, listener, servers, s)
}

func orElse(given []string, generated string) []string {
	if len(given) > 0 {
		return given
	}
	return []string{generated}
}

// applyOnce publishes the policy of the --policy flag, unless this folder already has.
func applyOnce(ctx context.Context, cfg aggregator.Config, s service, dir *datadir.Dir, source []byte) error {
	stored, err := s.books.Store.Policy(ctx)
	if err != nil {
		return err
	}
	if source == nil {
		if stored == nil {
			s.log.Warn().Msg("there is no policy, so nothing is priced or limited: give --policy, or run `tallygate policy apply`")
		}
		return nil
	}
	digest := wire.Digest(string(source))
	if stored != nil && dir.Policy == digest {
		return nil
	}
	if err := aggregator.Migrate(ctx, cfg, aggregator.MigrateOptions{Policy: source}); err != nil {
		return err
	}
	dir.Policy = digest
	return dir.Save()
}

// work serves and aggregates. The aggregator stops last, so that it stores what the API accepted.
func (u *Up) work(ctx context.Context, cfg aggregator.Config, listener net.Listener, servers *embeddedServers, s service) error {
	instance, err := u.aggregator(cfg, &u.NATS, s.metrics, s.log)
	if err != nil {
		return err
	}
	group, serving := errgroup.WithContext(ctx)
	aggregating, stopAggregating := context.WithCancel(context.WithoutCancel(ctx))
	defer stopAggregating()
	if servers.kafka != nil {
		evictMembers(ctx, s.books.Topic, u.Group)
		if u.KeepLogDays >= 0 {
			group.Go(func() error {
				servers.kafka.KeepTrimmed(serving, s.books.Topic.Name(), u.Group, days(u.KeepLogDays))
				return nil
			})
		}
	}
	go releaseWhenIdle(serving)
	group.Go(func() error { return instance.Run(aggregating) })
	group.Go(func() error {
		defer stopAggregating()
		err := u.serveAPI(serving, listener, s)
		if err == nil && ctx.Err() != nil {
			settling, cancel := context.WithTimeout(aggregating, 3*time.Second)
			defer cancel()
			_ = s.books.Settle(settling) // the rest is safe in the log
		}
		return err
	})
	return group.Wait()
}

// env is all that other commands need to reach this process and its servers.
func (u *Up) env(url string) map[string]string {
	env := map[string]string{
		"URL": url, "TOKEN": u.Token[0], "EMIT_TOKEN": u.EmitToken[0], "READ_TOKEN": u.ReadToken[0],

		"KAFKA": strings.Join(u.Kafka.Brokers, ","), "TOPIC": u.Kafka.Topic, "GROUP": u.Group,
		"KAFKA_USER": u.Kafka.User, "KAFKA_PASSWORD": u.Kafka.Password,
		"KAFKA_CA": u.Kafka.Files.CA, "KAFKA_CERT": u.Kafka.Files.Cert, "KAFKA_KEY": u.Kafka.Files.Key,

		"NATS": u.NATS.URL, "NATS_NODE": u.NATS.NodeURL, "NATS_CREDS": u.NATS.Creds, "STREAM": u.NATS.Stream,
		"NATS_CA": u.NATS.Files.CA, "NATS_CERT": u.NATS.Files.Cert, "NATS_KEY": u.NATS.Files.Key,

		"CLICKHOUSE": u.ClickHouse.DSN, "CLICKHOUSE_READER": u.ClickHouse.Reader,
		"CLICKHOUSE_CA": u.ClickHouse.Files.CA, "CLICKHOUSE_CERT": u.ClickHouse.Files.Cert, "CLICKHOUSE_KEY": u.ClickHouse.Files.Key,
	}
	if u.Kafka.UseTLS {
		env["KAFKA_TLS"] = "true"
	}
	if u.Kafka.User != "" {
		env["KAFKA_SASL"] = u.Kafka.SASL
	}
	return env
}
