package main

import (
	"fmt"
	"os"
	"time"

	"github.com/google/uuid"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// SQL for an event's id. The first is a UUIDv7 of the time ms, as Emit mints.
const (
	orderedID = `UUIDNumToString(toFixedString(concat(reverse(reinterpretAsFixedString(toUInt64(ms * 65536 + 28672 + number % 10 * 400))),
		reverse(reinterpretAsFixedString(bitOr(bitShiftRight(rand64(), 2), 9223372036854775808)))), 16))`
	randomID = "toString(generateUUIDv4())"
)

// history is a pipeline whose books have many events already.
type history struct {
	*pipeline
	ingestion
	load   *traffic
	before totals
}

// newHistory generates events and their rollups inside ClickHouse, as if they had
// come at 10,000 a second until a minute ago, from accounts with about the skew of traffic's.
func (r *rig) newHistory(policyText string, events int, newID func() string, idSQL string) *history {
	h := &history{pipeline: r.newPipeline(r.newLog(policyText)), load: skewed(skewedAccounts, newID)}
	first := time.Now().Add(-time.Minute).UnixMilli() - int64(events/10)
	r.exec(`INSERT INTO %s.tg_entries (id, account, kind, arrived, time, key, model, endpoint, plan, requests, input_tokens, output_tokens, cost)
		WITH %d + intDiv(number, 10) AS ms, toString(toUInt32(10 * pow(1001, rand(1) / 4294967296) - 10)) AS who,
			1 + rand(2) %% 4000 AS input, rand(3) %% 500 AS output, rand(4) %% 2 AS large, fromUnixTimestamp64Milli(toInt64(ms), 'UTC') AS at
		SELECT %s, 'account-' || who, 'event', at, at, 'key-' || who, if(large, 'large', 'small'), 'chat', 'bench', 1, input, output,
			toDecimal128((input + 2 * output) * if(large, 5, 1), 6) * toDecimal128('0.000001', 6)
		FROM numbers_mt(%d) SETTINGS max_insert_threads = 2, optimize_on_insert = 0, min_insert_block_size_rows = 2500000, min_insert_block_size_bytes = 0`,
		h.name, first, idSQL, events)
	fmt.Fprintf(os.Stderr, "(generated %d events)\n", events)
	const roll = `INSERT INTO %s.tg_rollups (grain, start, account, key, model, endpoint, updated, requests, input_tokens, output_tokens, cost)
		SELECT '%s', toDateTime(toStartOfInterval(%s, INTERVAL 1 %[2]s), 'UTC') AS bucket, account, any(key), model, 'chat', now64(9),
			sum(requests), sum(input_tokens), sum(output_tokens), sum(cost)
		FROM %[1]s.%[4]s GROUP BY bucket, account, model`
	r.exec(roll, h.name, "minute", "time", "tg_entries")
	for _, grain := range []string{"hour", "day", "month"} {
		r.exec(roll, h.name, grain, "start", "usage_minute")
	}
	must(r.sql.QueryRow(ctx, "SELECT sum(requests), sum(input_tokens), toInt64(sum(cost) * 1000000) FROM "+h.name+".usage_month").
		Scan(&h.before.events, &h.before.inputTokens, &h.before.microdollars))
	expect(h.before.events == int64(events), "the history has %d of %d events", h.before.events, events)

	// A first few events give the checkpoints what the history would have: the time of the newest id.
	r.scope(func() {
		h.load.write(h.Topic, 1000)
		h.aggregate().awaitStored(1000)
	})
	rows := get(r.sql.Query(ctx, fmt.Sprintf("SELECT id, account FROM %s.tg_entries WHERE position = 0 AND rand() %% %d = 0 ORDER BY rand()", h.name, events/5000+1)))
	for rows.Next() {
		e := schema.Event{Model: "small", Usage: schema.Usage{InputTokens: 1}}
		must(rows.Scan(&e.ID, &e.Account))
		h.load.stored = append(h.load.stored, e)
	}
	must(rows.Err())
	return h
}

func (h *history) round(events int) {
	h.scope(func() {
		h.load.write(h.Topic, events)
		h.catchUp(&h.ingestion, events)
	})
}

func (h *history) verify() {
	added := h.load.unique
	want := totals{h.before.events + added.events, h.before.inputTokens + added.inputTokens, h.before.microdollars + added.microdollars}
	h.verifyView("usage_minute", want)
	h.verifyView("usage_month", want)
	stored := h.count("SELECT count() FROM %s.tg_entries WHERE account != ''", h.name) // a receipt has no account
	expect(stored == want.events, "%d events are stored, and %d should be", stored, want.events)
}

func measureHistory(r *rig) {
	short, long := r.newHistory(budgetOnly, r.size(5_000_000), wire.NewID, orderedID), r.newHistory(budgetOnly, r.size(50_000_000), wire.NewID, orderedID)
	for range r.rounds(3) {
		short.round(r.size(1_000_000))
		long.round(r.size(1_000_000))
	}
	for _, h := range []*history{short, long} {
		h.verify()
		h.show(fmt.Sprintf("ingest, %d stored before", h.before.events))
	}
	ratio("ingest_at_10x_history", long.rate, short.rate)
}

// measureRandomIDs has ids that do not tell by themselves that they are new.
func measureRandomIDs(r *rig) {
	stored := r.size(50_000_000)
	steady := func(label string, newID func() string, idSQL string) (rate sample) {
		r.scope(func() {
			h := r.newHistory(metered, stored, newID, idSQL)
			var start ingestion
			h.load.write(h.Topic, r.size(steadyRound))
			a := h.catchUp(&start, r.size(steadyRound))
			for range r.rounds(3) {
				a.resume(h.pipeline, &h.ingestion, h.load, r.size(steadyRound))
			}
			h.verify()
			h.show(fmt.Sprintf("ingest with %s, %d stored before", label, stored))
			show("  its peak memory", "MB", a.megabytes("VmHWM"))
			show("  the round in which it started", "events/s", start.rate...)
			rate = h.rate
		})
		return rate
	}
	ratio("ingest_random_vs_ordered", steady("random ids", uuid.NewString, randomID), steady("UUIDv7", wire.NewID, orderedID))
}
