package topic

import (
	"context"
	"sync"
	"time"

	"github.com/tallygate/tallygate/internal/core/wire"
)

// AskAfter is how long a reader should wait for what may be under way, before it calls AskForFlush.
const AskAfter = 150 * time.Millisecond

// flushRequests has where each partition ended when a flush of it was last asked for.
type flushRequests struct {
	mu    sync.Mutex
	asked map[int]int64
}

// AskForFlush tells the owners of partitions that a reader is waiting, since they put off a small
// flush and minor pushes otherwise. One request serves all who wait for the records before it.
func (t *Topic) AskForFlush(ctx context.Context, partitions []int, ranges []Range) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	var asking sync.WaitGroup
	defer asking.Wait()
	requests := &t.flushRequests
	requests.mu.Lock()
	defer requests.mu.Unlock()
	if requests.asked == nil {
		requests.asked = map[int]int64{}
	}
	for _, partition := range partitions {
		// The request itself may be the last message.
		end, asked := ranges[partition].End, requests.asked[partition]
		if asked > 0 && (end == asked || end == asked+1) {
			continue
		}
		requests.asked[partition] = end
		asking.Go(func() {
			// Without it, the flush is only later.
			_ = t.Write(ctx, partition, []Message{{Value: []byte(wire.FlushRequest)}})
		})
	}
}
