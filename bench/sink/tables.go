package main

import (
	"fmt"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"
)

// durable is the settings of Tallygate's own tables.
const durable = "SETTINGS fsync_after_insert = 1, fsync_part_directory = 1, min_rows_to_fsync_after_merge = 1, min_bytes_for_wide_part = 268435456"

const (
	names   = "account String, key String, user String, model String, endpoint String"
	amounts = "requests Int64, input_tokens Int64, output_tokens Int64"
	groups  = "start, account, key, user, model, endpoint"
)

func createTables(db clickhouse.Conn, withViews bool) {
	// By time, which is the cheapest order of any use to write and to merge.
	must(db.Exec(ctx, fmt.Sprintf("CREATE TABLE events (id String, %s, %s, time DateTime64(9, 'UTC')) ENGINE = MergeTree ORDER BY time %s", names, amounts, durable)))
	if !withViews {
		return
	}
	// Each view reads the sums of the one before, which are far fewer rows than the events.
	source, at := "events", "time"
	for _, grain := range []string{"minute", "hour", "day", "month"} {
		must(db.Exec(ctx, fmt.Sprintf("CREATE TABLE by_%s (start DateTime('UTC'), %s, %s) ENGINE = SummingMergeTree ORDER BY (%s) %s", grain, names, amounts, groups, durable)))
		must(db.Exec(ctx, fmt.Sprintf(`CREATE MATERIALIZED VIEW to_%[1]s TO by_%[1]s AS
			SELECT toDateTime(toStartOfInterval(s.%[2]s, INTERVAL 1 %[1]s), 'UTC') AS start, account, key, user, model, endpoint,
				sum(s.requests) AS requests, sum(s.input_tokens) AS input_tokens, sum(s.output_tokens) AS output_tokens
			FROM %[3]s AS s GROUP BY %[4]s`, grain, at, source, groups)))
		source, at = "by_"+grain, "start"
	}
}

// columns is a batch in the form that the driver takes fastest.
type columns struct {
	texts   [6][]string
	amounts [3][]int64
	times   []time.Time
}

func (c *columns) add(events []event) {
	for i := range events {
		e := &events[i]
		for j, text := range [...]string{e.ID, e.Account, e.Key, e.User, e.Model, e.Endpoint} {
			c.texts[j] = append(c.texts[j], text)
		}
		for j, amount := range [...]int64{e.Usage.Requests, e.Usage.InputTokens, e.Usage.OutputTokens} {
			c.amounts[j] = append(c.amounts[j], amount)
		}
		c.times = append(c.times, e.Time)
	}
}

// insert stores the batch and empties it.
func (c *columns) insert(db clickhouse.Conn) {
	batch, err := db.PrepareBatch(ctx, "INSERT INTO events")
	must(err)
	for i, column := range c.texts {
		must(batch.Column(i).Append(column))
		c.texts[i] = column[:0]
	}
	for i, column := range c.amounts {
		must(batch.Column(len(c.texts) + i).Append(column))
		c.amounts[i] = column[:0]
	}
	must(batch.Column(len(c.texts) + len(c.amounts)).Append(c.times))
	c.times = c.times[:0]
	must(batch.Send())
}
