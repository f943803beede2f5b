package main

import (
	"context"
	"fmt"
	"time"

	"github.com/tallygate/tallygate/internal/role/connect"
)

type setAsideCmd struct {
	Partition int   `required:"" env:"-" help:"The partition that an aggregator's log says is held."`
	Offset    int64 `required:"" env:"-" help:"The offset that it is held at."`
	All       bool  `env:"-" help:"Also set aside each later record that is in the partition now, and cannot be counted."`

	Kafka      connect.Kafka      `embed:"" group:"Kafka"`
	ClickHouse connect.ClickHouse `embed:"" group:"ClickHouse"`
}

func (c *setAsideCmd) Run(ctx context.Context) error {
	books, err := connect.Books(&c.Kafka, &c.ClickHouse)
	if err != nil {
		return err
	}
	defer books.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// Not a deadline, which the ClickHouse driver would turn into a setting of the query.
	defer time.AfterFunc(time.Minute, cancel).Stop()
	if err := books.SetAside(ctx, c.Partition, c.Offset, c.All); err != nil {
		return err
	}
	fmt.Printf("partition %d is past offset %d; the view rejected has what was set aside\n", c.Partition, c.Offset)
	return nil
}
