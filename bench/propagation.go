package main

import (
	"context"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/segmentio/kafka-go"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/transport/topic"
	"github.com/tallygate/tallygate/schema"
)

const (
	steadyLoad = 10_000
	// probeRate is for each side. Probes leave on time, however long the last one takes.
	probeRate = 100
)

// race times probes from their start to the last of their arrivals.
type race struct {
	arrivals int
	send     func(name string)

	mu     sync.Mutex
	probes map[string]*probe
	millis sample
	open   atomic.Int64

	p50, p99 sample
}

type probe struct {
	began   time.Time
	arrived int
}

func (r *race) start(name string) {
	r.open.Add(1)
	r.mu.Lock()
	r.probes[name] = &probe{began: time.Now()}
	r.mu.Unlock()
	r.send(name)
}

func (r *race) arrive(name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	p := r.probes[name]
	expect(p != nil, "%s arrived, and is no probe", name)
	if p.arrived++; p.arrived == r.arrivals {
		r.millis.add(float64(time.Since(p.began)) / 1e6)
		r.open.Add(-1)
	}
}

func (r *race) endRound() {
	await("the last probes", time.Millisecond, func() bool { return r.open.Load() == 0 })
	r.mu.Lock()
	defer r.mu.Unlock()
	r.p50.add(r.millis.median())
	r.p99.add(r.millis.quantile(0.99))
	r.millis = nil
}

// overspend is an event that costs more than the budget.
var overspend = schema.Event{Model: "large", Usage: schema.Usage{InputTokens: 30_000_000_000}}

// denials has each probe spend an account's budget, and arrive when a node refuses that account.
func denials(r *rig, nodes []*enforcer.Enforcer) *race {
	var turn atomic.Int64
	ours := &race{arrivals: len(nodes), probes: map[string]*probe{}, send: func(account string) {
		event := overspend
		event.Account = account
		must(nodes[int(turn.Add(1))%len(nodes)].Emit(event))
	}}
	watching, stop := context.WithCancel(ctx)
	r.later(stop)
	for _, e := range nodes {
		suspended := e.Watch(watching)
		go func() {
			for account := range suspended {
				expect(get(e.Check(ctx, schema.Check{Account: account.Account})).Reason == "budget", "a node allows the suspended %s", account.Account)
				ours.arrive(account.Account)
			}
		}()
	}
	return ours
}

// floor has each probe written to Kafka, fetched, put in a NATS bucket, and seen by one watcher.
func floor(r *rig) *race {
	log := r.newTopic(1)
	least := &race{arrivals: 1, probes: map[string]*probe{}, send: func(name string) {
		must(log.Write(ctx, 0, []topic.Message{{Key: []byte(name), Value: []byte(name)}}))
	}}
	// As in the pipeline, the side that puts and the side that watches have a connection each.
	bucket := func() (*nats.Conn, jetstream.KeyValue) {
		conn := get(nats.Connect(r.nats))
		r.later(conn.Close)
		return conn, get(get(jetstream.New(conn)).CreateOrUpdateKeyValue(ctx, jetstream.KeyValueConfig{Bucket: "floor"}))
	}
	_, watched := bucket()
	watcher := get(watched.WatchAll(ctx, jetstream.UpdatesOnly()))
	go func() {
		for entry := range watcher.Updates() {
			least.arrive(entry.Key())
		}
	}()
	_, written := bucket()
	fetching, stop := context.WithCancel(ctx)
	r.later(stop)
	go func() {
		for next := int64(0); ; {
			res, err := log.Client().Fetch(fetching, &kafka.FetchRequest{Topic: log.Name(), Offset: next, MinBytes: 1, MaxBytes: 1 << 20, MaxWait: 500 * time.Millisecond})
			if fetching.Err() != nil {
				return
			}
			must(err)
			must(res.Error)
			for record, err := res.Records.ReadRecord(); err == nil; record, err = res.Records.ReadRecord() {
				next = record.Offset + 1
				name := get(io.ReadAll(record.Value))
				go func() { get(written.Put(ctx, string(name), name)) }()
			}
		}
	}()
	return least
}

func measurePropagation(r *rig) {
	var budget, limits sample
	r.scope(func() {
		ours, least := propagate(r, "a budget", budgetOnly)
		ratio("propagation_vs_floor", least.p99, ours.p99)
		budget = ours.p50
	})
	r.scope(func() {
		ours, _ := propagate(r, "sliding limits too", metered)
		limits = ours.p50
	})
	ratio("propagation_limits_vs_budget", budget, limits)
}

func propagate(r *rig, label, policyText string) (ours, least *race) {
	p := r.running(policyText)
	nodes := p.enforcers(3)
	ours, least = denials(r, nodes), floor(r)

	// An account that reaches its budget has been spending, so the aggregator has it in memory.
	length, rounds := r.span(6*time.Second), r.rounds(5)
	load := skewed(skewedAccounts, wire.NewID)
	load.beginWithAll(skewedAccounts)
	for i := range 2 * (1 + rounds) * int(length*probeRate/time.Second) {
		must(nodes[0].Emit(schema.Event{Account: fmt.Sprint("probe-", i+1)}))
	}
	var stop atomic.Bool
	var loading sync.WaitGroup
	loading.Go(func() {
		pace(steadyLoad, func(i int) bool {
			event := load.next()
			load.unique.add(&event)
			must(nodes[i%len(nodes)].Emit(event))
			return !stop.Load()
		})
	})
	probes := 0
	round := func() {
		pace(2*probeRate, func(i int) bool {
			probes++
			go [...]*race{ours, least}[i%2].start(fmt.Sprint("probe-", probes))
			return i+1 < 2*int(length*probeRate/time.Second)
		})
		time.Sleep(50 * time.Millisecond) // the last probe has started
		ours.endRound()
		least.endRound()
	}
	// Kafka's JIT and the first touch of each account are not what is measured.
	round()
	ours.p50, ours.p99, least.p50, least.p99 = nil, nil, nil, nil
	feedRate := p.feedRate(func() {
		for range rounds {
			round()
		}
		round() // on accounts that have had no event
	})
	stop.Store(true)
	loading.Wait()
	p.drain(nodes...)
	p.expectTotal("input_tokens", load.unique.inputTokens+int64(probes/2)*overspend.Usage.InputTokens)

	cold50, cold99 := ours.p50[rounds], ours.p99[rounds]
	ours.p50, ours.p99, least.p50, least.p99 = ours.p50[:rounds], ours.p99[:rounds], least.p50[:rounds], least.p99[:rounds]
	show("Emit to denial on three nodes, with "+label+": p50", "ms", ours.p50...)
	show("  p99", "ms", ours.p99...)
	show("Kafka write and fetch, then KV put and watch, meanwhile: p50", "ms", least.p50...)
	show("  p99", "ms", least.p99...)
	show("Emit to denial, for accounts that must be looked up: p50", "ms", cold50)
	show("  p99", "ms", cold99)
	show("NATS traffic to each node, at 10,000 events/s", "MB/s", feedRate/1e6)
	return ours, least
}

// feedRate returns the bytes a second that the aggregator pushes during some work, snapshots included.
func (p *pipeline) feedRate(work func()) float64 {
	conn := get(nats.Connect(p.nats))
	defer conn.Close()
	get(conn.Subscribe(strings.ToLower(p.stream())+".>", func(*nats.Msg) {}))
	began := time.Now()
	work()
	return float64(conn.Stats().InBytes) / time.Since(began).Seconds()
}
