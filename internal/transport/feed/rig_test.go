package feed

import (
	"context"
	"errors"
	"maps"
	"sync"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/core/push"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testkit"
)

// servers is one NATS server or a cluster.
type servers interface {
	URL() string
	NodeURL() string
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func publish(t testing.TB, server servers, origin Origin) *Publisher {
	p, err := NewPublisher(Config{URL: server.URL()}, origin, func() {})
	testkit.Must(t, err)
	t.Cleanup(p.Close)
	return p
}

// books is a Source in which every change is stored at once.
type books struct {
	partition int
	current   time.Time
	owner     *Owner
	close     func()
	// Settle closes stalled and waits for resumed, if they are set.
	stalled, resumed chan struct{}

	mu      sync.Mutex
	through wire.Position
	states  map[string]string
}

func newBooks(partition int) *books {
	return &books{partition: partition, current: time.Now(), through: wire.NoPosition, states: map[string]string{}}
}

func (b *books) own(t testing.TB, p *Publisher) *Owner {
	b.owner = p.Own(b.partition, b)
	b.close = sync.OnceFunc(b.owner.Close)
	t.Cleanup(b.close)
	b.owner.Current(b.current)
	b.owner.Push(&push.Batch{Partition: b.partition, Through: b.through, Drained: true})
	return b.owner
}

// set returns the batch that would tell nodes.
func (b *books) set(account, state string) *push.Batch {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.through++
	b.states[account] = state
	return &push.Batch{Partition: b.partition, Through: b.through, Drained: true, States: []push.State{{Subject: wire.Subject{Account: account}, Data: []byte(state)}}}
}

func (b *books) drop(account string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.through++
	delete(b.states, account)
}

func (b *books) stall()  { b.stalled, b.resumed = make(chan struct{}), make(chan struct{}) }
func (b *books) resume() { close(b.resumed) }

func (b *books) Settle(ctx context.Context) error {
	if b.stalled != nil && !isClosed(b.stalled) {
		close(b.stalled)
		select {
		case <-b.resumed:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

func (b *books) Snapshot(context.Context) (*push.Batch, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	batch := &push.Batch{Partition: b.partition, Through: b.through}
	for account, state := range b.states {
		batch.States = append(batch.States, push.State{Subject: wire.Subject{Account: account}, Data: []byte(state)})
	}
	return batch, nil
}

// node keeps each account's state with the highest position.
type node struct {
	*Follower
	mu     sync.Mutex
	states map[string]versioned
}

type versioned struct {
	partition int
	through   wire.Position
	state     string
}

// follow reads as the user who may do nothing else. It calls before ahead of each batch.
func follow(t testing.TB, server servers, before func(*node, *push.Batch)) *node {
	n := &node{states: map[string]versioned{}}
	forget := func(partition int, before wire.Position) {
		n.mu.Lock()
		defer n.mu.Unlock()
		maps.DeleteFunc(n.states, func(_ string, v versioned) bool { return v.partition == partition && v.through < before })
	}
	started := make(chan struct{})
	defer close(started)
	var err error
	n.Follower, err = Follow(Config{URL: server.NodeURL(), Forget: forget}, func(b *push.Batch) {
		if <-started; before != nil {
			before(n, b)
		}
		n.mu.Lock()
		defer n.mu.Unlock()
		for _, s := range b.States {
			if b.Through >= n.states[s.Subject.Account].through {
				n.states[s.Subject.Account] = versioned{b.Partition, b.Through, string(s.Data)}
			}
		}
	})
	testkit.Must(t, err)
	t.Cleanup(n.Close)
	return n
}

func (n *node) isReady() bool { return isClosed(n.Ready()) }

func (n *node) get(account string) string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.states[account].state
}

func (n *node) size() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.states)
}

func (n *node) expect(t *testing.T, account, state string) {
	t.Helper()
	testkit.Until(t, account+" is "+state, func() bool { return n.get(account) == state })
}

func (n *node) expectWaiting(t *testing.T, partition int, offset int64) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if err := n.Await(ctx, partition, offset); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("Await(%d, %d) returned %v", partition, offset, err)
	}
}
