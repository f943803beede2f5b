package aggregator

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testenv"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/transport/topic"
)

var seeds = flag.Uint64("seeds", 3, "how many schedules TestBooksEqualANaiveSum tries")

// actor is an owner that moves one step at a time.
type actor struct {
	*term
	flush *flush
	steps []func(context.Context) error
}

// step folds a batch or makes one request of a flush. It returns false if the owner must start again.
func (a *actor) step(t *testing.T, random *rand.Rand, log [][]ledger.Input) bool {
	if a.flush == nil || random.IntN(4) == 0 {
		for id, p := range a.partitions {
			rest := log[id][p.fold.Position()+1:]
			err := a.foldIn(t, id, rest[:min(len(rest), random.IntN(16))])
			if errors.Is(err, ledger.ErrAhead) {
				return false
			}
			testkit.Must(t, err)
		}
		if a.flush == nil {
			a.flush = a.take()
			a.steps = a.flush.steps()
		}
		return true
	}
	testkit.Must(t, a.steps[0](t.Context()))
	if random.IntN(10) == 0 {
		return true // the acknowledgement was lost, so it is sent again
	}
	if a.steps = a.steps[1:]; len(a.steps) == 0 {
		keep := []int{0, 3, 20, 1000}
		a.flush.finish(ledger.Keep{Subjects: keep[random.IntN(4)], Bytes: 200 * keep[random.IntN(4)]}, 200*keep[random.IntN(4)])
		a.flush = nil
	}
	return true
}

func (a *actor) done(log [][]ledger.Input) bool {
	return !slices.ContainsFunc(a.partitions, func(p *partition) bool { return int(p.storedPosition())+1 < len(log[p.id]) })
}

// The owner may crash, or stall and be replaced, between any two requests. One that
// has stalled carries on now and then, as if it still owned the partitions.
func TestBooksEqualANaiveSum(t *testing.T) {
	t.Parallel()
	const partitions = 2
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			random := rand.New(rand.NewPCG(seed, 0))
			h := newHistory(t, random, partitions, 240)
			books := openStore(t, testenv.ClickHouse(t))
			takeOver := func() *actor { return &actor{term: newOwner(t, books, partitions)} }

			var stalled *actor
			for owner := takeOver(); !owner.done(h.log); {
				switch roll := random.IntN(100); {
				case roll < 3:
					owner = takeOver()
				case roll < 6:
					owner, stalled = takeOver(), owner
				case roll < 10 && stalled != nil:
					for n := random.IntN(20); n > 0 && stalled != nil; n-- {
						if !stalled.step(t, random, h.log) {
							stalled = nil
						}
					}
				case !owner.step(t, random, h.log):
					owner = takeOver()
				}
			}
			if stalled != nil {
				for _, step := range stalled.steps {
					testkit.Must(t, step(t.Context()))
				}
			}

			for query, want := range h.tables() {
				expectRows(t, books, query, want)
			}
			expectUndisturbedFold(t, books, h.log)
		})
	}
}

// expectUndisturbedFold compares what has no naive sum, the decisions and the subjects'
// states, with what one fold of the whole log gives.
func expectUndisturbedFold(t *testing.T, books *store.Store, log [][]ledger.Input) {
	var decisions, states []string
	for id, inputs := range log {
		fold, err := ledger.New(id, ledger.Start, nil, emptySource{})
		testkit.Must(t, err)
		inputs, err = (&partition{reader: reader{topic: topic.Open(topic.Config{})}}).decode(slices.Clone(inputs))
		testkit.Must(t, err)
		testkit.Must(t, fold.Run(t.Context(), inputs))
		w := fold.TakeWrites()
		for _, d := range w.Decisions {
			decisions = append(decisions, fmt.Sprintf("%d %d %d %s %s", id, d.Position, d.Index, d.Subject.Account, d.Type))
		}
		for _, s := range w.Subjects {
			states = append(states, fmt.Sprintf("%s %s %d %X", s.Subject.Account, s.Subject.ID, s.Position, s.State))
		}
	}
	expectRows(t, books, "SELECT partition, position, ordinal, account, type FROM decisions", decisions)
	expectRows(t, books, "SELECT account, id, position, hex(state) FROM tg_subjects FINAL WHERE account != ''", states)
}

type emptySource struct{}

func (emptySource) Since(context.Context, []string, int64, func(*ledger.Entry)) error { return nil }

func (emptySource) Subjects(context.Context, []wire.Subject) ([]ledger.SubjectRow, error) {
	return nil, nil
}

func (emptySource) Entries(context.Context, []ledger.Identity, int64) ([]ledger.Earlier, error) {
	return nil, nil
}

func (emptySource) Commands(context.Context, []ledger.Identity) ([]ledger.Earlier, error) {
	return nil, nil
}

func expectRows(t *testing.T, books *store.Store, query string, want []string) {
	t.Helper()
	got, err := table(t.Context(), books, query)
	testkit.Must(t, err)
	if want = slices.Sorted(slices.Values(want)); !slices.Equal(got, want) {
		without := func(rows, others []string) []string {
			rows = slices.DeleteFunc(slices.Clone(rows), func(row string) bool { return slices.Contains(others, row) })
			return rows[:min(len(rows), 3)]
		}
		t.Errorf("%.60s: %d rows, want %d\nhas   %q\nlacks %q", query, len(got), len(want), without(got, want), without(want, got))
	}
}

func TestOwnerStartsAgainWhenAFormerOneStoresAhead(t *testing.T) {
	t.Parallel()
	h := newHistory(t, rand.New(rand.NewPCG(1, 0)), 1, 60)
	books := openStore(t, testenv.ClickHouse(t))
	stalled, owner := newOwner(t, books, 1), newOwner(t, books, 1)
	testkit.Must(t, stalled.foldIn(t, 0, h.log[0]))
	testkit.Must(t, stalled.take().run(t.Context()))
	if err := owner.foldIn(t, 0, h.log[0]); !errors.Is(err, ledger.ErrAhead) {
		t.Fatalf("got %v", err)
	}
	testkit.Must(t, owner.take().run(t.Context()))
	for query, want := range h.tables() {
		expectRows(t, books, query, want)
	}
}

func (emptySource) Booked(context.Context, []ledger.Identity) ([]ledger.Entry, error) {
	return nil, nil
}
