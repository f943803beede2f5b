package store

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
	"text/template"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
)

// Migrations run in the order of their names. A statement ends with a semicolon at
// the end of a line, and must be safe to run twice, since nothing locks them.
//
//go:embed migrations/*.sql
var migrations embed.FS

// ErrSchema marks a database whose tables are not those of this release.
var ErrSchema = errors.New("the ClickHouse database does not have this release's tables")

// MigrateOptions says how to create tables.
type MigrateOptions struct {
	// Cluster, if set, names a cluster of one shard, on which the tables are replicated.
	// It counts only when the database is first created.
	Cluster string
	// kept is the retention of a database that exists.
	kept Retention
	// replicatedDatabase is set if the database has the engine Replicated.
	replicatedDatabase bool
}

// Migrate creates the database, or brings it up to date. Several may run at once.
func (s *Store) Migrate(ctx context.Context, options MigrateOptions) error {
	conn, err := s.outside()
	if err != nil {
		return err
	}
	defer conn.Close()
	found, err := s.meta(ctx)
	if err != nil {
		return err
	}
	if found.version >= schemaVersion() {
		return found.check()
	}
	server, err := readServer(ctx, conn, s.Database())
	if err != nil {
		return err
	}
	options = server.suit(options)
	if found.books != 0 {
		options.Cluster = found.cluster
		options.kept, err = s.Retention(ctx)
	} else if !server.cloud {
		err = refuseSecondBooks(ctx, conn, s.Database(), options.Cluster)
	}
	if err != nil {
		return err
	}
	statements, err := ddl(s.Database(), options, found.version)
	if err != nil {
		return err
	}
	// The next statement may go to another replica, so each waits for them all.
	settings := clickhouse.Settings{"alter_sync": 2, "async_insert": 0}
	if server.cloud {
		settings["select_sequential_consistency"] = 1
	}
	if err := s.runMigrations(ctx, conn, settings, statements, found.version); err != nil {
		return fmt.Errorf("migrating ClickHouse: %w", err)
	}
	_, err = s.Books(ctx)
	return err
}

// runMigrations runs the statements that follow a version. If another run has overtaken this
// one, ClickHouse refuses to put a column back to an older type. This run must still go on
// to the end, since it may have put views back to their older forms.
func (s *Store) runMigrations(ctx context.Context, conn driver.Conn, settings clickhouse.Settings, statements []string, version int) error {
	const columnChangeForbidden = 524
	for _, statement := range statements {
		err := conn.Exec(clickhouse.Context(ctx, clickhouse.WithSettings(settings)), statement)
		if code(err) == columnChangeForbidden {
			if found, unread := s.meta(ctx); unread == nil && found.version > version {
				continue
			}
		}
		if err != nil {
			return err
		}
		if strings.Contains(statement, recordsVersion) {
			version++
		}
	}
	return nil
}

// recordsVersion is part of the statement that ends each migration.
const recordsVersion = ".tg_migrations SELECT "

// outside returns a connection that names no database, since the store's may not exist yet.
func (s *Store) outside() (driver.Conn, error) {
	options := s.options
	options.Auth.Database = ""
	return clickhouse.Open(&options)
}

// DDL returns the script that Migrate would run to create a database.
func DDL(database string, options MigrateOptions) (string, error) {
	statements, err := ddl(database, options, 0)
	return strings.Join(statements, ";\n\n") + ";\n", err
}

func schemaVersion() int {
	files, _ := migrations.ReadDir("migrations")
	return len(files)
}

func onCluster(cluster string) string {
	if cluster == "" {
		return ""
	}
	return " ON CLUSTER `" + cluster + "`"
}

func ddl(database string, options MigrateOptions, from int) ([]string, error) {
	cluster := options.Cluster
	if !plainName.MatchString(database) || cluster != "" && !plainName.MatchString(cluster) {
		return nil, errors.New("a ClickHouse database or cluster must be named with letters, digits, _ and -")
	}
	database = "`" + database + "`"
	templates, err := template.New("").Funcs(template.FuncMap{
		"database":    func() string { return database },
		"cluster":     func() string { return cluster },
		"table":       func(name string) string { return database + "." + name + onCluster(cluster) },
		"books":       func() uint64 { return rand.Uint64() | 1 },
		"keepEntries": func() int64 { return int64(options.kept.Entries / time.Second) },
		"list":        func(items ...string) []string { return items },
		"replacing": func(version string) string {
			if options.replicatedDatabase {
				return "ReplicatedReplacingMergeTree(" + version + ")"
			}
			if cluster == "" {
				return "ReplacingMergeTree(" + version + ")"
			}
			return "ReplicatedReplacingMergeTree('/clickhouse/tables/{uuid}/{shard}', '{replica}', " + version + ")"
		},
		// Without it, a power cut could keep a checkpoint and lose the rows before it.
		// A new part is kept to one data file, so that it takes few syncs.
		"durable": func() string {
			return "fsync_after_insert = 1, fsync_part_directory = 1, min_rows_to_fsync_after_merge = 1, min_bytes_for_wide_part = 268435456"
		},
	}).ParseFS(migrations, "migrations/*.sql")
	if err != nil {
		return nil, err
	}
	statements := []string{"CREATE DATABASE IF NOT EXISTS " + database + onCluster(cluster)}
	files, _ := migrations.ReadDir("migrations")
	for i := from; i < len(files); i++ {
		var script strings.Builder
		if err := templates.ExecuteTemplate(&script, files[i].Name(), nil); err != nil {
			return nil, err
		}
		for statement := range strings.SplitSeq(script.String(), ";\n") {
			if statement = strings.TrimSpace(statement); statement != "" {
				if cluster != "" && from > 0 {
					statements = append(statements, syncsBefore(statement, cluster)...)
				}
				statements = append(statements, statement)
			}
		}
		statements = append(statements, fmt.Sprint("INSERT INTO ", database, recordsVersion, i+1))
	}
	return statements, nil
}

var readTable = regexp.MustCompile(`FROM (\S+\.tg_\w+)`)

// syncsBefore returns what must precede a statement that fills one table from others, so
// that the replica which runs it has all their rows.
func syncsBefore(statement, cluster string) (syncs []string) {
	if !strings.Contains(statement, "INSERT INTO") {
		return nil
	}
	for _, read := range readTable.FindAllStringSubmatch(statement, -1) {
		syncs = append(syncs, "SYSTEM SYNC REPLICA"+onCluster(cluster)+" "+read[1])
	}
	return syncs
}

type meta struct {
	version int
	books   uint64
	cluster string
}

// meta returns version 0 for a database that has not been migrated.
func (s *Store) meta(ctx context.Context) (meta, error) {
	m, err := s.readMeta(ctx)
	if err != nil || m.books == 0 || m.version >= schemaVersion() {
		return m, err
	}
	// The replica may only not have heard of the last migration.
	if err := s.syncReplica(ctx, "tg_migrations"); err != nil {
		return m, err
	}
	again, err := s.readMeta(ctx)
	m.version = max(m.version, again.version)
	return m, err
}

func (s *Store) readMeta(ctx context.Context) (m meta, err error) {
	var release string
	const unknownTable, unknownDatabase = 60, 81
	var version uint32
	err = s.conn.QueryRow(ctx, "SELECT assumeNotNull((SELECT max(version) FROM tg_migrations)), books, cluster, version() FROM tg_meta").Scan(&version, &m.books, &m.cluster, &release)
	if code(err) == unknownTable || code(err) == unknownDatabase {
		return meta{}, nil
	} else if err != nil {
		return m, fmt.Errorf("reading the schema at %s: %w", strings.Join(s.options.Addr, ", "), withoutURL(err))
	}
	m.version = int(version)
	return m, checkVersion(release)
}

func (m meta) check() error {
	switch want := schemaVersion(); {
	case m.version > want:
		return fmt.Errorf("%w: it has schema %d, and this release knows up to %d; upgrade Tallygate", ErrSchema, m.version, want)
	case m.version < want:
		return fmt.Errorf("%w: run `tallygate migrate`", ErrSchema)
	}
	return nil
}

// Books returns the random id that the database was given when it was created, or
// ErrSchema or ErrVersion. Call it, or Migrate, before any write.
func (s *Store) Books(ctx context.Context) (uint64, error) {
	m, err := s.meta(ctx)
	if err != nil {
		return 0, err
	}
	return m.books, m.check()
}
