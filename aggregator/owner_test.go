package aggregator

import (
	"slices"
	"testing"

	"github.com/tallygate/tallygate/internal/books"
	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/transport/feed"
	"github.com/tallygate/tallygate/internal/transport/topic"
)

// newOwner returns a term that does not run, so that a test can take its steps in any order.
func newOwner(t testing.TB, tables *store.Store, partitions int) *term {
	a := &Aggregator{books: &books.Books{Store: tables, Topic: topic.Open(topic.Config{})}}
	a.metrics = newMetrics(a)
	a.origin = feed.Origin{Partitions: partitions}
	var ids []int
	for id := range partitions {
		ids = append(ids, id)
	}
	owner, err := a.newTerm(t.Context(), ids, membership{})
	testkit.Must(t, err)
	return owner
}

// foldIn is what a partition does with a fetch.
func (t *term) foldIn(tb testing.TB, id int, fetched []ledger.Input) error {
	p := t.partitions[id]
	inputs, err := p.decode(slices.Clone(fetched))
	testkit.Must(tb, err)
	err = p.apply(tb.Context(), inputs)
	p.fold.TakePush(len(inputs)*3, false) // a subject that waits to be pushed is not evicted
	return err
}
