package aggregator

import (
	"fmt"
	"testing"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kbin"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/zeebo/xxh3"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/window"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/util/clock"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/producer"
	"github.com/tallygate/tallygate/schema"
)

const strictPolicy = `
version: 1
default_plan: free
prices:
  - {model: demo, per: 1, rates: {input_tokens: "1"}}
plans:
  free:
    limits:
      - {name: budget, scope: account, meter: cost, kind: calendar, window: month, max: "5", strict: true}
`

// onBothTimes runs a test on a log with the brokers' time, and on one with the senders'.
func onBothTimes(t *testing.T, test func(t *testing.T, r *rig)) {
	for _, name := range []string{"brokers", "senders"} {
		t.Run(name, func(t *testing.T) {
			r, cluster := newClusterRig(t, 1)
			if name == "brokers" {
				cluster.StampRecords()
			}
			r.send(policyRecord(t, 2, strictPolicy))
			test(t, r)
		})
	}
}

// sendSkewed writes a record as a client with a wrong clock would.
func (r *rig) sendSkewed(skew time.Duration, record *wire.Record) {
	r.Helper()
	res, err := r.topic.Client().Produce(r.Context(), &kafka.ProduceRequest{
		Topic: r.topic.Name(), RequiredAcks: kafka.RequireAll,
		Records: kafka.NewRecordReader(kafka.Record{Time: time.Now().Add(skew), Value: kafka.NewBytes(record.Append(nil))}),
	})
	testkit.Must(r, err)
	testkit.Must(r, res.Error)
}

// node starts an enforcer that has all of the log so far.
func (r *rig) node() *enforcer.Enforcer {
	r.settle()
	e, err := enforcer.New(enforcer.Config{NATS: r.nats.NodeURL(), Name: "n", Producer: producer.Config{Brokers: r.topic.Brokers(), SpoolDir: r.TempDir()}})
	testkit.Must(r, err)
	r.Cleanup(func() { _ = e.Close(testkit.Within(r, 0)) })
	testkit.Must(r, e.WaitReady(testkit.Patient(r)))
	testkit.Must(r, e.Refresh(testkit.Patient(r)))
	return e
}

func (r *rig) expectVerdict(e *enforcer.Enforcer, account, reason string) {
	r.Helper()
	v, err := e.Check(r.Context(), schema.Check{Account: account, Model: "demo"})
	testkit.Must(r, err)
	if v.Reason != reason {
		r.Errorf("%s: the verdict's reason is %q, want %q", account, v.Reason, reason)
	}
}

func banFor(account string, d time.Duration) *wire.Record {
	return command(schema.Command{Type: schema.Ban, ID: "ban", Account: account, ForMS: d.Milliseconds()})
}

const datedNow = "SELECT id, cost FROM events WHERE abs(dateDiff('second', time, now())) < 300 AND cost > 0"

func TestRecordsFromWrongClocksLiftNothingAndAreBilledOnce(t *testing.T) {
	onBothTimes(t, func(t *testing.T, r *rig) {
		first := r.start()
		r.send(event("spent", "a", "demo", 5), banFor("b", 30*time.Minute), event("retried", "c", "demo", 1))
		r.sendSkewed(32*window.Day, event("free", "a", "demo", 0))
		r.sendSkewed(time.Hour, event("banned", "b", "demo", 1))
		r.sendSkewed(36*window.Day, event("retried", "c", "demo", 1))
		r.sendSkewed(-36*window.Day, event("retried", "c", "demo", 1))
		right, wild := event("right", "d", "demo", 1), event("wild", "d", "demo", 1)
		right.Event.Time, wild.Event.Time = time.Now(), time.Now().AddDate(3, 0, 0)
		r.sendSkewed(-2*window.Day, right)
		r.sendSkewed(3*365*window.Day, wild)
		r.settle()
		r.expect(datedNow, "banned 1", "retried 1", "right 1", "spent 5", "wild 1")
		r.expect("SELECT count(), sum(cost) FROM events", "6 9")
		r.expect("SELECT count() FROM rejected", "0")

		testkit.Must(t, first.stop())
		r.start()
		e := r.node()
		r.expectVerdict(e, "a", "budget")
		r.expectVerdict(e, "b", "banned")
	})
}

func TestAnAggregatorWithAWrongClockLiftsNoBan(t *testing.T) {
	onBothTimes(t, func(t *testing.T, r *rig) {
		first := r.start()
		r.send(banFor("b", 30*time.Minute), command(schema.Command{Type: schema.Ban, Account: "brief", ForMS: 1500}))
		r.settle()
		testkit.Must(t, first.stop())
		t.Setenv(clock.SkewVariable, "768h")
		r.start()
		r.expect("SELECT account FROM decisions WHERE type = 'unbanned'", "brief") // so it has written its wakes
		r.settle()
		r.expect("SELECT account FROM accounts WHERE status = 'banned'", "b")
	})
}

func TestOwnSendersGoByThePipelinesTime(t *testing.T) {
	for _, skew := range []time.Duration{400 * window.Day, -2 * window.Day} {
		t.Run(skew.String(), func(t *testing.T) {
			onBothTimes(t, func(t *testing.T, r *rig) {
				owner := r.start()
				r.send(banFor("b", 30*time.Minute))
				t.Setenv(clock.SkewVariable, skew.String())

				sender, err := producer.New(producer.Config{Brokers: r.topic.Brokers(), SpoolDir: t.TempDir()})
				testkit.Must(t, err)
				read, late := event("read", "a", "demo", 1).Event, event("late", "old", "demo", 1).Event
				read.Time, late.Time = time.Now(), time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)
				for _, e := range []schema.Event{event("default", "a", "demo", 2).Event, read, late} {
					testkit.Must(t, sender.Emit(e))
				}
				testkit.Must(t, sender.Close(testkit.Patient(t)))

				e := r.node()
				r.expectVerdict(e, "b", "banned")
				testkit.Must(t, e.Emit(event("node", "a", "demo", 2).Event))
				r.expectVerdict(e, "a", "budget")
				r.expect(datedNow, "default 2", "node 2", "read 1")
				r.expect("SELECT toYear(time) FROM events WHERE id = 'late'", "2020")
				r.expect("SELECT toInt64(round(clock_ahead_ms / 3600000)) FROM nodes", fmt.Sprint(int(skew.Hours())))
				if owner.metric("wrong_clock_records_total") == 0 {
					t.Error("no record was counted as from a wrong clock")
				}
			})
		})
	}
}

func TestStateStuckInTheFutureRecoversWithItsUse(t *testing.T) {
	const rules = strictPolicy + `      - {name: slide, scope: account, meter: input_tokens, kind: sliding, window: 1h, max: "100"}
      - {name: pace, scope: account, meter: input_tokens, kind: bucket, window: 24h, max: "100"}
    credits: {amount: "20", every: month}
`
	r := newRig(t, 1)
	// The books as a release that believed every timestamp has left them.
	owner, now := newOwner(t, r.store, 1), time.Now()
	records := []*wire.Record{policyRecord(t, 2, rules), event("before", "a", "demo", 3), event("wrong", "a", "demo", 1), event("after", "a", "demo", 1)}
	r.send(records...)
	reading := reader{topic: r.topic, last: ledger.Start}
	defer reading.close()
	var inputs []ledger.Input
	for len(inputs) <= len(records) {
		var err error
		inputs, _, err = reading.fetch(t.Context(), inputs, fetchBytes)
		testkit.Must(t, err)
	}
	for i := range inputs {
		in := &inputs[i]
		in.Arrived = now.UnixNano()
		if i == 3 {
			in.Arrived = now.AddDate(2, 0, 0).UnixNano()
		}
		testkit.Must(t, new(wire.Decoder).Record(&in.Record, in.Value, time.Unix(0, in.Arrived)))
	}
	testkit.Must(t, owner.partitions[0].apply(t.Context(), inputs))
	for _, step := range owner.take().steps() {
		testkit.Must(t, step(t.Context()))
	}

	r.start()
	r.send(event("next", "a", "demo", 0))
	e := r.node()
	r.expectVerdict(e, "a", "budget")
	account := e.Account("a")
	used := map[string]int64{}
	for _, l := range account.Limits {
		used[l.Name], _ = fixed.Dec(l.Used).Add(fixed.One.MulDiv(1, 2)).Split()
	}
	if used["budget"] != 5 || used["slide"] != 5 || used["pace"] < 1 {
		t.Errorf("the limits have %v", used)
	}
	if len(account.Grants) != 1 || account.Grants[0].Until.After(now.AddDate(0, 1, 1)) {
		t.Errorf("the included credit is not this month's: %+v", account.Grants)
	}
	r.expect("SELECT month_spend FROM accounts", "4")
}

// Apache Kafka puts its time in the batch's MaxTimestamp, and leaves the sender's in place.
func TestBrokersTimeIsReadAndFingerprintsKeepTheSenders(t *testing.T) {
	const sent, appended = 1_900_000_000_000, 1_800_000_000_000
	body := (&kmsg.Record{TimestampDelta64: 7, Value: []byte("v")}).AppendTo(nil)[1:]
	batch := kmsg.RecordBatch{
		FirstOffset: 4, Magic: 2, Attributes: brokerTimeBit, FirstTimestamp: sent, MaxTimestamp: appended,
		NumRecords: 1, Records: kbin.AppendVarintBytes(nil, body),
	}
	batch.Length = int32(len(batch.AppendTo(nil)) - batchLengthEnd)
	whole := batch.AppendTo(nil)
	inputs, err := appendRecords(nil, append(whole, whole[:30]...), 4)
	testkit.Must(t, err)
	want := ledger.Timestamps{Broker: appended * 1e6, Sender: (sent + 7) * 1e6}
	if len(inputs) != 1 || inputs[0].Timestamps != want || inputs[0].Fingerprint() != xxh3.HashSeed([]byte("v"), uint64(want.Sender))|1 {
		t.Fatalf("read %+v, want one record with %+v", inputs, want)
	}
}

func TestOwnerWritesItsTimeIntoAQuietLog(t *testing.T) {
	r := newRig(t, 1)
	r.recreate(1)
	r.sendSkewed(-time.Hour, policyRecord(t, 1, testPolicy))
	r.start()
	r.expect("SELECT position FROM tg_subjects FINAL WHERE kind = 'checkpoint'", "1")
	r.sendSkewed(time.Hour, event("e", "a", "demo", 1_000_000))
	r.expect(datedNow, "e 1")
}
