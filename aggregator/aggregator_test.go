package aggregator

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/transport/topic"
	"github.com/tallygate/tallygate/schema"
)

func TestFirstCopyWinsAcrossARestart(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3)
	minted := wire.NewID()
	first := r.start()
	r.send(event("e1", "acme", "demo", 250_000), event(minted, "acme", "demo", 250_000), event("e1", "acme", "other", 9))
	r.expectBooks(2, "0.5")
	testkit.Must(t, first.stop())

	second := r.start()
	r.send(event("e1", "acme", "other", 250_000), event(minted, "acme", "other", 250_000), event("e1", "zeta", "demo", 250_000))
	r.expectBooks(3, "0.75")
	r.expect("SELECT DISTINCT model FROM events", "demo")
	testkit.Until(r, "duplicates are counted", func() bool { return second.metric("duplicates_total") == 2 })
}

func TestUnpricedUsageIsKeptAndFlagged(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1)
	a := r.start()
	r.send(event("e1", "acme", "unheard-of", 1_000_000))
	r.expect("SELECT input_tokens, cost, unpriced FROM events", "1000000 0 true")
	r.expect("SELECT input_tokens, unpriced FROM usage_day", "1000000 1")
	testkit.Until(r, "it is counted", func() bool { return a.metric("unpriced_total") == 1 })
}

func TestUnreadableRecordIsSetAside(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1)
	r.start()
	testkit.Must(t, r.topic.Write(t.Context(), 0, []topic.Message{
		{Key: []byte("k"), Value: []byte("not json")},
		{Value: []byte(`{"v":1,"event":{"account":"acme","usage":{"input_tokens":-1}}}`)},
		{},
	}))
	r.send(event("e1", "acme", "demo", 250_000))
	r.expectBooks(1, "0.25")
	r.expect("SELECT count(), countIf(value = 'not json' AND key = 'k'), countIf(cause LIKE '%negative%') FROM rejected", "3 1 1")
}

func TestRecordInTheWrongPartitionCountsOnce(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3)
	a := r.start()
	wrong := (topic.NewPartitioner(3).Of("acme") + 1) % 3
	r.send(event("both", "acme", "demo", 250_000))
	testkit.Must(t, r.topic.Write(t.Context(), wrong, []topic.Message{
		{Value: event("both", "acme", "demo", 250_000).Append(nil)},
		{Value: event("", "acme", "demo", 250_000).Append(nil)},
		{Value: command(schema.Command{Account: "acme", Type: schema.Ban}).Append(nil)},
	}))
	r.expect("SELECT account, status FROM accounts", "acme banned")
	r.expectBooks(2, "0.5")
	r.expect("SELECT id FROM events", "both", fmt.Sprintf("record:%d:2", wrong))
	if got := a.metric("forwarded_total"); got != 3 {
		t.Errorf("forwarded %v", got)
	}
}

func TestDecisionsFlowAndNothingIsLostWhileClickHouseIsDown(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1)
	a, node := r.start(), r.follow()
	r.send(event(wire.NewID(), "acme", "demo", 250_000))
	r.expectBooks(1, "0.25")
	testkit.Until(r, "the node is ready", closed(node.Ready()))

	r.clickhouse.Stop()
	r.send(event(wire.NewID(), "acme", "demo", 250_000))
	testkit.Must(t, node.Await(t.Context(), 0, 2))
	testkit.Until(r, "a flush has failed", func() bool { return a.metric("flush_failures_total") > 0 })

	// Twice what the backlog holds, in records that need no lookup.
	junk := topic.Message{Value: make([]byte, 900_000)}
	const sent = 2 * maxBacklog / 900_000
	testkit.Must(t, r.topic.Deliver(t.Context(), 0, slices.Repeat([]topic.Message{junk}, sent), nil))
	testkit.Until(r, "the aggregator has stood still", func() bool { return a.metric("lag_seconds") > 1.5 && a.metric("records_total") > sent/2 })
	if got := a.metric("records_total"); got > sent/2+8 {
		t.Errorf("%v of %d records are in memory", got, sent)
	}

	r.clickhouse.Restart()
	r.expectBooks(2, "0.5")
	r.expect("SELECT count() FROM rejected", fmt.Sprint(sent))
}

func TestNATSIsFilledAgain(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3)
	a, node := r.start(), r.follow()
	ban := func(account string) { r.send(command(schema.Command{Account: account, Type: schema.Ban})) }
	ban("before")
	testkit.Until(r, "the ban arrives", func() bool { return node.banned("before") })

	r.nats.Stop()
	ban("dûring")
	r.expect("SELECT account FROM accounts WHERE status = 'banned'", "before", "dûring")
	wiped := time.Now()
	r.nats.Wipe()
	testkit.Until(r, "the missed ban arrives", func() bool { return node.banned("dûring") })
	ban("after")
	testkit.Until(r, "a new ban arrives", func() bool { return node.banned("after") })
	testkit.Until(r, "each partition has been heard from since", func() bool { return time.Since(wiped) > node.Age() })

	testkit.Must(t, a.stop())
	late := r.follow()
	testkit.Until(r, "a late node is ready with no aggregator", closed(late.Ready()))
	if !late.banned("before") || !late.banned("dûring") || !late.banned("after") || late.policy != 1 {
		t.Errorf("it has policy %d and %v", late.policy, late.states)
	}
}

func TestNATSIsFilledAgainWithNoFlush(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1)
	r.send(command(schema.Command{Account: "banned", Type: schema.Ban}), event(wire.NewID(), "acme", "demo", 1_000_000))
	a := r.start(func(a *Aggregator) { a.cfg.FlushInterval = time.Hour })
	r.expectBooks(1, "1")
	select {
	case <-a.term.Load().backlog.pressing: // the ban's, if the first flush did not need it
	default:
	}
	r.send(event(wire.NewID(), "acme", "demo", 2_000_000), event(wire.NewID(), "new", "demo", 4_000_000))
	testkit.Must(t, r.follow().Await(testkit.Patient(t), 0, 4))

	r.nats.Wipe()
	late := r.follow()
	testkit.Until(r, "a late node is ready", closed(late.Ready()))
	r.expect("SELECT sum(cost) FROM events", "1")
	late.mu.Lock()
	acme, fresh := late.states[wire.Subject{Account: "acme"}], late.states[wire.Subject{Account: "new"}]
	late.mu.Unlock()
	spent := acme.Standing.Funds.Spent().String() + " " + fresh.Standing.Funds.Spent().String()
	if spent != "3 4" || !late.banned("banned") || late.policy != 1 {
		t.Errorf("the accounts have spent %s, want 3 4; the node has policy %d and %v", spent, late.policy, late.states)
	}
}

func TestInstancesShareAndHandOver(t *testing.T) {
	t.Parallel()
	r := newRig(t, 4)
	grouped := func(a *Aggregator) { a.alone = false }
	sent := 0
	// Each round repeats the one before it.
	round := func() {
		var records []*wire.Record
		for i := max(sent-40, 0); i < sent+40; i++ {
			records = append(records, event(fmt.Sprint("e", i), fmt.Sprint("account", i%20), "demo", 250_000))
		}
		sent += 40
		r.send(records...)
	}
	first := r.start(grouped)
	round()
	testkit.Until(r, "one owns all", func() bool { return len(first.owned()) == 4 })
	second := r.start(grouped)
	round()
	testkit.Until(r, "they share", func() bool { return len(first.owned()) == 2 && len(second.owned()) == 2 })
	round()
	testkit.Must(t, first.stop())
	round()
	r.expectBooks(160, "40")
	testkit.Until(r, "the other owns all", func() bool { return slices.Equal(second.owned(), []int{0, 1, 2, 3}) })
	testkit.Must(t, second.stop())
	r.expectCommitted()
}

func (r *rig) expectCommitted() {
	r.Helper()
	ranges, err := r.topic.Offsets(r.Context())
	testkit.Must(r, err)
	for p := range ranges {
		res, err := r.topic.Client().OffsetFetch(r.Context(), &kafka.OffsetFetchRequest{GroupID: "tallygate", Topics: map[string][]int{r.topic.Name(): {p}}})
		testkit.Must(r, err)
		if got := res.Topics[r.topic.Name()][0].CommittedOffset; got != ranges[p].End {
			r.Errorf("partition %d is committed at %d of %d", p, got, ranges[p].End)
		}
	}
}

func TestStopFlushesAndCommits(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2)
	a := r.start(func(a *Aggregator) { a.cfg.FlushInterval = time.Hour })
	node := r.follow()
	testkit.Until(r, "the node is ready", closed(node.Ready()))
	r.send(event("e1", "acme", "demo", 250_000))
	testkit.Must(t, node.Await(t.Context(), topic.NewPartitioner(2).Of("acme"), 1))
	testkit.Must(t, a.stop())
	r.expectBooks(1, "0.25")
	r.expectCommitted()
}

func TestKafkaRestart(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2)
	r.start()
	r.send(event("e1", "acme", "demo", 250_000))
	r.settle()
	r.kafka.Restart()
	r.send(event("e2", "acme", "demo", 250_000))
	r.expectBooks(2, "0.5")
}

func TestWakes(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2)
	banBriefly := func(account string) {
		r.send(command(schema.Command{Account: account, Type: schema.Ban, Until: time.Now().Add(time.Second)}))
	}
	first := r.start()
	banBriefly("taken-over")
	r.send(event("e1", "spender", "demo", 60_000_000))
	r.settle()
	testkit.Must(t, first.stop())

	r.start()
	banBriefly("watched")
	r.expect("SELECT account, reason, cause FROM decisions WHERE type = 'unbanned'", "taken-over expired wake", "watched expired wake")
	r.expect("SELECT account, status FROM accounts WHERE status != 'active'", "spender suspended")
	r.send(policyRecord(t, 2, strings.Replace(testPolicy, `"50"`, `"70"`, 1)))
	r.expect("SELECT account, cause FROM decisions WHERE type = 'resumed'", "spender wake")
	r.expect("SELECT DISTINCT status FROM accounts", "active")
}
