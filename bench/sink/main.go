// Command sink is the two baselines for ingest. It copies the events that a topic
// holds into ClickHouse, and exits. With --redis it also drops duplicates, and has
// views sum the rest by minute, hour, day and month. It prices and limits nothing.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"io"
	"log"
	"runtime/debug"
	"sync"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/redis/go-redis/v9"
	"github.com/segmentio/kafka-go"
)

// The aggregator's sizes: the bytes in a fetch, and about the rows in a flush of a full backlog.
const (
	fetchBytes = 1 << 20
	batchRows  = 120_000
)

var ctx = context.Background()

type event struct {
	ID, Account, Key, User, Model, Endpoint string

	Time  time.Time
	Usage struct {
		Requests     int64
		InputTokens  int64 `json:"input_tokens"`
		OutputTokens int64 `json:"output_tokens"`
	}
}

func main() {
	broker, topic := flag.String("kafka", "", "a broker"), flag.String("topic", "", "the topic")
	dsn, redisAddr := flag.String("clickhouse", "", "the database's DSN"), flag.String("redis", "", "Redis's address")
	create := flag.Bool("create", false, "create the tables, and do nothing else")
	flag.Parse()
	debug.SetGCPercent(400) // trades memory, which is not compared, for speed
	options, err := clickhouse.ParseDSN(*dsn)
	must(err)
	options.Settings = clickhouse.Settings{"async_insert": 0, "materialize_statistics_on_insert": 0}
	db, err := clickhouse.Open(options)
	must(err)
	if *create {
		createTables(db, *redisAddr != "")
		return
	}
	var seen *redis.Client
	if *redisAddr != "" {
		seen = redis.NewClient(&redis.Options{Addr: *redisAddr, ReadTimeout: time.Minute})
	}
	conn, err := kafka.Dial("tcp", *broker)
	must(err)
	partitions, err := conn.ReadPartitions(*topic)
	must(err)

	// There is room for a whole batch, so that reading goes on during an insert.
	fetches := make(chan []event, 32)
	var reading sync.WaitGroup
	for _, p := range partitions {
		reading.Go(func() { read(*broker, p, seen, fetches) })
	}
	go func() {
		reading.Wait()
		close(fetches)
	}()
	var batch columns
	for events := range fetches {
		if batch.add(events); len(batch.times) >= batchRows {
			batch.insert(db)
		}
	}
	batch.insert(db)
}

func read(broker string, p kafka.Partition, seen *redis.Client, fetches chan<- []event) {
	conn, err := kafka.DialLeader(ctx, "tcp", broker, p.Topic, p.ID)
	must(err)
	end, err := conn.ReadLastOffset()
	must(err)
	for next, size := int64(0), 0; next < end; {
		events := make([]event, 0, size+size/8)
		batch := conn.ReadBatch(1, fetchBytes)
		for {
			m, err := batch.ReadMessage()
			if errors.Is(err, io.EOF) {
				break
			}
			must(err)
			var record struct{ Event event }
			must(json.Unmarshal(m.Value, &record))
			if next = m.Offset + 1; record.Event.ID != "" {
				events = append(events, record.Event)
			}
		}
		must(batch.Close())
		if size = len(events); seen != nil {
			events = dropSeen(seen, events)
		}
		fetches <- events
	}
}

// dropSeen asks about all the events in one round trip.
func dropSeen(seen *redis.Client, events []event) []event {
	pipe := seen.Pipeline()
	answers := make([]*redis.BoolCmd, len(events))
	for i := range events {
		answers[i] = pipe.SetNX(ctx, events[i].Account+":"+events[i].ID, "1", 35*24*time.Hour)
	}
	_, err := pipe.Exec(ctx)
	must(err)
	fresh := events[:0]
	for i, answer := range answers {
		if answer.Val() {
			fresh = append(fresh, events[i])
		}
	}
	return fresh
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
