package store

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/tallygate/tallygate/internal/util/chans"
)

const (
	// leastRoom is the room of the smallest filter, and page is about how many hashes one query loads.
	leastRoom = 1 << 20
	page      = 2 << 20
	// mostProven is how many partitions' receipts for one table fit in a query.
	mostProven = 64
	// worthWaiting is how many things take longer to look up than a filter is likely to take to load.
	worthWaiting = 2000
	// longestWait bounds that wait, during which the partition makes no decision.
	longestWait = 2 * time.Second
	reloadPause = time.Minute
)

// known tells an owner, with no lookup, that most of what is not stored is not. It is a Bloom
// filter of one table, which is loaded when it is first needed, and then told of each commit.
type known struct {
	// what names the things, and mostRoom is how many of them a filter can take.
	what     string
	mostRoom int64
	// hash is the SQL for a row's, and rows returns that for the rows that matter from a time on.
	hash string
	rows func(since int64) string
	// wanted has the time from which a lookup needed rows.
	wanted chan int64

	mu     sync.RWMutex
	filter filter
	// room is how many more hashes the filter can take.
	room int64
	// It has the rows from since on, once loaded is closed.
	since  int64
	loaded chan struct{}
}

// keep loads the filter whenever lookups need another, until ctx ends.
func (k *known) keep(ctx context.Context, all *Sources, failed func(error)) {
	for {
		select {
		case <-ctx.Done():
			return
		case since := <-k.wanted:
			if k.serves(since) {
				continue
			}
			if err := k.load(ctx, all, monthOf(since).UnixNano()); err != nil && ctx.Err() == nil {
				failed(fmt.Errorf("loading the stored %s: %w", k.what, err))
				chans.Sleep(ctx, reloadPause)
			}
		}
	}
}

func (k *known) serves(since int64) bool {
	k.mu.RLock()
	defer k.mu.RUnlock()
	return k.filter != nil && k.since <= since && k.room >= 0
}

func (k *known) load(ctx context.Context, all *Sources, since int64) (err error) {
	loaded := make(chan struct{})
	k.start(nil, 0, since, loaded)
	defer func() {
		if err != nil {
			k.start(nil, 0, 0, nil)
		}
		close(loaded)
	}()
	// A server that has vanished must not hold up those who wait.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer time.AfterFunc(reloadPause, cancel).Stop()

	var count int64
	if err := all.store.each(ctx, "SELECT toInt64(count()) "+k.rows(since), nil, []any{&count}, func() error { return nil }); err != nil {
		return err
	}
	if most := k.mostRoom * 7 / 8; count > most || len(all.sources) > mostProven {
		return fmt.Errorf("there are %d, and this aggregator has %d partitions; a filter serves up to %d, and %d partitions", count, len(all.sources), most, mostProven)
	}
	capacity := min(max(count*3/2, leastRoom), k.mostRoom)
	k.start(newFilter(capacity), capacity, since, loaded)

	// From here on commits are added, so the receipts need only be those of now.
	ctx = Proving(ctx, all.receipts()...)
	pages := uint64(count/page + 1)
	width := math.MaxUint64 / pages
	for i := range pages {
		last := (i + 1) * width
		if i == pages-1 {
			last = math.MaxUint64
		}
		// One string of them all, since the driver takes longer over a row than ClickHouse does.
		query := fmt.Sprintf("SELECT formatRow('RowBinary', groupArray(%s)) %s AND %[1]s BETWEEN %[3]d AND %d", k.hash, k.rows(since), i*width, last)
		var hashes string
		if err := all.store.each(ctx, query, nil, []any{&hashes}, func() error { return k.addPage([]byte(hashes)) }); err != nil {
			return err
		}
	}
	return nil
}

func (k *known) start(f filter, room, since int64, loaded chan struct{}) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.filter, k.room, k.since, k.loaded = f, room, since, loaded
}

func (k *known) addPage(encoded []byte) error {
	count, size := binary.Uvarint(encoded)
	if size <= 0 || uint64(len(encoded)-size) != 8*count {
		return errors.New("a page of hashes is damaged")
	}
	hashes := encoded[size:]
	k.add(int(count), func(i int) (uint64, bool) { return binary.LittleEndian.Uint64(hashes[8*i:]), true })
	return nil
}

// add takes in so many things, of which hashOf says whether each belongs in the filter.
func (k *known) add(count int, hashOf func(i int) (uint64, bool)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for i := 0; k.filter != nil && i < count; i++ {
		if hash, belongs := hashOf(i); belongs && k.filter.add(hash) {
			k.room--
		}
	}
}

// sift returns the things that may be stored, and those that hashOf says do not belong in the
// filter. If there is no filter to tell, it returns them all, and false.
func sift[T any](ctx context.Context, k *known, things []T, since int64, hashOf func(T) (uint64, bool)) (suspects []T, sifted bool) {
	if !slices.ContainsFunc(things, func(thing T) bool { _, belongs := hashOf(thing); return belongs }) {
		return things, true
	}
	since = max(since, 0)
	if !k.serves(since) {
		select {
		case k.wanted <- since:
		default:
		}
	}
	k.mu.RLock()
	loaded := k.loaded
	k.mu.RUnlock()
	if loaded != nil && len(things) >= worthWaiting {
		select {
		case <-loaded:
		case <-time.After(longestWait):
		case <-ctx.Done():
		}
	}

	k.mu.RLock()
	defer k.mu.RUnlock()
	select {
	case <-k.loaded:
	default:
		return things, false
	}
	if k.since > since {
		return things, false
	}
	for _, thing := range things {
		if hash, belongs := hashOf(thing); !belongs || k.filter.has(hash) {
			suspects = append(suspects, thing)
		}
	}
	return suspects, true
}
