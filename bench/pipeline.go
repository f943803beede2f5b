package main

import (
	"context"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/rs/zerolog"
	"github.com/segmentio/kafka-go"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/integration/servers/child"
	"github.com/tallygate/tallygate/internal/books"
	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/transport/topic"
	"github.com/tallygate/tallygate/producer"
)

// partitions is what `tallygate up` has.
const partitions = 4

const prices = `
version: 1
default_plan: bench
prices:
  - {model: small, per: 1000000, rates: {input_tokens: "1", output_tokens: "2"}}
  - {model: large, per: 1000000, rates: {input_tokens: "5", output_tokens: "10"}}
plans:
  bench:
    limits:`

// most is the maximum of each limit in threeLimits, which no measurement reaches.
const most = 1_000_000_000

const budgetOnly = prices + `
      - {name: budget, scope: account, meter: cost, kind: calendar, window: month, max: "100000"}`

const threeLimits = budgetOnly + `
      - {name: minute, scope: key, kind: sliding, window: 1m, max: 1000000000}
      - {name: burst, scope: key, kind: bucket, window: 1m, max: 1000000000}
      - {name: day, scope: key, kind: calendar, window: day, max: 1000000000}`

// metered is a platform's usual policy. At 10,000 events a second, the busiest key uses about a seventh of each limit.
const metered = budgetOnly + `
      - {name: requests, scope: key, kind: sliding, window: 1m, max: 100000}
      - {name: tokens, scope: key, meter: [input_tokens, output_tokens], kind: sliding, window: 1m, max: 200000000}`

// newTopic creates a topic that lasts for the current scope.
func (r *rig) newTopic(partitions int) *topic.Topic {
	t := topic.Open(topic.Config{Brokers: []string{r.kafka}, Name: r.unique("topic")})
	bounded, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	must(t.Create(bounded, partitions, 1, 0))
	r.later(func() {
		get(t.Client().DeleteTopics(ctx, &kafka.DeleteTopicsRequest{Topics: []string{t.Name()}}))
		t.Close()
	})
	return t
}

// newLog creates a topic whose first records are a policy.
func (r *rig) newLog(policyText string) *topic.Topic {
	p, _, err := policy.Parse([]byte(policyText))
	must(err)
	t := r.newTopic(partitions)
	must(t.Send(ctx, &wire.Record{Kind: wire.KindPolicy, Policy: get(p.Record(time.Now().UnixNano()))}))
	return t
}

// pipeline is a topic, with a database and a NATS stream of the same name.
type pipeline struct {
	*rig
	books.Books
	name string
}

func (r *rig) newPipeline(log *topic.Topic) *pipeline {
	p := &pipeline{rig: r, name: r.unique("books")}
	p.Topic, p.Store = log, get(store.Open(store.Config{DSN: r.dsn(p.name)}))
	must(p.Store.Migrate(ctx, store.MigrateOptions{}))
	r.later(func() {
		must(p.Store.Close())
		r.exec("DROP DATABASE %s SYNC", p.name)
		conn := get(nats.Connect(r.nats))
		defer conn.Close()
		must(get(jetstream.New(conn)).DeleteStream(ctx, p.stream()))
	})
	return p
}

// running returns a new pipeline whose aggregator is ready.
func (r *rig) running(policyText string) *pipeline {
	p := r.newPipeline(r.newLog(policyText))
	p.aggregate()
	must(p.Settle(ctx))
	return p
}

func (p *pipeline) stream() string { return strings.ToUpper(p.name) }

// role is a process of the tallygate program.
type role struct {
	*process
	url string
}

// role starts a command with its default settings, and waits until it is ready.
func (r *rig) role(command string, flags ...string) role {
	addr := freeAddr()
	args := append([]string{r.program("tallygate"), command, "--listen", addr}, flags...)
	return role{r.start(answers("http://"+addr+"/readyz"), args...), "http://" + addr}
}

func (p *pipeline) flags(more ...string) []string {
	return append(more, "--kafka", p.kafka, "--topic", p.Topic.Name(), "--nats", p.nats, "--stream", p.stream())
}

func (p *pipeline) aggregate() role {
	return p.role("aggregate", p.flags("--clickhouse", p.dsn(p.name), "--group", p.name)...)
}

func (p *pipeline) node() role {
	return p.role("node", p.flags("--data", filepath.Join(p.dir, p.unique("node")))...)
}

var aggregatorMetric = regexp.MustCompile(`(?m)^tallygate_aggregator_(\w+) (\S+)$`)

// metrics returns an aggregator's, without their prefix.
func (a role) metrics() map[string]float64 {
	values := map[string]float64{}
	for _, match := range aggregatorMetric.FindAllStringSubmatch(string(get(child.Get(ctx, http.DefaultClient, a.url+"/metrics"))), -1) {
		values[match[1]] = get(strconv.ParseFloat(match[2], 64))
	}
	return values
}

// enforcers starts nodes in this process, and waits until they are ready.
func (p *pipeline) enforcers(count int) (nodes []*enforcer.Enforcer) {
	for range count {
		e := get(enforcer.New(enforcer.Config{NATS: p.nats, Stream: p.stream(), Producer: producer.Config{
			Brokers: []string{p.kafka}, Topic: p.Topic.Name(), SpoolDir: filepath.Join(p.dir, p.unique("spool")),
			Logger: zerolog.New(os.Stderr).Level(zerolog.ErrorLevel),
		}}))
		p.later(func() { must(e.Close(ctx)) })
		nodes = append(nodes, e)
	}
	for _, e := range nodes {
		must(e.WaitReady(ctx))
	}
	return nodes
}

// drain waits until ClickHouse and the nodes have all that the nodes did.
func (p *pipeline) drain(nodes ...*enforcer.Enforcer) {
	bounded, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	for _, e := range nodes {
		must(e.Flush(bounded))
	}
	must(p.Settle(bounded))
	for _, e := range nodes {
		must(e.Refresh(bounded))
	}
}

// expectTotal checks the sum of an expression over the monthly rollups.
func (p *pipeline) expectTotal(expression string, want int64) {
	got := p.count("SELECT sum(%s) FROM %s.usage_month", expression, p.name)
	expect(got == want, "the books have a total of %d for %s, and should have %d", got, expression, want)
}
