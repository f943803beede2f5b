package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/transport/topic"
)

// ingestion has the rounds of one sink.
type ingestion struct{ rate, ownCPU, clickHouseCPU sample }

// time runs a sink, which returns its own CPU time once all the events are stored.
func (in *ingestion) time(r *rig, events int, sink func() time.Duration) {
	r.rest()
	began, before := time.Now(), r.clickHouse.cpu()
	cpu := sink()
	in.rate.add(float64(events) / time.Since(began).Seconds())
	in.ownCPU.add(float64(cpu.Microseconds()) / float64(events))
	in.clickHouseCPU.add(float64((r.clickHouse.cpu() - before).Microseconds()) / float64(events))
	last := len(in.rate) - 1
	fmt.Fprintf(os.Stderr, "(a round of %s events/s, %.1f + %.1f µs)\n", number(in.rate[last]), in.ownCPU[last], in.clickHouseCPU[last])
}

func (in *ingestion) show(label string) {
	show(label, "events/s", in.rate...)
	show("  its own CPU time", "µs an event", in.ownCPU...)
	show("  ClickHouse's CPU time", "µs an event", in.clickHouseCPU...)
}

// catchUp times an aggregator, from the start of its process until it has stored a backlog.
func (p *pipeline) catchUp(in *ingestion, events int) (a role) {
	in.time(p.rig, events, func() time.Duration {
		a = p.aggregate()
		a.awaitStored(events)
		return a.cpu()
	})
	return a
}

func (a role) awaitStored(records int) {
	await("the aggregator", 40*time.Millisecond, func() bool {
		metrics := a.metrics()
		return metrics["records_total"] >= float64(records) && metrics["lag_records"] == 0
	})
}

// verify checks the stored events, and the rollups of each grain.
func (p *pipeline) verify(want totals) {
	for _, view := range []string{"events", "usage_minute", "usage_hour", "usage_day", "usage_month"} {
		p.verifyView(view, want)
	}
}

func (p *pipeline) verifyView(view string, want totals) {
	var got totals
	must(p.sql.QueryRow(ctx, "SELECT sum(requests), sum(input_tokens), toInt64(sum(cost) * 1000000) FROM "+p.name+"."+view).
		Scan(&got.events, &got.inputTokens, &got.microdollars))
	expect(got == want, "%s has %+v, and should have %+v", view, got, want)
}

// baseline runs the program sink into a new database, and checks what its tables hold.
func (r *rig) baseline(in *ingestion, log *topic.Topic, events int, want totals, tables []string, flags ...string) {
	database := r.unique("baseline")
	r.exec("CREATE DATABASE %s", database)
	defer r.exec("DROP DATABASE %s SYNC", database)
	run := func(more ...string) time.Duration {
		args := append([]string{"--kafka", r.kafka, "--topic", log.Name(), "--clickhouse", r.dsn(database)}, flags...)
		sink := exec.Command(r.program("sink"), append(args, more...)...)
		output, err := sink.CombinedOutput()
		expect(err == nil, "the baseline failed: %v\n%s", err, output)
		return sink.ProcessState.UserTime() + sink.ProcessState.SystemTime()
	}
	run("--create")
	in.time(r, events, func() time.Duration { return run() })
	for _, table := range tables {
		var got totals
		must(r.sql.QueryRow(ctx, "SELECT sum(requests), sum(input_tokens) FROM "+database+"."+table).Scan(&got.events, &got.inputTokens))
		expect(got.events == want.events && got.inputTokens == want.inputTokens, "the baseline's %s has %+v, and should have %+v", table, got, want)
	}
}

func measureIngest(r *rig) {
	events, log, load, redis := r.size(1_000_000), r.newLog(budgetOnly), skewed(skewedAccounts, wire.NewID), r.redis()
	load.write(log, events)
	var ours, copied, deduped ingestion
	var entryBytes, rollupBytes, memory sample
	for range r.rounds(3) {
		r.scope(func() {
			p := r.newPipeline(log)
			memory.add(p.catchUp(&ours, events).megabytes("VmHWM"))
			p.verify(load.unique)
			r.rest()
			const size = "SELECT sum(bytes_on_disk) FROM system.parts WHERE active AND database = '%s' AND table %s 'tg_entries'"
			entryBytes.add(float64(r.count(size, p.name, "=")) / float64(load.unique.events))
			rollupBytes.add(float64(r.count(size, p.name, "!=")) / float64(load.unique.events))
		})
		r.baseline(&copied, log, events, load.sent, []string{"events"})
		r.baseline(&deduped, log, events, load.unique, []string{"events", "by_minute", "by_hour", "by_day", "by_month"}, "--redis", redis.Options().Addr)
		must(redis.FlushAll(ctx).Err())
	}
	ours.show(fmt.Sprintf("ingest of %d events: Tallygate", events))
	show("  its peak memory", "MB", memory...)
	copied.show("a plain copy")
	deduped.show("a copy with Redis dedupe and summing views")
	ratio("ingest_vs_copy", ours.rate, copied.rate)
	ratio("ingest_vs_redis_sink", ours.rate, deduped.rate)
	show("stored in ClickHouse: events", "bytes an event", entryBytes...)
	show("stored in ClickHouse: rollups and subjects", "bytes an event", rollupBytes...)
	show("stored in Kafka", "bytes an event", float64(r.logBytes(log))/float64(events))
}

func (r *rig) logBytes(log *topic.Topic) (total int64) {
	for _, segment := range get(filepath.Glob(filepath.Join(r.dir, "kafka", "log", log.Name()+"-*", "*.log"))) {
		total += get(os.Stat(segment)).Size()
	}
	return total
}
