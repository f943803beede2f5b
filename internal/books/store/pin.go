package store

import (
	"context"
	"sync"
	"time"

	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
)

// Pinned is an account as of the checkpoints.
type Pinned struct {
	Checkpoints []ledger.Checkpoint
	Account     subject.State
	// Receipts are those of the account's partition.
	Receipts Receipts
}

// Pin reads an account at a checkpoint that is no older than any that this store has just
// read. So a caller who has waited for its writes finds them, whichever replica answers.
func (s *Store) Pin(ctx context.Context, account string) (pinned Pinned, err error) {
	var hash uint32
	p := Params{}
	err = s.Select(ctx, "SELECT kafkaMurmurHash("+p.Text(account)+")", p, []any{&hash}, func() error { return nil })
	if err != nil {
		return pinned, err
	}
	var row *ledger.SubjectRow
	err = s.untilFresh(ctx, func() error {
		all, err := s.latest(ctx)
		if err != nil {
			return err
		}
		pinned = Pinned{Checkpoints: checkpointsOf(all), Receipts: Receipts{through: wire.NoPosition}}
		if len(all) > 0 {
			pinned.Receipts = all[int(hash)%len(all)].Receipts
		}
		row, err = s.Subject(Proving(ctx, pinned.Receipts), wire.Subject{Account: account})
		if row != nil && row.Position > pinned.Receipts.through {
			return ErrStale // the checkpoint was
		}
		return err
	})
	if err == nil && row != nil {
		pinned.Account, err = subject.Decode(row.State)
	}
	return pinned, err
}

// Current returns a context that is Proving all the checkpoints that this store has just read, or later ones.
func (s *Store) Current(ctx context.Context) (context.Context, error) {
	var all []Progress
	err := s.untilFresh(ctx, func() (err error) {
		all, err = s.latest(ctx)
		return err
	})
	receipts := make([]Receipts, len(all))
	for i := range all {
		receipts[i] = all[i].Receipts
		// The size of a query is bounded, so with many partitions it asks for the latest of each.
		most := max(ProvenAtOnce*2*recentReceipts/len(all), 1)
		for table, list := range receipts[i].lists {
			receipts[i].lists[table] = list[max(len(list)-most, 0):]
		}
	}
	return Proving(ctx, receipts...), err
}

// Proved is Current, unless ctx is Proving already. It lets several queries share one reading of the checkpoints.
func (s *Store) Proved(ctx context.Context) (context.Context, error) {
	if _, proving := receiptsIn(ctx); proving {
		return ctx, nil
	}
	return s.Current(ctx)
}

// latest reads the checkpoints with their receipts, or fails with ErrStale if one has gone back.
func (s *Store) latest(ctx context.Context) ([]Progress, error) {
	seen := s.newest.positions()
	all, err := s.progress(Proving(ctx), true)
	if err != nil {
		return nil, err
	}
	for i, position := range seen {
		if len(all) == 0 && position != wire.NoPosition || len(all) == len(seen) && all[i].Position < position {
			return nil, ErrStale
		}
	}
	return all, nil
}

func checkpointsOf(all []Progress) []ledger.Checkpoint {
	checkpoints := make([]ledger.Checkpoint, len(all))
	for i := range all {
		checkpoints[i] = all[i].Checkpoint
	}
	return checkpoints
}

// newestSeen has each partition's highest checkpoint. It forgets one that no replica has
// shown for a while, since books that are restored from a backup do go back.
type newestSeen struct {
	mu   sync.Mutex
	seen []sighting
}

type sighting struct {
	position wire.Position
	at       time.Time
}

func (s sighting) current() wire.Position {
	if time.Since(s.at) > mostDelay*time.Second {
		return wire.NoPosition
	}
	return s.position
}

func (n *newestSeen) note(all []Progress) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(all) > 0 && len(all) != len(n.seen) {
		n.seen = make([]sighting, len(all))
	}
	for i := range all {
		if all[i].Position >= n.seen[i].current() {
			n.seen[i] = sighting{all[i].Position, time.Now()}
		}
	}
}

func (n *newestSeen) positions() (all []wire.Position) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, s := range n.seen {
		all = append(all, s.current())
	}
	return all
}
