//go:build integration

package integration_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/tallygate/tallygate/integration/relay"
	"github.com/tallygate/tallygate/integration/servers"
	"github.com/tallygate/tallygate/internal/testkit"
)

// TestCluster is the fault run on three brokers, three NATS servers, and ClickHouse behind HAProxy.
func TestCluster(t *testing.T) {
	const name = "cluster"
	r := newFaultRun(newFleet(t, servers.StartCluster(t, name), name))
	r.run(append(r.commonFaults(), r.clusterFaults()...))
}

func (r *faultRun) clusterFaults() []fault {
	return []fault{
		{"kill a Kafka leader", seldom, func() { r.killLeader("Kafka", r.kafkaLeader()) }},
		{"kill the NATS leader", often, func() { r.killLeader("NATS", r.natsLeader()) }},
		{"restart each Kafka broker in turn", seldom, func() { r.roll(r.stack.Brokers) }},
		{"restart each NATS server in turn", often, func() { r.roll(r.stack.NATSServers) }},
		{"cut a Kafka leader off from its peers", seldom, func() { r.isolate("Kafka", r.kafkaLeader()) }},
		{"cut the NATS leader off from its peers", seldom, func() { r.isolate("NATS", r.natsLeader()) }},
		{"stale reads", often, func() { r.staleReads(r.linger) }},
		{"stale reads while an aggregator takes over", often, func() { r.staleReads(r.restartAggregator) }},
		{"skew a node's clock", often, r.skewNode},
		{"skew an aggregator's clock", seldom, r.skewAggregator},
		{"fill a node's disk, and kill it", often, r.fillDisk},
		{"kill a node that holds a lease", often, r.killLeaseholder},
	}
}

func (r *faultRun) leader(find func(context.Context) (*servers.Server, error)) (leader *servers.Server) {
	r.healthy()
	eventually(r.t, func() (err error) {
		ctx, cancel := context.WithTimeout(r.t.Context(), 2*time.Second)
		defer cancel()
		leader, err = find(ctx)
		return err
	})
	return leader
}

func (r *faultRun) kafkaLeader() *servers.Server {
	partition := r.random.IntN(partitions)
	return r.leader(func(ctx context.Context) (*servers.Server, error) {
		return r.stack.PartitionLeader(ctx, r.env["TOPIC"], partition)
	})
}

func (r *faultRun) natsLeader() *servers.Server {
	return r.leader(func(ctx context.Context) (*servers.Server, error) { return r.stack.StreamLeader(ctx, r.env["STREAM"]) })
}

// killLeader has the fleet decide before the server is back.
func (r *faultRun) killLeader(kind string, leader *servers.Server) {
	testkit.Must(r.t, leader.Kill(r.t.Context()))
	r.timed("after a "+kind+" leader's kill -9, decisions on every node", r.deciding)
	testkit.Must(r.t, leader.Start(r.t.Context()))
}

func (r *faultRun) roll(group servers.Group) {
	for _, server := range group {
		testkit.Must(r.t, server.Stop(r.t.Context()))
		testkit.Must(r.t, server.Start(r.t.Context()))
	}
}

// isolate leaves a server to its clients, for long enough that its peers choose another leader.
func (r *faultRun) isolate(kind string, server *servers.Server) {
	before := broken(server.Links)
	setRules(server.Links, relay.Rules{Sever: true})
	missed := r.overspend()
	time.Sleep(6 * time.Second)
	pause(r.random, 2*time.Second)
	setRules(server.Links, relay.Rules{})
	if broken(server.Links) == before {
		r.t.Error("no connection between the servers was cut")
	}
	r.timed("after a cut between "+kind+" servers, the missed decisions on every node", func() { r.everywhere("budget", missed...) })
}

// staleReads sends reads to a replica that lags, in all tables or in one, until one has been refused for that.
func (r *faultRun) staleReads(meanwhile func()) {
	replica := r.stack.Replica
	before := replica.Refused()
	tables := [][]string{nil, {"tg_ids"}, {"tg_entries"}, {"tg_subjects"}}[r.random.IntN(4)]
	replica.Lag(2*time.Second, tables...)
	replica.Answer(2)
	time.Sleep(time.Second)
	meanwhile()
	replica.Lag(2 * time.Second)
	eventually(r.t, func() error {
		if replica.Refused() == before {
			return errors.New("no read has found the replica to be behind")
		}
		return nil
	})
	// Reads go on to the replica while it catches up, with its parts out of order.
	replica.Lag(0)
	pause(r.random, time.Second)
	replica.Answer(0)
}

func (r *faultRun) restartAggregator() {
	leaving := r.pick(r.aggregators)
	r.stop(leaving)
	r.start(leaving)
	r.balanced()
}

// skewed runs a process with a wrong clock for a while.
func (r *faultRun) skewed(p *process, meanwhile func(skew time.Duration)) {
	const day = 24 * time.Hour
	skews := []time.Duration{5 * time.Minute, -5 * time.Minute, 32 * day, -32 * day, 3650 * day, -3650 * day}
	skew, env := skews[r.random.IntN(len(skews))], p.Env
	r.t.Logf("    %s by %v", p.name, skew)
	r.stop(p)
	p.Env = append(r.environ(), "TALLYGATE_TEST_CLOCK_SKEW="+skew.String())
	r.start(p)
	meanwhile(skew)
	r.stop(p)
	p.Env = env
	r.start(p)
}

func (r *faultRun) skewNode() {
	node, stopped := r.pick(r.gates), r.overspend()
	r.everywhere("budget", stopped...)
	r.skewed(node, func(skew time.Duration) {
		r.everywhere("budget", stopped...)
		eventually(r.t, func() error {
			ahead := time.Duration(r.metric(node, "tallygate_node_clock_ahead_seconds")) * time.Second
			if (ahead - skew).Abs() > time.Minute {
				return fmt.Errorf("%s says that its clock is ahead by %v, want %v", node.name, ahead, skew)
			}
			return nil
		})
		r.linger()
	})
}

func (r *faultRun) skewAggregator() {
	r.skewed(r.pick(r.aggregators), func(time.Duration) {
		r.balanced()
		r.deciding()
	})
}

// fillDisk has a node acknowledge events that it cannot write down, and then takes its memory away.
func (r *faultRun) fillDisk() {
	victim := r.pick(r.gates)
	testkit.Must(r.t, victim.LimitFiles(r.t.Context(), 100))
	r.linger()
	events := someEvents()
	eventually(r.t, func() error { return victim.call(r.t.Context(), "POST", "/v1/events", events, nil) })
	if r.onDisk(victim, events[len(events)-1].ID) {
		r.t.Errorf("the disk of %s was not full: it has written an event", victim.name)
	}
	r.ledger.acknowledged(events...)
	r.kill(victim)
	r.start(victim)
}

// onDisk reports whether a file in a node's data folder holds a text.
func (r *faultRun) onDisk(node *process, text string) (found bool) {
	folder := os.DirFS(node.Args[slices.Index(node.Args, "--data")+1])
	testkit.Must(r.t, fs.WalkDir(folder, ".", func(path string, _ fs.DirEntry, err error) error {
		content, _ := fs.ReadFile(folder, path) // a folder has none, and a finished file may be gone
		found = found || bytes.Contains(content, []byte(text))
		return err
	}))
	return found
}

// killLeaseholder has the other nodes spend all that they can of a strict budget, while the
// calls that a dead node admitted are still running. The audit adds them up.
func (r *faultRun) killLeaseholder() {
	r.probes++
	account, victim := fmt.Sprint("leased-", r.probes), r.random.IntN(len(r.gates))
	var running []event
	admit := func(gate int) error {
		call, v, _, err := r.checkStrict(gate, account)
		testkit.Must(r.t, err)
		if !v.Allowed {
			return fmt.Errorf("%s is refused for %s", account, v.Reason)
		}
		running = append(running, call)
		return nil
	}
	for range 4 {
		eventually(r.t, func() error { return admit(victim) })
	}
	r.kill(r.gates[victim])
	eventually(r.t, func() error { return admit(victim + 1) })
	r.start(r.gates[victim])
	// The budget is for 20 calls.
	for gate := range 40 {
		if admit(gate) != nil {
			break
		}
	}
	testkit.Must(r.t, r.emit(victim+1, running...))
}
