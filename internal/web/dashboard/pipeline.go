package dashboard

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/transport/topic"
)

const (
	// A healthy cache can be two seconds old, and a node reports every fifteen.
	staleAfter  = 10 * time.Second
	silentAfter = 50 * time.Second
	probeLimit  = 5 * time.Second
)

// pipeline is how current the books and the nodes are.
type pipeline struct {
	KafkaDown, BooksDown bool
	// Waiting counts the records that are in Kafka and not yet in ClickHouse, and
	// Delay is how long the oldest is known to have waited.
	Waiting int64
	Delay   time.Duration
	Nodes   panel[[]node]
}

// Late reports whether the books are further behind than a flush or two.
func (p pipeline) Late() bool { return p.Delay > staleAfter }

func (d *dashboard) pipeline() pipeline {
	return d.health.get(d, struct{}{}, func(ctx context.Context) (pipeline, error) {
		ctx, cancel := context.WithTimeout(ctx, probeLimit)
		defer cancel()
		var ranges panel[[]topic.Range]
		var stored panel[[]ledger.Checkpoint]
		var p pipeline
		together(
			func() { ranges = load(ctx, d, d.api.Books.Topic.Offsets) },
			func() { stored = load(ctx, d, d.api.Books.Store.Checkpoints) },
			func() { p.Nodes = load(ctx, d, d.readNodes) },
		)
		if p.KafkaDown, p.BooksDown = ranges.Failed, stored.Failed; !p.KafkaDown && !p.BooksDown {
			p.Waiting, p.Delay = d.lag.measure(ranges.Data, stored.Data, time.Now())
		}
		return p, nil
	}).Data
}

// lagMeter times the lag by how long ago it saw ends that are still not stored. The
// age of a checkpoint would not do: after a quiet hour, one new record would read as
// an hour's lag. The health memo keeps calls apart.
type lagMeter struct {
	ends []topic.Range
	seen time.Time
}

func (m *lagMeter) measure(ends []topic.Range, stored []ledger.Checkpoint, now time.Time) (int64, time.Duration) {
	if waiting(m.ends, stored) == 0 || waiting(ends, stored) == 0 {
		m.ends, m.seen = ends, now
	}
	return waiting(ends, stored), now.Sub(m.seen)
}

func waiting(ends []topic.Range, stored []ledger.Checkpoint) (records int64) {
	for partition, held := range ends {
		next := held.First
		if partition < len(stored) {
			next = max(next, stored[partition].Position.Offset()+1)
		}
		records += max(held.End-next, 0)
	}
	return records
}

func (d *dashboard) warnings(p pipeline) (all []string) {
	if p.BooksDown {
		all = append(all, "ClickHouse is not answering. Usage waits in Kafka, and history is missing from this page until it is back.")
	}
	if p.KafkaDown {
		all = append(all, "Kafka is not answering. Nodes keep usage in their spools, and actions wait until it is back.")
	}
	if p.Late() {
		all = append(all, fmt.Sprintf("The books are at least %s behind the log. Check the aggregators.", lasting(p.Delay)))
	}
	// A broken file is usually broken on every node, so one of them speaks for all.
	troubled := slices.IndexFunc(p.Nodes.Data, func(n node) bool { return n.Trouble != "" && !n.Stopped && time.Since(n.Reported) <= silentAfter })
	if troubled >= 0 {
		n := p.Nodes.Data[troubled]
		all = append(all, fmt.Sprintf("The node %s is in trouble: %s", n.Name, n.Trouble))
	}
	switch age := d.api.Enforcer.Stats().CacheAge; {
	case age == math.MaxInt64:
		all = append(all, "This node has not loaded its cache. Check NATS and the aggregators.")
	case age > staleAfter:
		all = append(all, fmt.Sprintf("No news has come over NATS for %s, so nodes decide from older counts. Check NATS and the aggregators.", lasting(age)))
	}
	return all
}

// node is what an enforcing node last reported.
type node struct {
	Name     string
	Reported time.Time
	// CacheAgeMS is negative if the cache has never loaded.
	CacheAgeMS   int64
	SpoolRecords int64
	Policy       int64
	Stopped      bool
	ClockAheadMS int64
	// Trouble is what the node says is wrong with it, such as a keys file that it cannot load.
	Trouble string

	State, Tone, CacheAge, Clock string
}

func (d *dashboard) readNodes(ctx context.Context) ([]node, error) {
	// Those in trouble come first, in case there are too many to list.
	var n node
	p := store.Params{}
	nodes, err := selectRows(ctx, d, `SELECT name, reported, ifNull(cache_age_ms, -1) AS age, spool_records, policy_version, stopped, clock_ahead_ms, trouble FROM nodes
		WHERE reported > now() - if(stopped, 600, 3600)
		ORDER BY stopped, reported > `+p.Instant(time.Now().Add(-silentAfter).UnixNano())+` AND age BETWEEN 0 AND `+p.Int(staleAfter.Milliseconds())+` AND clock_ahead_ms = 0 AND trouble = '', name LIMIT 50`,
		p, &n, &n.Name, &n.Reported, &n.CacheAgeMS, &n.SpoolRecords, &n.Policy, &n.Stopped, &n.ClockAheadMS, &n.Trouble)
	if err != nil {
		return nil, err
	}
	current, err := d.api.Books.Policy(ctx)
	if err != nil {
		return nil, err
	}
	for i := range nodes {
		nodes[i].assess(current.Version, time.Now())
	}
	return nodes, nil
}

func (n *node) assess(policyVersion int64, now time.Time) {
	age := time.Duration(math.MaxInt64)
	if n.CacheAge = "not loaded"; n.CacheAgeMS >= 0 {
		age = time.Duration(n.CacheAgeMS) * time.Millisecond
		if n.CacheAge = lasting(age); age < staleAfter {
			n.CacheAge = fmt.Sprintf("%.1f s", age.Seconds())
		}
	}
	if ahead := time.Duration(n.ClockAheadMS) * time.Millisecond; ahead > 0 {
		n.Clock = lasting(ahead) + " ahead"
	} else if ahead < 0 {
		n.Clock = lasting(-ahead) + " behind"
	}
	switch {
	case n.Stopped:
		n.State = "stopped"
	case now.Sub(n.Reported) > silentAfter:
		n.State, n.Tone = "silent", "bad"
	case age > staleAfter:
		n.State, n.Tone = "stale", "bad"
	case n.Trouble != "":
		n.State, n.Tone = "in trouble", "bad"
	case n.Policy < policyVersion && n.Reported.Sub(time.Unix(0, policyVersion)) > staleAfter:
		n.State, n.Tone = "old policy", "warn"
	case n.Clock != "":
		n.State, n.Tone = "wrong clock", "warn"
	default:
		n.State, n.Tone = "fresh", "good"
	}
}
