package aggregator

import (
	"context"
	"sync"

	"github.com/tallygate/tallygate/internal/util/chans"
)

const (
	// maxBacklog bounds the memory of what is folded but not yet in a flush. The flush
	// under way holds as much again, and each partition may add one fetch.
	maxBacklog = 64 << 20
	// maxSubjects bounds it where most records change a subject of their own, each of which takes about 2 KB.
	maxSubjects = 70_000
	// recordOverhead is about what a record takes in memory beyond its own bytes.
	recordOverhead = 350
)

// backlog stands between the partitions and the flusher: it tells the flusher when
// there is work, and holds the partitions back when ClickHouse does not keep up.
type backlog struct {
	// waiting says that there is something to flush, and pressing that it should not wait.
	// wanted says that it should wait no longer than the flush interval.
	waiting, wanted, pressing chan struct{}

	mu              sync.Mutex
	bytes, subjects int
	// taken is closed when the flusher takes what there is.
	taken chan struct{}
}

func newBacklog() *backlog {
	return &backlog{waiting: make(chan struct{}, 1), wanted: make(chan struct{}, 1), pressing: make(chan struct{}, 1), taken: make(chan struct{})}
}

func (b *backlog) add(bytes, subjects int, pressing bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.bytes, b.subjects = b.bytes+bytes, b.subjects+subjects
	if pressing || b.full() {
		chans.Nudge(b.pressing)
	}
	if b.bytes >= worthFlushing {
		chans.Nudge(b.wanted)
	}
	chans.Nudge(b.waiting)
}

func (b *backlog) full() bool { return b.bytes >= maxBacklog || b.subjects >= maxSubjects }

// take reports whether the backlog was full.
func (b *backlog) take() (full bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	close(b.taken)
	full = b.full()
	b.bytes, b.subjects, b.taken = 0, 0, make(chan struct{})
	return full
}

// waitForRoom returns false if ctx ends.
func (b *backlog) waitForRoom(ctx context.Context) bool {
	b.mu.Lock()
	full, taken := b.full(), b.taken
	b.mu.Unlock()
	if full {
		select {
		case <-taken:
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}
