// Package feed carries the fold's state from each partition's owner to every
// node, over one NATS JetStream stream.
package feed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/rs/zerolog"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/chans"
	"github.com/tallygate/tallygate/internal/util/clock"
	"github.com/tallygate/tallygate/internal/util/secreturl"
)

const (
	requestTimeout = 2 * time.Second
	retryPause     = 100 * time.Millisecond
)

// Config says where the feed is.
type Config struct {
	// URL is one NATS address, or several separated by commas.
	URL string
	// Stream is TALLYGATE by default. Its subjects start with its name in lower case.
	Stream string
	// Options carry TLS and credentials. Those on reconnecting are overruled.
	Options []nats.Option
	Logger  zerolog.Logger

	// Replicas is the fewest copies that a publisher gives the stream. Zero is three
	// where a cluster can hold them, and otherwise one.
	Replicas int
	// Forget, if set, is called by a follower, between batches, after each snapshot:
	// a state of that partition from before this position is of no more use. Without
	// it, a node that was cut off for long keeps states whose end it missed.
	Forget func(partition int, before wire.Position)
	// Clock, if set, is told the server's time: by a follower before any batch, and by a publisher in each attempt.
	Clock *clock.Clock
}

// check fills in defaults, and finds the faults that no retry would mend.
func (c *Config) check() error {
	c.Stream = cmp.Or(c.Stream, "TALLYGATE")
	if !wire.IsIdentifier(c.Stream) || strings.ContainsAny(c.Stream, ".:") {
		return fmt.Errorf("%q cannot name a NATS stream: use up to 64 letters, digits, _ and -", c.Stream)
	}
	for address := range strings.SplitSeq(c.URL, ",") {
		if address = strings.TrimSpace(address); !strings.Contains(address, "://") {
			address = "nats://" + address
		}
		// The parser's own error would repeat the password.
		if !secreturl.Valid(address) {
			return errors.New("the NATS URL is not of the form nats://[user:password@]host:port: " + secreturl.Advice)
		}
	}
	options := nats.GetDefaultOptions()
	for _, option := range c.Options {
		if option == nil {
			continue
		}
		if err := option(&options); err != nil {
			return fmt.Errorf("a NATS option: %w", err)
		}
	}
	return nil
}

// dial returns a connection that reconnects without end, and may not be up yet.
// It calls dropped whenever the connection breaks, and returns nil if ctx ends.
func (c *Config) dial(ctx context.Context, dropped func()) *nats.Conn {
	options := append([]nats.Option{nats.Name("tallygate")}, c.Options...)
	options = append(options,
		nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(retryPause), nats.ReconnectJitter(retryPause, retryPause),
		// What cannot be sent now is covered by a snapshot, and would be stale later.
		nats.ReconnectBufSize(-1),
		nats.PingInterval(requestTimeout), nats.FlusherTimeout(requestTimeout),
		nats.DisconnectErrHandler(func(*nats.Conn, error) { dropped() }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			c.Logger.Warn().Err(err).Msg("NATS reported an error")
		}),
	)
	trouble := trouble{log: c.Logger}
	for {
		conn, err := nats.Connect(c.URL, options...)
		if err == nil {
			return conn
		}
		if trouble.report(err); !chans.Sleep(ctx, time.Second) {
			return nil
		}
	}
}

// down says why a connection is not up, or returns nil.
func down(conn *nats.Conn) error {
	if conn.IsConnected() {
		return nil
	}
	if err := conn.LastError(); err != nil {
		return fmt.Errorf("not connected to NATS: %w", err)
	}
	return errors.New("not connected to NATS")
}

// trouble logs a fault once it has lasted a second, then every half minute, and logs its end.
type trouble struct {
	log           zerolog.Logger
	since, logged time.Time
}

func (t *trouble) report(err error) {
	switch {
	case err == nil:
		if !t.logged.IsZero() {
			t.log.Info().Msg("the feed is back")
		}
		t.since, t.logged = time.Time{}, time.Time{}
	case t.since.IsZero():
		t.since = time.Now()
	case time.Since(t.since) > time.Second && time.Since(t.logged) > 30*time.Second:
		t.logged = time.Now()
		t.log.Warn().Err(err).Msg("the feed is interrupted; retrying")
	}
}
