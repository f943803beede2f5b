package push

import (
	"slices"

	"github.com/tallygate/tallygate/internal/core/wire"
)

// Overlay brings a snapshot up to a later position. changes must have every subject that has
// changed since the snapshot, and may have more. Neither batch may be used again.
func (t *Batch) Overlay(changes *Batch) *Batch {
	if t.Through >= changes.Through {
		return t
	}
	changed := make(map[wire.Subject]bool, len(changes.States))
	for _, s := range changes.States {
		changed[s.Subject] = true
	}
	unchanged := slices.DeleteFunc(t.States, func(s State) bool { return changed[s.Subject] })
	changes.States = append(unchanged, changes.States...)
	return changes
}
