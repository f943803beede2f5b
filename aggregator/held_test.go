package aggregator

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/books"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testenv"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/transport/topic"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// accountIn returns a name that belongs to one of two partitions.
func accountIn(partition int) string {
	name := "acme"
	for i := 0; topic.NewPartitioner(2).Of(name) != partition; i++ {
		name = fmt.Sprint("acme", i)
	}
	return name
}

func (r *rig) expectHeld(a *instance, partitions float64) {
	r.Helper()
	testkit.Until(r, fmt.Sprint(partitions, " are held"), func() bool { return a.metric("held_partitions") == partitions })
}

func (r *rig) setAside(partition int, offset int64, all bool) {
	r.Helper()
	testkit.Must(r, (&books.Books{Store: r.store, Topic: r.topic}).SetAside(r.Context(), partition, offset, all))
}

func TestRecordThatCannotBeFoldedHoldsOnlyItsPartition(t *testing.T) {
	t.Parallel()
	// A refund with no amount does not pass the decoder, and makes the fold panic.
	faulty := func(a *Aggregator) {
		a.tamper = func(in *ledger.Input) {
			if c := in.Record.Command; c != nil && c.Type == schema.Refund {
				c.Amount = nil
			}
		}
	}
	held, free := accountIn(0), accountIn(1)
	for cause, bad := range map[string][]byte{
		"newer release": []byte(`{"v":2,"novelty":1}`),
		"a fault":       []byte(`{"v":1,"command":{"account":"` + held + `","type":"refund","amount":"0.1"}}`),
	} {
		r := newRig(t, 2)
		r.send(event("before", held, "demo", 250_000), command(schema.Command{Account: held, Type: schema.Ban}))
		testkit.Must(t, r.topic.Write(t.Context(), 0, []topic.Message{{Value: bad}, {Value: bad}, {Value: bad}}))
		r.send(event("after", held, "demo", 250_000))
		a := r.start(faulty)
		r.expectHeld(a, 1)
		r.send(event("elsewhere", free, "demo", 250_000))
		r.expect("SELECT id FROM events", "before", "elsewhere")
		node := r.follow()
		testkit.Until(t, "a new node is ready", closed(node.Ready()))
		if !node.banned(held) {
			t.Error("the node lacks the held partition's state")
		}

		r.setAside(0, 3, false)
		r.expectHeld(a, 1)
		r.expect("SELECT position FROM rejected", "3")
		r.setAside(0, 4, true)
		expectBooks := func() {
			r.expectBooks(3, "0.75")
			r.expect("SELECT position FROM rejected WHERE cause LIKE 'set aside by an operator%"+cause+"%'", "3", "4", "5")
			r.expect("SELECT count() FROM rejected", "3")
		}
		expectBooks()
		r.expectHeld(a, 0)

		testkit.Must(t, a.stop())
		r.clickhouse = testenv.ClickHouseOwn(t)
		r.store = openStore(t, r.clickhouse.DSN())
		rebuilding := r.start(faulty)
		expectBooks()
		testkit.Must(t, rebuilding.stop())
	}
}

func TestStateThatCannotBeReadStopsNoOtherAccountAndFailsClosed(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1)
	a := r.start()
	r.send(event("1", "damaged", "demo", 250_000), event("2", "newer", "demo", 250_000))
	r.settle()
	testkit.Must(t, a.stop())
	testkit.Must(t, r.store.Conn().Exec(t.Context(),
		`ALTER TABLE tg_subjects UPDATE state = if(account = 'newer', char(9), char(1, 200)) WHERE kind = 'account' SETTINGS mutations_sync = 1`))

	a = r.start()
	r.send(event("3", "damaged", "demo", 250_000), event("4", "sound", "demo", 250_000), event("5", "newer", "demo", 250_000))
	r.expectHeld(a, 1)
	r.expect("SELECT id FROM events", "1", "2", "4")
	r.expect(`SELECT count() FROM rejected WHERE cause LIKE '%state of account "damaged" cannot be read%'`, "1")
	node := r.follow()
	testkit.Until(t, "both are refused", func() bool { return node.banned("damaged") && node.banned("newer") })
	if node.banned("sound") {
		t.Error("a sound account is refused")
	}
}

func TestBanReachesNodesThroughMoreHoldsThanAMessageTakes(t *testing.T) {
	t.Parallel()
	r, nats := newRig(t, 1), testenv.NATSServers(t, 1, "enabled")
	r.start(func(a *Aggregator) { a.cfg.NATS = nats.URL() })
	// As from nodes of the first release, which know of no bound.
	var checks []*wire.Record
	for seq := range uint64(60_000) {
		check := event(wire.NewID(), "acme", "demo", 0)
		check.Kind, check.Stamp = wire.KindCheck, wire.Stamp{Node: 1 << 52, Seq: seq + 1}
		check.Hold = &wire.Hold{Expires: time.Now().Add(time.Hour), Cost: fixed.One}
		checks = append(checks, check)
	}
	running := r.followAt(nats.NodeURL())
	testkit.Until(t, "it is ready", closed(running.Ready()))
	for some := range slices.Chunk(checks, 5000) {
		r.send(some...)
	}
	r.send(command(schema.Command{Account: "acme", Type: schema.Ban}))
	r.expect("SELECT length(state) > 1048576, status FROM tg_subjects FINAL WHERE account = 'acme'", "1 banned")
	testkit.Until(t, "the ban is pushed", func() bool { return running.banned("acme") })
}

func TestStateThatCannotBeReadIsFoundInAnyOfACallsLabels(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1)
	labelled := func(id string) *wire.Record {
		record := event(id, "acme", "demo", 1)
		record.Event.Labels = map[string]string{"project": "x", "team": "red"}
		return record
	}
	a := r.start()
	r.send(policyRecord(t, 2, `plans: {free: {limits: [
		{name: project, scope: label.project, kind: calendar, window: year, max: 9},
		{name: team, scope: label.team, kind: calendar, window: year, max: 9}]}}`), labelled("1"))
	r.settle()
	testkit.Must(t, a.stop())
	testkit.Must(t, r.store.Conn().Exec(t.Context(), `ALTER TABLE tg_subjects UPDATE state = char(9) WHERE id = 'project=x' SETTINGS mutations_sync = 1`))

	a = r.start()
	r.send(labelled("2"))
	r.expectHeld(a, 1)
	r.expect("SELECT id FROM events", "1")
}
