package ledger

import (
	"context"
	"math"
)

// Fate is an event or check as it stands now. Its Cost and Unpriced include its corrections.
type Fate struct {
	Entry
	Void bool
	// Reused is set if a later event has the same id. A void of that id would take the later one.
	Reused bool
}

// Fates returns every booking of these ids, the newest of each id first. It is for readers outside the fold.
func Fates(ctx context.Context, source Source, ids []Identity) (fates []Fate, err error) {
	found, err := source.Booked(ctx, ids)
	if err != nil {
		return nil, err
	}
	b := bookings{wanted: map[Identity]*booking{}, stored: math.MaxInt64}
	for _, id := range ids {
		b.wanted[id] = nil
	}
	b.addStored(found)
	for _, id := range ids {
		newest := b.wanted[id]
		for booked := newest; booked != nil; booked = booked.earlier {
			fates = append(fates, Fate{booked.Entry, booked.void, booked != newest})
		}
		delete(b.wanted, id)
	}
	return fates, nil
}
