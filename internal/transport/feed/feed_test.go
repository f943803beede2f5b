package feed

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/tallygate/tallygate/internal/core/push"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testenv"
	"github.com/tallygate/tallygate/internal/testkit"
)

func TestReadyNeedsEveryPartition(t *testing.T) {
	t.Parallel()
	server := testenv.NATS(t)
	server.Stop()
	n := follow(t, server, nil)
	server.Restart()

	publisher := publish(t, server, Origin{Books: 1, Partitions: 2})
	first, second := newBooks(0), newBooks(1)
	first.set("a", "1")
	first.own(t, publisher)
	second.stall()
	second.own(t, publisher).Push(second.set("b", "1"))
	n.expect(t, "a", "1")
	n.expect(t, "b", "1") // a decision does not wait for the snapshot
	n.expectWaiting(t, 1, 0)
	if n.isReady() || n.Age() < time.Hour {
		t.Fatalf("ready, or %v old, with no snapshot of one partition", n.Age())
	}

	second.resume()
	testkit.Must(t, n.Await(t.Context(), 1, 0))
	testkit.Until(t, "it is ready and fresh", func() bool { return n.isReady() && n.Age() < time.Minute })
	n.expectWaiting(t, 1, 1)
	n.Close()
	if err := n.Await(t.Context(), 1, 1); !errors.Is(err, ErrClosed) {
		t.Fatal(err)
	}
}

func TestOldHeartbeatsAreNotFresh(t *testing.T) {
	t.Parallel()
	server := testenv.NATS(t)
	publisher, b := publish(t, server, Origin{Books: 1, Partitions: 1}), newBooks(0)
	b.current = time.Now().Add(-time.Hour) // the owner is stuck
	b.own(t, publisher)
	early := follow(t, server, nil)
	testkit.Until(t, "a heartbeat says so", func() bool { return early.Age() < 2*time.Hour })
	if age := early.Age(); age < 59*time.Minute {
		t.Errorf("the node of a stuck owner is %v old", age)
	}

	b.owner.Current(time.Now())
	testkit.Until(t, "it is current", func() bool { return early.Age() < time.Minute })
	b.close()
	stopped := time.Now()
	time.Sleep(300 * time.Millisecond)
	late := follow(t, server, nil)
	testkit.Until(t, "a node is ready with no owner", late.isReady)
	if least := time.Since(stopped); late.Age() < least {
		t.Errorf("it is %v old, and the owner stopped %v ago", late.Age(), least)
	}
}

func TestLostStreamIsFilledAgain(t *testing.T) {
	t.Parallel()
	server := testenv.NATS(t)
	publisher, b := publish(t, server, Origin{Books: 1, Partitions: 1}), newBooks(0)
	owner, n := b.own(t, publisher), follow(t, server, nil)
	testkit.Until(t, "it is whole", owner.Whole)
	for name, lose := range map[string]func(){
		"restarted": server.Restart,
		"wiped":     server.Wipe,
		"deleted":   func() { testkit.Must(t, publisher.js.DeleteStream(t.Context(), "TALLYGATE")) },
		"purged": func() {
			stream, err := publisher.js.Stream(t.Context(), "TALLYGATE")
			testkit.Must(t, err)
			testkit.Must(t, stream.Purge(t.Context()))
		},
	} {
		b.set(name, "never pushed")
		b.drop("ended")
		lose()
		n.expect(t, name, "never pushed")
		n.expect(t, "ended", "")
		testkit.Until(t, "it is whole", owner.Whole)
		owner.Push(b.set("ended", name))
		n.expect(t, "ended", name)
	}
}

func TestOutageDropsBatchesAndBlocksNothing(t *testing.T) {
	t.Parallel()
	server := testenv.NATS(t)
	publisher, b := publish(t, server, Origin{Books: 1, Partitions: 1}), newBooks(0)
	owner, n := b.own(t, publisher), follow(t, server, nil)
	testkit.Until(t, "it is ready", n.isReady)
	server.Stop()
	for i := range 10 * queueLength {
		owner.Push(b.set(fmt.Sprint(i), "set"))
	}
	server.Restart()
	n.expect(t, "0", "set")
	testkit.Must(t, n.Await(t.Context(), 0, queueLength/2))
	if got := n.size(); got != 10*queueLength {
		t.Errorf("the node has %d states", got)
	}
}

func TestDecisionOutlastsAShortOutageWithoutASnapshot(t *testing.T) {
	t.Parallel()
	server := testenv.NATS(t)
	publisher, b := publish(t, server, Origin{Books: 1, Partitions: 1}), newBooks(0)
	b.stall() // as when ClickHouse is down
	owner, n := b.own(t, publisher), follow(t, server, nil)
	<-b.stalled
	testkit.Until(t, "the first push is out", func() bool {
		owner.mu.Lock()
		defer owner.mu.Unlock()
		return owner.written > 0
	})
	server.Stop()
	owner.Push(b.set("a", "suspended"))
	testkit.Until(t, "the push is being tried", func() bool { return !owner.Busy() })
	server.Restart()
	n.expect(t, "a", "suspended")
}

func TestStalledOwnerCannotPurgeItsSuccessor(t *testing.T) {
	t.Parallel()
	server := testenv.NATS(t)
	origin := Origin{Books: 1, Partitions: 1}
	former, successor := newBooks(0), newBooks(0)
	former.set("a", "old")
	former.stall()
	former.own(t, publish(t, server, origin))
	<-former.stalled

	successor.set("a", "old")
	owner := successor.own(t, publish(t, server, origin))
	testkit.Until(t, "the successor is whole", owner.Whole)
	owner.Push(successor.set("a", "new"))
	follow(t, server, nil).expect(t, "a", "new")
	former.resume()
	testkit.Until(t, "the former owner has published", former.owner.Whole)
	time.Sleep(100 * time.Millisecond) // its purge follows
	former.close()
	successor.close()

	late := follow(t, server, nil)
	testkit.Until(t, "a new node is ready", late.isReady)
	if got := late.get("a"); got != "new" {
		t.Errorf("it has %q", got)
	}
}

func TestPurgeAheadOfAReadingNode(t *testing.T) {
	t.Parallel()
	server := testenv.NATS(t)
	publisher, b := publish(t, server, Origin{Books: 1, Partitions: 1}), newBooks(0)
	owner := b.own(t, publisher)
	testkit.Until(t, "it is whole", owner.Whole)
	const pushes = 2500 // more than a node asks for at once
	for i := range pushes {
		for owner.Push(b.set(fmt.Sprint(i), "set")); len(owner.queue) > queueLength/2; {
			time.Sleep(time.Millisecond)
		}
	}
	testkit.Must(t, follow(t, server, nil).Await(t.Context(), 0, pushes-1))

	reading, purged := make(chan struct{}), make(chan struct{})
	n := follow(t, server, func(n *node, batch *push.Batch) {
		if !isClosed(reading) {
			close(reading)
			<-purged
		}
		if n.isReady() && n.size() < pushes {
			t.Errorf("ready with %d states", n.size())
		}
	})
	<-reading
	owner.lose()
	testkit.Until(t, "the stream is short", func() bool {
		stream, err := publisher.js.Stream(t.Context(), "TALLYGATE")
		return err == nil && stream.CachedInfo().State.Msgs < 5
	})
	close(purged)
	testkit.Until(t, "it is ready", n.isReady)
	if got := n.size(); got != pushes {
		t.Errorf("ready with %d states", got)
	}
}

func TestStreamOfOtherBooksIsReplacedOnce(t *testing.T) {
	t.Parallel()
	server := testenv.NATS(t)
	old, fresh := newBooks(0), newBooks(0)
	old.set("old", "set")
	old.set("old", "set again")
	old.own(t, publish(t, server, Origin{Books: 1, Partitions: 1}))
	n := follow(t, server, nil)
	testkit.Must(t, n.Await(t.Context(), 0, 1))

	fresh.set("fresh", "set")
	fresh.own(t, publish(t, server, Origin{Books: 2, Partitions: 1}))
	n.expect(t, "fresh", "set")
	testkit.Until(t, "the old owner gives way", func() bool { return !old.owner.Whole() })
	n.expectWaiting(t, 0, 1)
	late := follow(t, server, nil)
	testkit.Until(t, "a new node is ready", late.isReady)
	if late.size() != 1 {
		t.Errorf("it has %v", slices.Collect(maps.Keys(late.states)))
	}
}

func TestLargeBatchIsSplit(t *testing.T) {
	t.Parallel()
	whole := &push.Batch{Through: 9, Drained: true, Policy: &wire.Policy{Gzip: make([]byte, 600_000)}, Seen: []wire.Stamp{{Node: 1, Seq: 2}}}
	for i := range 2000 {
		whole.States = append(whole.States, push.State{Subject: wire.Subject{Account: fmt.Sprint(i)}, Data: make([]byte, 1000)})
		whole.Results = append(whole.Results, push.Result{ID: fmt.Sprint(i), Refusal: strings.Repeat("no", 300)})
	}
	joined, parts := &push.Batch{Through: 9, Drained: true, Seen: whole.Seen}, whole.Split()
	for i, part := range parts {
		if size := len(part.Append(nil)); size > push.MaxMessage || part.Drained != (i == len(parts)-1) || part.Through != 9 || len(part.Seen) != 1 {
			t.Errorf("part %d has %d bytes, and Drained is %v", i, size, part.Drained)
		}
		joined.Policy = cmp.Or(joined.Policy, part.Policy)
		joined.States, joined.Results = append(joined.States, part.States...), append(joined.Results, part.Results...)
	}
	if !bytes.Equal(joined.Append(nil), whole.Append(nil)) {
		t.Error("the parts do not add up")
	}
}

func TestPasswordStaysOutOfErrorsAndLogs(t *testing.T) {
	t.Parallel()
	if _, err := Follow(Config{URL: "nats://node:s3cret@host:port"}, nil); err == nil || strings.Contains(err.Error(), "s3cret") {
		t.Errorf("got %v", err)
	}
	lines := make(lineWriter, 100)
	f, err := Follow(Config{URL: "nats://node:s3cret@" + testenv.NATS(t).Addr(), Logger: zerolog.New(lines)}, nil)
	testkit.Must(t, err)
	defer f.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	select {
	case line := <-lines:
		if strings.Contains(line, "s3cret") || !strings.Contains(strings.ToLower(line), "authorization") {
			t.Errorf("logged %s", line)
		}
	case <-ctx.Done():
		t.Error("a wrong password was not logged")
	}
}

type lineWriter chan string

func (w lineWriter) Write(line []byte) (int, error) {
	select {
	case w <- string(line):
	default:
	}
	return len(line), nil
}

// BenchmarkPropagation times a batch from Push to apply.
func BenchmarkPropagation(b *testing.B) {
	server, source := testenv.NATS(b), newBooks(0)
	owner := source.own(b, publish(b, server, Origin{Books: 1, Partitions: 1}))
	n := follow(b, server, nil)
	testkit.Until(b, "it is ready", func() bool { return n.isReady() && owner.Whole() })
	for b.Loop() {
		batch := source.set("a", "state")
		offset := batch.Through.Offset()
		owner.Push(batch)
		testkit.Must(b, n.Await(b.Context(), 0, offset))
	}
}
