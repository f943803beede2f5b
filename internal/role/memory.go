package role

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/tallygate/tallygate/internal/util/chans"
)

// A process that allocates less than quietBytes in a quietSpell is idle.
const (
	quietSpell = 5 * time.Second
	quietBytes = 8 << 20
)

// releaseWhenIdle gives the system back the memory of each burst, once that is over.
// Left alone, the runtime keeps it for minutes, since an idle process seldom collects.
func releaseWhenIdle(ctx context.Context) {
	allocated := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	for last, busy := uint64(0), false; chans.Sleep(ctx, quietSpell); {
		metrics.Read(allocated)
		total, wasBusy := allocated[0].Value.Uint64(), busy
		if last, busy = total, total-last >= quietBytes; wasBusy && !busy {
			runtime.GC() // a sync.Pool's contents outlast one collection
			debug.FreeOSMemory()
		}
	}
}

// The garbage that a process may gather between collections.
const (
	nodeGarbage       = 64 << 20
	aggregatorGarbage = 256 << 20
)

// paceCollector has the heap grow by about so many bytes between collections, and by at least a
// seventh. Go's own rule is to let it double: a small heap is then collected many times a second,
// and a large one takes twice the memory that it needs. GOGC, if it is set, overrules this.
func paceCollector(ctx context.Context, garbage uint64) {
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for percent := uint64(0); chans.Sleep(ctx, 100*time.Millisecond); {
		metrics.Read(live)
		// A burst can multiply a small heap between two looks, so the share has a bound.
		suited := min(max(100*garbage/max(live[0].Value.Uint64(), 1), 15), 800)
		if suited*10 < percent*9 || suited*9 > percent*10 {
			percent = suited
			debug.SetGCPercent(int(percent))
		}
	}
}
