package ledger

import (
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/pack"
)

// Keep says how much of what is stored a fold keeps in memory. It looks the rest up.
type Keep struct {
	// Subjects is about how many stay ready for use, and Bytes bounds those that stay encoded.
	Subjects, Bytes int
}

// Stored says that these Writes are in the source, so that the fold may forget what it can find there.
func (f *Fold) Stored(w *Writes, keep Keep) {
	through := w.Checkpoint.Position
	f.recent.stored(through, f.progress.Position)
	f.bookings.forget(through)
	for id, answer := range f.answers {
		if answer.Position <= through {
			delete(f.answers, id)
		}
	}
	var value pack.Writer
	for i := range w.Subjects {
		row := &w.Subjects[i]
		value = value[:0]
		value.Int(int64(row.Position))
		value = append(value, row.State...)
		f.shelf.Put(shelfName(row.Subject), value)
	}
	f.shelf.Trim(keep.Bytes, func([]byte) {})
	for id, t := range f.subjects {
		if len(f.subjects) <= keep.Subjects {
			break
		}
		if t.position <= through && t.queued == unqueued {
			delete(f.subjects, id)
		}
	}
}

func shelfName(id wire.Subject) pack.Name { return pack.NameOf(uint8(id.Scope), id.Account, id.ID) }

// unshelve fills in a subject from the shelf, and reports whether it is there.
func (f *Fold) unshelve(t *tracked) bool {
	value, found := f.shelf.Get(shelfName(t.id))
	if found {
		r := pack.NewReader(value)
		position := wire.Position(r.Int())
		t.load(position, r.Rest())
	}
	return found
}
