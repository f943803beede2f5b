package dashboard

import (
	"context"
	"sync"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
)

// panel is a part of a page that can fail by itself.
type panel[T any] struct {
	Data   T
	Failed bool
}

const queryLimit = 10 * time.Second

func load[T any](ctx context.Context, d *dashboard, read func(context.Context) (T, error)) panel[T] {
	bounded, cancel := context.WithTimeout(ctx, queryLimit)
	defer cancel()
	data, err := read(bounded)
	if err != nil && ctx.Err() == nil {
		d.log.Warn().Err(err).Msg("a panel of the dashboard cannot be read")
	}
	return panel[T]{data, err != nil}
}

func together(jobs ...func()) {
	var running sync.WaitGroup
	for _, job := range jobs {
		running.Go(job)
	}
	running.Wait()
}

// memo shares a panel among all who have the page open. A result is kept for some
// multiple of the time that it took, so large books refresh less often rather than
// keep ClickHouse busy.
type memo[K comparable, T any] struct {
	mu      sync.Mutex
	entries map[K]*remembered[T]
}

type remembered[T any] struct {
	sync.Mutex
	panel[T]
	until time.Time
}

const (
	shortestKeep = time.Second
	keepFactor   = 10
	maxMemos     = 256
)

func (m *memo[K, T]) get(d *dashboard, key K, read func(context.Context) (T, error)) panel[T] {
	m.mu.Lock()
	entry := m.entries[key]
	if entry == nil {
		if m.entries == nil || len(m.entries) >= maxMemos {
			m.entries = map[K]*remembered[T]{}
		}
		entry = &remembered[T]{}
		m.entries[key] = entry
	}
	m.mu.Unlock()

	entry.Lock()
	defer entry.Unlock()
	if start := time.Now(); start.After(entry.until) {
		// Not the request's context: others may be waiting for the result.
		entry.panel = load(context.Background(), d, read)
		keep := shortestKeep
		if !entry.Failed {
			keep = min(max(keep, keepFactor*time.Since(start)), 30*time.Second)
		}
		entry.until = time.Now().Add(keep)
	}
	return entry.panel
}

// current is a memo's key that changes with each action, so that the action shows at once.
type current[K comparable] struct {
	key     K
	actions int64
}

func afterActions[K comparable](d *dashboard, key K) current[K] {
	return current[K]{key, d.actions.Load()}
}

// selectRows returns a copy of row for each result that it scans into dest, which points into row.
func selectRows[Row any](ctx context.Context, d *dashboard, query string, p store.Params, row *Row, dest ...any) (rows []Row, err error) {
	err = d.api.Books.Store.Select(ctx, query, p, dest, func() error {
		rows = append(rows, *row)
		return nil
	})
	return rows, err
}
