package role

import (
	"context"

	"github.com/rs/zerolog"

	"github.com/tallygate/tallygate/internal/api"
	"github.com/tallygate/tallygate/internal/connect"
)

// API is a node that also reads the books and takes policies.
type API struct {
	Node
	ClickHouse connect.ClickHouse `embed:"" group:"ClickHouse"`
}

// Run implements the role.
func (a *API) Run(ctx context.Context, log zerolog.Logger) error {
	if err := a.Check(); err != nil {
		return err
	}
	listener, err := a.listen()
	if err != nil {
		return err
	}
	defer listener.Close()
	return WithBooks(&a.Kafka, &a.ClickHouse, func(books *api.Books) error {
		return a.serveAPI(ctx, listener, service{books: books, metrics: newRegistry(), log: log})
	})
}

// WithBooks runs use with clients of the topic and the store.
func WithBooks(kafka *connect.Kafka, clickhouse *connect.ClickHouse, use func(*api.Books) error) error {
	log, err := kafka.Open()
	if err != nil {
		return err
	}
	defer log.Close()
	books, err := clickhouse.Open()
	if err != nil {
		return err
	}
	defer books.Close()
	return use(&api.Books{Store: books, Topic: log})
}
