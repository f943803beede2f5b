package store

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testkit"
)

func TestKnownIDsMissNoStoredIDAndPassFewNewOnes(t *testing.T) {
	s, now := migrated(t), time.Now().UnixNano()
	known := s.Sources()
	source := known.Add(Receipts{})
	var stored []ledger.Identity
	commit := func(count int, arrived int64) {
		var entries []ledger.Entry
		for range count {
			// Hashes of each length take another path.
			id := ledger.Identity{Account: "a", ID: (uuid.NewString() + uuid.NewString())[:12+len(stored)%60]}
			entries = append(entries, ledger.Entry{Position: wire.Position(len(stored)), Kind: ledger.EntryEvent, Arrived: arrived, Account: id.Account, ID: id.ID})
			stored = append(stored, id)
		}
		testkit.Must(t, s.WriteEntries(t.Context(), []Writes{{Writes: ledger.Writes{Entries: entries}}}))
		source.Stored(Receipts{}, &ledger.Writes{Entries: entries})
	}
	expectAll := func(ids []ledger.Identity, since int64) {
		t.Helper()
		found, err := source.Entries(t.Context(), ids, since)
		if err != nil || len(found) != len(ids) {
			t.Fatalf("found %d of %d stored ids; error %v", len(found), len(ids), err)
		}
	}
	longAgo := now - int64(90*24*time.Hour)
	commit(500, longAgo)
	commit(500, now)

	ctx, stop := context.WithCancel(t.Context())
	var keeping sync.WaitGroup
	defer keeping.Wait()
	defer stop()
	keeping.Go(func() { known.Keep(ctx, func(err error) { t.Error(err) }) })
	var fresh []ledger.Identity
	for range 5000 {
		fresh = append(fresh, ledger.Identity{Account: "a", ID: uuid.NewString()})
	}
	testkit.Until(t, "the filter has loaded", func() bool {
		commit(50, now) // some of these meet the load
		suspects, sifted := sift(t.Context(), &known.ids, fresh[:100], now-1, hashID)
		return sifted && len(suspects) < 100
	})
	commit(500, now)
	expectAll(stored[500:], now-1)
	if suspects, sifted := sift(t.Context(), &known.ids, fresh, now-1, hashID); !sifted || len(suspects) > 5 {
		t.Errorf("%d of %d new ids would be looked up", len(suspects), len(fresh))
	}

	// A longer dedupe window needs ids that the filter was not given.
	expectAll(stored, longAgo-1)
	testkit.Until(t, "the filter has loaded again", func() bool {
		_, sifted := sift(t.Context(), &known.ids, fresh[:100], longAgo-1, hashID)
		return sifted
	})
	expectAll(stored, longAgo-1)
}

func TestKnownSubjectsMissNoStoredOne(t *testing.T) {
	s := migrated(t)
	known := s.Sources()
	source := known.Add(Receipts{})
	var stored []wire.Subject
	commit := func() {
		w := Writes{Writes: ledger.Writes{Checkpoint: ledger.Start}}
		for scope := range wire.Scopes {
			id := wire.Subject{Scope: scope, Account: strings.Repeat("é", len(stored)%90), ID: fmt.Sprint(len(stored))}
			w.Subjects, stored = append(w.Subjects, ledger.SubjectRow{Subject: id, Idle: counter.Never}), append(stored, id)
		}
		testkit.Must(t, s.Commit(t.Context(), []Writes{w}, 1))
		source.Stored(Receipts{}, &w.Writes)
	}
	for range 12 {
		commit()
	}
	ctx, stop := context.WithCancel(t.Context())
	var keeping sync.WaitGroup
	defer keeping.Wait()
	defer stop()
	keeping.Go(func() { known.Keep(ctx, func(err error) { t.Error(err) }) })
	testkit.Until(t, "a new subject needs no lookup", func() bool {
		suspects, _ := sift(t.Context(), &known.subjects, []wire.Subject{{Account: "new"}}, 0, hashSubject)
		return len(suspects) == 0
	})
	commit()
	found, err := source.Subjects(t.Context(), stored)
	if err != nil || len(found) != len(stored) {
		t.Errorf("found %d of %d stored subjects; error %v", len(found), len(stored), err)
	}
}

// A page is binary, and may end in any byte.
func TestAPageThatEndsInANewlineIsWhole(t *testing.T) {
	s, now := migrated(t), time.Now().UnixNano()
	id := ledger.Identity{Account: "a"}
	for i, hash := 0, uint64(0); hash>>56 != '\n'; i++ {
		id.ID = fmt.Sprint(i)
		hash, _ = hashID(id)
	}
	entries := []ledger.Entry{{Kind: ledger.EntryEvent, Arrived: now, Account: id.Account, ID: id.ID}}
	testkit.Must(t, s.WriteEntries(t.Context(), []Writes{{Writes: ledger.Writes{Entries: entries}}}))
	known := s.Sources()
	testkit.Must(t, known.ids.load(t.Context(), known, 0))
	if suspects, sifted := sift(t.Context(), &known.ids, []ledger.Identity{id, {ID: "new"}}, now, hashID); !sifted || len(suspects) != 1 || suspects[0] != id {
		t.Errorf("the filter passes %v", suspects)
	}
}
