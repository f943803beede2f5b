// Package store keeps the books in ClickHouse. docs/reference/sql.md describes its views.
package store

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"

	"github.com/tallygate/tallygate/internal/util/secreturl"
)

// Config says where the books are.
type Config struct {
	// DSN starts with http://, https:// or clickhouse://. Its path names the
	// database, which is "tallygate" by default.
	DSN string
	// TLS, if set, takes the place of what the DSN says about it.
	TLS *tls.Config
}

// Store is safe for concurrent use.
type Store struct {
	options clickhouse.Options
	conn    driver.Conn
	// kept is a replication.
	kept atomic.Int32
	// newest is the latest that Checkpoints has seen.
	newest newestSeen
	proven proven
}

// plainName is what may name a database or a cluster, which DDL cannot take as parameters.
var plainName = regexp.MustCompile(`^[A-Za-z0-9_-]+$`)

// Open returns a store that connects when it is first used.
func Open(cfg Config) (*Store, error) {
	dsn := cfg.DSN
	if rest, plain := strings.CutPrefix(dsn, "http://"); plain && cfg.TLS != nil {
		dsn = "https://" + rest
	}
	if strings.HasPrefix(dsn, "https://") && !strings.Contains(dsn, "secure=") {
		// The driver wants to be told twice.
		if strings.Contains(dsn, "?") {
			dsn += "&secure=true"
		} else {
			dsn += "?secure=true"
		}
	}
	options, err := clickhouse.ParseDSN(dsn)
	if err != nil || secreturl.Spills(dsn) {
		// The driver's error can quote a part of the password.
		return nil, errors.New("the ClickHouse DSN has a bad parameter, or is not of the form http://user:password@host:port/database: " + secreturl.Advice)
	}
	options.Auth.Database = cmp.Or(options.Auth.Database, "tallygate")
	if !plainName.MatchString(options.Auth.Database) {
		return nil, errors.New("the ClickHouse database must be named with letters, digits, _ and -")
	}
	options.TLS = cmp.Or(cfg.TLS, options.TLS)
	options.DialTimeout = cmp.Or(options.DialTimeout, 10*time.Second)
	options.MaxIdleConns = cmp.Or(options.MaxIdleConns, 16)
	options.MaxOpenConns = cmp.Or(options.MaxOpenConns, 2*options.MaxIdleConns)
	options.TransportFunc = func(t *http.Transport) (http.RoundTripper, error) { return formTransport{t}, nil }
	s := &Store{options: *options}
	if s.conn, err = clickhouse.Open(options); err != nil {
		return nil, fmt.Errorf("opening ClickHouse: %w", err)
	}
	return s, nil
}

// Close drops the connections.
func (s *Store) Close() error { return s.conn.Close() }

// Conn is the pool, in the store's database, for reports.
func (s *Store) Conn() driver.Conn { return s.conn }

// Database is the name of the store's database.
func (s *Store) Database() string { return s.options.Auth.Database }

// each runs a query, and calls row after it has scanned each result into dest.
func (s *Store) each(ctx context.Context, query string, args []any, dest []any, row func() error) error {
	kept, err := s.replication(ctx)
	if err != nil {
		return err
	}
	if kept == byCloud {
		// There, this has the replica fetch the list of parts first.
		ctx = clickhouse.Context(ctx, clickhouse.WithSettings(clickhouse.Settings{"select_sequential_consistency": 1}))
	}
	receipts, proving := receiptsIn(ctx)
	var rows driver.Rows
	// A proof fails before there is any row, so none is given twice.
	err = s.untilFresh(ctx, func() (err error) {
		asked := query
		if proving {
			left, server := s.proven.left(receipts)
			asked = withProof(query, dest, left, kept, server)
		}
		rows, err = s.conn.Query(ctx, asked, args...)
		if code(err) == thrown && strings.Contains(err.Error(), ": "+otherServerText) {
			s.proven.giveUp()
		}
		return asStale(withoutURL(err))
	})
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := rows.Scan(dest...); err != nil {
			return err
		}
		if err := row(); err != nil {
			return err
		}
	}
	// A result that was cut short must never pass for a whole one.
	err = cmp.Or(asStale(rows.Err()), ctx.Err())
	if err == nil {
		s.proven.shown(receipts, query)
	}
	return err
}

// withoutURL drops the request's URL, which has a whole statement in it, from an error.
func withoutURL(err error) error {
	if failed, ok := errors.AsType[*url.Error](err); ok {
		return fmt.Errorf("reaching ClickHouse: %w", failed.Err)
	}
	return err
}
