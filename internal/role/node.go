package role

import (
	"cmp"
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/books"
	"github.com/tallygate/tallygate/internal/role/connect"
	"github.com/tallygate/tallygate/internal/web/api"
	"github.com/tallygate/tallygate/internal/web/dashboard"
	"github.com/tallygate/tallygate/internal/web/keyfile"
	"github.com/tallygate/tallygate/producer"
)

// Enforcing is the flags of any role that has an enforcer.
type Enforcing struct {
	Data  string        `default:".data" placeholder:"DIR" help:"Folder for this process's data, which no other may share (default: ${default})."`
	Kafka connect.Kafka `embed:"" group:"Kafka"`
	NATS  connect.NATS  `embed:"" group:"NATS"`

	NodeName     string        `placeholder:"NAME" group:"Enforcing" help:"What the dashboard calls this node (default: the host's name and the port)."`
	SpoolBytes   int64         `default:"1073741824" group:"Enforcing" help:"Most bytes to keep on disk while Kafka is down."`
	MaxAge       time.Duration `group:"Enforcing" help:"Age at which the cache is no longer relied on (default: never)."`
	FailOpen     bool          `group:"Enforcing" help:"Allow checks, rather than refuse them, while the cache is too old or not loaded."`
	LeaseWait    time.Duration `default:"2s" group:"Enforcing" help:"Longest that a check waits for a strict limit's lease."`
	MaxAddresses int           `default:"250000" group:"Enforcing" help:"Most addresses, and origins, to count apart."`
}

// enforce runs use with an enforcer, and then drains that.
func (f *Enforcing) enforce(listener net.Listener, keys *keyfile.File, log zerolog.Logger, use func(*enforcer.Enforcer) error) error {
	kafka, err := f.Kafka.Config()
	if err != nil {
		return err
	}
	nats, err := f.NATS.Follower(log)
	if err != nil {
		return err
	}
	// The port tells apart several nodes on one machine.
	host, _ := os.Hostname()
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	e, err := enforcer.New(enforcer.Config{
		Name: cmp.Or(f.NodeName, host+":"+port),
		Producer: producer.Config{
			Brokers: kafka.Brokers, Topic: kafka.Name, TLS: kafka.TLS, SASL: kafka.SASL,
			SpoolDir: filepath.Join(f.Data, "spool"), SpoolBytes: f.SpoolBytes, Logger: log,
		},
		NATS: nats.URL, NATSOptions: nats.Options, Stream: nats.Stream,
		MaxAge: f.MaxAge, FailOpen: f.FailOpen, LeaseWait: f.LeaseWait, MaxAddresses: f.MaxAddresses, Trouble: keys.Trouble,
	})
	if err != nil {
		return err
	}
	err = use(e)
	ctx, cancel := context.WithTimeout(context.Background(), drainTime)
	defer cancel()
	closing := e.Close(ctx)
	if errors.Is(closing, producer.ErrSpooled) {
		log.Warn().Err(closing).Msg("start again with the same --data to send them")
		return err
	}
	return errors.Join(err, closing)
}

// openKeys returns nil if there is no keys file.
func openKeys(ctx context.Context, path string, log zerolog.Logger) (*keyfile.File, error) {
	if path == "" {
		return nil, nil
	}
	return keyfile.Open(ctx, path, log)
}

// Node checks and emits over HTTP.
type Node struct {
	Listener
	Enforcing
	api.Tokens
	Keys string `placeholder:"FILE" help:"Table of API keys and their accounts, beside those that Tallygate issues."`
}

// Run implements the role.
func (n *Node) Run(ctx context.Context, log zerolog.Logger) error { return n.run(ctx, nil, log) }

func (n *Node) run(ctx context.Context, books *books.Books, log zerolog.Logger) error {
	if err := n.Check(); err != nil {
		return err
	}
	listener, err := n.listen()
	if err != nil {
		return err
	}
	defer listener.Close()
	go paceCollector(ctx, nodeGarbage)
	return n.serveAPI(ctx, listener, service{books: books, metrics: newRegistry(), log: log})
}

// API is a node that also reads the books and takes policies.
type API struct {
	Node
	ClickHouse connect.ClickHouse `embed:"" group:"ClickHouse"`
}

// Run implements the role.
func (a *API) Run(ctx context.Context, log zerolog.Logger) error {
	books, err := connect.Books(&a.Kafka, &a.ClickHouse)
	if err != nil {
		return err
	}
	defer books.Close()
	return a.run(ctx, books, log)
}

// service is what a role adds to a node's HTTP server.
type service struct {
	books   *books.Books
	metrics *prometheus.Registry
	log     zerolog.Logger
	// ready, if set, is run once the cache has loaded.
	ready func(context.Context)
}

func (n *Node) serveAPI(ctx context.Context, listener net.Listener, s service) error {
	keys, err := openKeys(ctx, n.Keys, s.log)
	if err != nil {
		return err
	}
	return n.enforce(listener, keys, s.log, func(e *enforcer.Enforcer) error {
		server := api.New(api.Config{Tokens: n.Tokens, Enforcer: e, Keys: keys, Books: s.books, Metrics: s.metrics, Log: s.log, Stopping: ctx.Done()})
		if s.books != nil {
			dashboard.Mount(server)
		}
		go func() {
			if e.WaitReady(ctx) != nil {
				return
			}
			s.log.Info().Str("url", n.url(listener)).Msg("ready")
			if s.ready != nil {
				s.ready(ctx)
			}
		}()
		return n.serve(ctx, listener, server, drainTime, s.log)
	})
}
