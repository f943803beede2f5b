package store

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-faster/city"

	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
)

// Sources is those of one owner's partitions, and what they know to be stored.
type Sources struct {
	store   *Store
	sources []*Source
	// A lookup of many scattered ids reads the whole of tg_ids, and one of a new subject holds up its partition.
	ids, subjects known
}

// Sources returns an empty set.
func (s *Store) Sources() *Sources {
	idsSince := func(since int64) string {
		// A smaller number would be taken for days.
		return fmt.Sprintf("FROM tg_ids WHERE month >= toDate(%d, 'UTC')", max(since/int64(time.Second), 1<<16))
	}
	return &Sources{
		store: s,
		ids:   known{what: "ids", mostRoom: 128 << 20, hash: "hash", rows: idsSince, wanted: make(chan int64, 1)},
		subjects: known{
			what: "subjects", mostRoom: 32 << 20, hash: `cityHash64(concat(char(toInt8(kind)), account, char(0), id))`,
			rows: func(int64) string { return "FROM tg_subjects WHERE toInt8(kind) >= 0" }, wanted: make(chan int64, 1),
		},
	}
}

// These give the same hashes as the SQL above.

func hashID(id ledger.Identity) (uint64, bool) {
	if !scattered(id.ID) {
		return 0, false
	}
	return city.CH64([]byte(id.ID)), true
}

func hashSubject(id wire.Subject) (uint64, bool) {
	name := append(make([]byte, 0, 128), byte(id.Scope))
	return city.CH64(append(append(append(name, id.Account...), 0), id.ID...)), true
}

// Add returns the source of a partition that starts from a checkpoint's receipts. Add them all before calling Keep.
func (all *Sources) Add(from Receipts) *Source {
	source := &Source{store: all.store, all: all}
	source.receipts.Store(&from)
	all.sources = append(all.sources, source)
	return source
}

// Keep loads what spares the sources lookups, until ctx ends. They are right without it.
func (all *Sources) Keep(ctx context.Context, failed func(error)) {
	var keeping sync.WaitGroup
	keeping.Go(func() { all.ids.keep(ctx, all, failed) })
	keeping.Go(func() { all.subjects.keep(ctx, all, failed) })
	keeping.Wait()
}

func (all *Sources) receipts() (receipts []Receipts) {
	for _, source := range all.sources {
		receipts = append(receipts, source.Receipts())
	}
	return receipts
}

// Source is the ledger.Source of one partition's owner. Each of its lookups proves that the
// replica has all that the partition has stored. It is safe for concurrent use.
type Source struct {
	store    *Store
	all      *Sources
	receipts atomic.Pointer[Receipts]
	// asked counts the ids and subjects that no filter has spared a lookup.
	asked atomic.Int64
}

// Stored takes the receipts and the writes of a commit. Call it before the fold forgets what that stored.
func (s *Source) Stored(r Receipts, w *ledger.Writes) {
	// In this order, a filter that is loading either proves these receipts or is told of these writes.
	s.receipts.Store(&r)
	s.all.ids.add(len(w.Entries), func(i int) (uint64, bool) { return hashID(ledger.Identity{ID: w.Entries[i].ID}) })
	s.all.subjects.add(len(w.Subjects), func(i int) (uint64, bool) { return hashSubject(w.Subjects[i].Subject) })
}

// Asked counts the ids and subjects that have been looked up.
func (s *Source) Asked() int64 { return s.asked.Load() }

// Receipts returns those of the last commit.
func (s *Source) Receipts() Receipts { return *s.receipts.Load() }

// Subjects implements ledger.Source.
func (s *Source) Subjects(ctx context.Context, ids []wire.Subject) ([]ledger.SubjectRow, error) {
	suspects, _ := sift(ctx, &s.all.subjects, ids, 0, hashSubject)
	s.asked.Add(int64(len(suspects)))
	if len(suspects) == 0 {
		return nil, nil
	}
	return s.store.Subjects(Proving(ctx, s.Receipts()), suspects)
}

// Entries implements ledger.Source.
func (s *Source) Entries(ctx context.Context, ids []ledger.Identity, since int64) ([]ledger.Earlier, error) {
	ctx = Proving(ctx, s.Receipts())
	suspects, sifted := sift(ctx, &s.all.ids, ids, since, hashID)
	s.asked.Add(int64(len(suspects)))
	if !sifted {
		return s.store.Entries(ctx, ids, since)
	}
	return s.store.entriesOf(ctx, suspects, since)
}

// Booked implements ledger.Source.
func (s *Source) Booked(ctx context.Context, ids []ledger.Identity) ([]ledger.Entry, error) {
	return s.store.Booked(Proving(ctx, s.Receipts()), ids)
}

// Commands implements ledger.Source.
func (s *Source) Commands(ctx context.Context, ids []ledger.Identity) ([]ledger.Earlier, error) {
	return s.store.Commands(Proving(ctx, s.Receipts()), ids)
}

// Since implements ledger.Source.
func (s *Source) Since(ctx context.Context, accounts []string, since int64, visit func(*ledger.Entry)) error {
	return s.store.Since(Proving(ctx, s.Receipts()), accounts, since, visit)
}
