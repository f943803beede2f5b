package feed

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/tallygate/tallygate/internal/testenv"
	"github.com/tallygate/tallygate/internal/testkit"
)

var onePartition = Origin{Books: 1, Partitions: 1}

// awaitReplicas returns the stream once it has this many copies, all of them current.
func awaitReplicas(t *testing.T, p *Publisher, want int) (info *jetstream.StreamInfo) {
	t.Helper()
	<-p.tried
	testkit.Eventually(t, func() error {
		stream, err := p.cfg.findStream(t.Context(), p.js)
		if err != nil {
			return err
		}
		info = stream.CachedInfo()
		behind := func(peer *jetstream.PeerInfo) bool { return !peer.Current }
		if info.Cluster.Leader == "" || len(info.Cluster.Replicas) != want-1 || slices.ContainsFunc(info.Cluster.Replicas, behind) {
			return fmt.Errorf("the stream is on %+v", info.Cluster)
		}
		return nil
	})
	return info
}

func expectProblem(t *testing.T, p *Publisher, want string) {
	t.Helper()
	testkit.Eventually(t, func() error {
		stream, err := p.cfg.findStream(t.Context(), p.js)
		if err != nil {
			return err
		}
		got := strings.Join(new(Config).problems(p.js.Conn(), stream.CachedInfo()), "\n")
		if !strings.Contains(got, want) || want == "" && got != "" {
			return fmt.Errorf("the problems are %q, want %q", got, want)
		}
		return nil
	})
}

func TestFeedOutlivesTheServerWithTheStream(t *testing.T) {
	t.Parallel()
	cluster := testenv.NATSServers(t, 3, "enabled")
	publisher, b := publish(t, cluster, onePartition), newBooks(0)
	owner, n := b.own(t, publisher), follow(t, cluster, nil)
	before := awaitReplicas(t, publisher, 3)
	testkit.Until(t, "it is ready", n.isReady)
	expectProblem(t, publisher, "")

	cluster.Stop(before.Cluster.Leader)
	owner.Push(b.set("a", "banned"))
	n.expect(t, "a", "banned")
	follow(t, cluster, nil).expect(t, "a", "banned")
	expectProblem(t, publisher, "is offline")
}

func TestSingleCopyIsRemadeWhenLostAndThenReplicated(t *testing.T) {
	t.Parallel()
	cluster := testenv.NATSServers(t, 3, "enabled")
	single, err := NewPublisher(Config{URL: cluster.URL(), Replicas: 1}, onePartition, func() {})
	testkit.Must(t, err)
	t.Cleanup(single.Close)
	b := newBooks(0)
	b.set("a", "banned")
	b.own(t, single)
	n := follow(t, cluster, nil)
	n.expect(t, "a", "banned")
	expectProblem(t, single, "has 1 of 3 replicas")

	lost := awaitReplicas(t, single, 1).Cluster.Leader
	b.set("b", "never pushed")
	cluster.Stop(lost)
	n.expect(t, "b", "never pushed")
	remade := awaitReplicas(t, single, 1)
	cluster.Start(lost)

	b.close()
	single.Close()
	upgraded := publish(t, cluster, onePartition)
	replicated := awaitReplicas(t, upgraded, 3)
	if replicated.Config.FirstSeq != remade.Config.FirstSeq {
		t.Error("the stream was replaced, and not copied")
	}
	cluster.Stop(replicated.Cluster.Leader)
	follow(t, cluster, nil).expect(t, "a", "banned")
}

func TestAccountThatRequiresASize(t *testing.T) {
	t.Parallel()
	for limits, want := range map[string]int64{
		"{max_bytes_required: true, max_file: 100MB}":             64 << 20,
		"{max_bytes_required: true, disk_max_stream_bytes: 40MB}": 32 << 20,
	} {
		server := testenv.NATSServers(t, 1, limits)
		publisher, b := publish(t, server, onePartition), newBooks(0)
		b.own(t, publisher).Push(b.set("a", "banned"))
		follow(t, server, nil).expect(t, "a", "banned")
		stream, err := publisher.js.Stream(t.Context(), "TALLYGATE")
		testkit.Must(t, err)
		if got := stream.CachedInfo().Config.MaxBytes; got != want {
			t.Errorf("under %s the stream has %d bytes, want %d", limits, got, want)
		}
	}
}

// onlyOnce is books whose ClickHouse goes down after the first snapshot.
type onlyOnce struct {
	*books
	settled bool
}

func (o *onlyOnce) Settle(ctx context.Context) error {
	if o.settled {
		<-ctx.Done()
	}
	o.settled = true
	return ctx.Err()
}

func TestHeartbeatsResumeWithoutASnapshotUnlessSomethingWasLost(t *testing.T) {
	t.Parallel()
	server := testenv.NATS(t)
	publisher, b := publish(t, server, onePartition), newBooks(0)
	owner, n := publisher.Own(0, &onlyOnce{books: b}), follow(t, server, nil)
	t.Cleanup(owner.Close)
	testkit.Until(t, "it is whole", owner.Whole)

	server.Stop()
	owner.Push(b.set("a", "banned"))
	server.Restart()
	restarted := time.Now()
	testkit.Until(t, "a new heartbeat has come", func() bool {
		owner.Current(time.Now())
		return n.Age() < time.Since(restarted)
	})
	n.expect(t, "a", "banned")

	// As after a power cut, the server comes back without its last message.
	owner.mu.Lock()
	newest := owner.newest
	owner.mu.Unlock()
	stream, err := publisher.js.Stream(t.Context(), "TALLYGATE")
	testkit.Must(t, err)
	testkit.Must(t, stream.DeleteMsg(t.Context(), newest.seq))
	server.Restart()
	owner.Push(b.set("b", "banned"))
	n.expect(t, "b", "banned")
	if owner.Whole() {
		t.Error("a stream that lost a batch is taken to be whole")
	}
}
