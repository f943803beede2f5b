package aggregator

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/schema"
)

func (r *rig) expectRefusal(a *instance, cause error) {
	r.Helper()
	if err := a.wait(); !errors.Is(err, cause) || !strings.Contains(err.Error(), "tallygate migrate --adopt-topic") {
		r.Fatalf("got %v, want %v", err, cause)
	}
}

func (r *rig) adopt() {
	r.Helper()
	testkit.Must(r, adopt(r.Context(), r.topic, r.store))
}

func (r *rig) recreate(partitions int) {
	r.Helper()
	_, err := r.topic.Client().DeleteTopics(r.Context(), &kafka.DeleteTopicsRequest{Topics: []string{r.topic.Name()}})
	testkit.Must(r, err)
	testkit.Must(r, r.topic.Create(r.Context(), partitions, 1, 0))
	r.awaitPartitions(partitions)
}

func (r *rig) awaitPartitions(want int) {
	testkit.Until(r, "the metadata is new", func() bool {
		n, _ := r.topic.Partitions(r.Context())
		return n == want
	})
}

// expire does what retention would to partition 0. kafka-go cannot ask for that.
func (r *rig) expire(before int64) {
	r.Helper()
	client, err := kgo.NewClient(kgo.SeedBrokers(r.kafka.Addr()))
	testkit.Must(r, err)
	defer client.Close()
	request := kmsg.NewPtrDeleteRecordsRequest()
	request.Topics = []kmsg.DeleteRecordsRequestTopic{{Topic: r.topic.Name(), Partitions: []kmsg.DeleteRecordsRequestTopicPartition{{Offset: before}}}}
	_, err = request.RequestWith(r.Context(), client)
	testkit.Must(r, err)
}

// fill sends events for $0.25 each. With no ids, one that was applied twice would show.
func (r *rig) fill(events int) {
	r.Helper()
	var records []*wire.Record
	for i := range events {
		records = append(records, event("", fmt.Sprint("account", i), "demo", 250_000))
	}
	r.send(records...)
}

func TestTopicRecreatedWhileRunning(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2)
	a, node := r.start(), r.follow()
	minted := wire.NewID()
	r.send(event(minted, "acme", "demo", 250_000), event("e2", "acme", "demo", 250_000))
	r.expectBooks(2, "0.5")
	r.recreate(2)
	r.expectRefusal(a, errRecreated)
	r.expectRefusal(r.start(), errRecreated)

	r.send(event(minted, "acme", "demo", 250_000), event("e2", "acme", "demo", 250_000), event("e3", "acme", "demo", 250_000))
	r.adopt()
	r.send(command(schema.Command{Account: "acme", Type: schema.Ban}))
	r.start()
	testkit.Until(r, "the node follows the new epoch", func() bool { return node.banned("acme") })
	r.expect("SELECT count(), sum(cost) FROM events", "3 0.75")
	r.expect("SELECT sum(requests), sum(cost) FROM usage_month", "3 0.75")
	r.expect("SELECT spent FROM accounts", "0.75")
}

func TestTopicRecreatedAndLongerThanBefore(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1)
	a := r.start()
	r.fill(2)
	r.settle()
	testkit.Must(t, a.stop())
	r.recreate(1)
	r.fill(6)
	r.expectRefusal(r.start(), errRecreated)
	r.adopt()
	r.start()
	r.expectBooks(8, "2")
}

func TestPartitionsAdded(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2)
	a := r.start()
	r.fill(12)
	r.settle()
	_, err := r.topic.Client().CreatePartitions(t.Context(), &kafka.CreatePartitionsRequest{Topics: []kafka.TopicPartitionsConfig{{Name: r.topic.Name(), Count: 3}}})
	testkit.Must(t, err)
	r.expectRefusal(a, errResized)
	r.expectRefusal(r.start(), errResized)
	testkit.Until(t, "the rig's own client, which caches metadata, knows of the new partition", func() bool {
		partitions, _ := r.topic.Partitions(t.Context())
		return partitions == 3
	})
	r.fill(12)
	r.adopt()
	r.start()
	r.expectBooks(24, "6")
}

func TestRetentionPassedTheCheckpoint(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1)
	a := r.start()
	r.fill(4)
	r.settle()
	testkit.Must(t, a.stop())

	r.expire(5) // all that is gone was counted
	r.adopt()
	r.expect("SELECT position FROM tg_subjects FINAL WHERE kind = 'checkpoint'", "4")

	r.fill(6)
	r.expire(7)
	r.expectRefusal(r.start(), errExpired)
	r.adopt()
	r.adopt()
	r.start()
	r.expectBooks(8, "2")
}

func TestEmptyBooksAndATopicThatStartsLate(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1)
	r.fill(3)
	r.expire(2)
	r.expectRefusal(r.start(), errExpired)
	r.adopt()
	r.start()
	r.expect("SELECT count() FROM events", "2")
}

func TestAdoptFinishesAFlushWhoseLogIsLost(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1)
	a := r.start()
	r.fill(2)
	r.settle()
	testkit.Must(t, a.stop())

	// An owner dies just before its checkpoint, and the topic with it.
	owner := newOwner(t, r.store, 1)
	gpu := event(wire.NewID(), "account0", "demo", 250_000)
	gpu.Event.Labels, gpu.Event.Usage.Other = map[string]string{"team": "a"}, map[string]schema.Quantity{"gpu_seconds": schema.Units(3)}
	var inputs []ledger.Input
	for i, record := range []*wire.Record{
		gpu, event("e2", "account0", "demo", 250_000),
		command(schema.Command{ID: "c1", Account: "account0", Type: schema.AddCredits, Amount: new(schema.Money(schema.Units(5)))}),
	} {
		inputs = append(inputs, ledger.Input{Position: wire.Position(3 + i), Timestamps: ledger.Timestamps{Broker: owner.partitions[0].current.Load()}, Value: record.Append(nil)})
	}
	testkit.Must(t, owner.foldIn(t, 0, inputs))
	steps := owner.take().steps()
	for _, step := range steps[:len(steps)-1] {
		testkit.Must(t, step(t.Context()))
	}
	r.recreate(1)

	r.adopt()
	r.start()
	r.expectBooks(4, "1")
	r.expect("SELECT sum(other['gpu_seconds']) FROM usage_hour WHERE labels['team'] = 'a'", "3")
	r.expect("SELECT credit_balance, (SELECT count() FROM commands) FROM accounts WHERE account = 'account0'", "5 1")
}

func TestUnmigratedBooksAreRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1)
	testkit.Must(t, r.store.Conn().Exec(t.Context(), "DROP TABLE tg_migrations"))
	if err := r.start().wait(); !errors.Is(err, store.ErrSchema) {
		t.Fatal(err)
	}
}
