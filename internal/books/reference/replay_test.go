package reference_test

import (
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testkit"
)

// replay folds the log again, in batches of about this size, with a fold that often stores
// its writes, forgets what it can, or is lost. It requires the same books.
func (h *history) replay(batch int, source ledger.Source, store func(ledger.Writes)) {
	again := newMemory()
	if source == nil {
		source = again
	}
	var fold *ledger.Fold
	var taken []ledger.Writes
	restart := func() {
		var err error
		fold, err = ledger.New(0, again.checkpoint, again.policy, source)
		testkit.Must(h, err)
		taken = nil
	}
	flush := func() {
		fold.TakePush(math.MaxInt, false) // what is not yet pushed cannot be forgotten
		for _, w := range taken {
			store(w)
			again.add(w)
			fold.Stored(&w, ledger.Keep{Bytes: 1000})
		}
		taken = nil
	}
	restart()
	for int(again.checkpoint.Position)+1 < len(h.log) {
		rest := h.log[fold.Position()+1:]
		inputs := slices.Clone(rest[:min(1+h.IntN(2*batch), len(rest))])
		var decoder wire.Decoder
		for i := range inputs {
			testkit.Must(h, decoder.Record(&inputs[i].Record, inputs[i].Value, time.Unix(0, inputs[i].Arrived)))
		}
		testkit.Must(h, fold.Run(h.Context(), inputs))
		if h.chance(50) {
			flush() // of what was taken before this batch
		}
		if h.chance(70) {
			taken = append(taken, fold.TakeWrites())
		}
		if h.chance(40) {
			flush()
		}
		if h.chance(20) {
			restart()
		}
	}
	for i := range again.entries {
		if len(again.entries[i].Labels) == 0 {
			again.entries[i].Labels = nil // ClickHouse gives an empty map for none
		}
	}
	sameRows(h, "entries", again.entries, h.books.entries)
	sameRows(h, "commands", again.commands, h.books.commands)
	// The history began after the first policy, which is the first decision.
	sameRows(h, "decisions", again.decisions[1:], h.books.decisions)
	same(h, "the journal of the replay", reflect.DeepEqual(again.moves, h.books.moves), true)
	same(h, "subjects of the replay", len(again.subjects), len(h.books.subjects))
	for id := range maps.Keys(h.books.subjects) {
		same(h, fmt.Sprint("replayed state of ", id), text(again.subjects[id]), text(h.books.subjects[id]))
	}
}

func sameRows[T any](h *history, what string, got, want []T) {
	for i := range min(len(got), len(want)) {
		same(h, "replayed "+what, text(got[i]), text(want[i]))
	}
	same(h, "the number of replayed "+what, len(got), len(want))
}
