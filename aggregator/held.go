package aggregator

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/chans"
)

// A record that a later release may be able to fold is never skipped unasked. Its partition
// is held before it, until an operator sets it aside. That order is a later record of the
// same partition, so whoever reads the log again finds it too, and makes the same books.

// place is where a record is in the log.
type place struct {
	partition int
	position  wire.Position
}

// obstacle returns why a parsed input cannot be folded, or nil.
func (p *partition) obstacle(in *ledger.Input) error {
	if in.Err != nil && errors.Is(in.Err, wire.ErrNewerVersion) {
		return in.Err
	}
	return p.stuck[in.Position]
}

// noteStuck has later terms hold the partition before a record that has spoiled its fold.
// The caller holds p.mu.
func (p *partition) noteStuck(stuck *ledger.StuckError) {
	p.spoiled = true
	p.term.stuck.Store(place{p.id, stuck.Position}, stuck.Cause)
	p.term.log.Error().Err(stuck).Int("partition", p.id).Str("stack", stuck.Stack).Msg("resuming from the last checkpoint, up to a record that cannot be folded")
}

// stuckIn returns the causes that earlier terms noted for a partition.
func (a *Aggregator) stuckIn(partition int) map[wire.Position]error {
	causes := map[wire.Position]error{}
	for key, cause := range a.stuck.Range {
		if at := key.(place); at.partition == partition {
			causes[at.position] = cause.(error)
		}
	}
	return causes
}

func (p *partition) isSetAside(in *ledger.Input) bool {
	offset := in.Position.Offset()
	return slices.ContainsFunc(p.orders, func(o wire.SetAside) bool { return o.From <= offset && offset <= o.Through })
}

// hold reads ahead of an input until it finds an order to set that aside.
func (p *partition) hold(ctx context.Context, in *ledger.Input, cause error) error {
	t, offset := p.term, in.Position.Offset()
	ahead := reader{topic: t.books.Topic, partition: p.id, last: ledger.Checkpoint{Position: in.Position, Fingerprint: in.Fingerprint()}}
	defer ahead.close()
	defer p.held.Store(false)
	p.current.Store(max(p.current.Load(), p.timeline.Last()))
	chans.Nudge(t.backlog.pressing)
	var logged time.Time
	for {
		var later []ledger.Input
		var end int64
		err := t.persist(ctx, "reading the topic", func(ctx context.Context) (err error) {
			later, end, err = ahead.fetch(ctx, nil, fetchBytes)
			return err
		})
		if err != nil {
			return err
		}
		p.noteOrders(later)
		if p.isSetAside(in) {
			return nil
		}
		if ahead.last.Position.Offset()+1 < end || time.Since(logged) < 30*time.Second {
			continue
		}
		logged = time.Now()
		p.held.Store(true)
		t.log.Error().Err(cause).Int("partition", p.id).Int64("offset", offset).Msg(fmt.Sprintf(
			"a partition is held at a record that cannot be counted: upgrade the aggregators, or leave it unbilled with `tallygate set-aside --partition %d --offset %d`",
			p.id, offset))
	}
}

func (p *partition) noteOrders(inputs []ledger.Input) {
	var r wire.Record
	for i := range inputs {
		err := p.decoder.Parse(&r, inputs[i].Value)
		if err == nil && r.Kind == wire.KindSetAside {
			// An order speaks only of what came before it.
			order := wire.SetAside{From: r.SetAside.From, Through: min(r.SetAside.Through, inputs[i].Position.Offset())}
			if !slices.Contains(p.orders, order) {
				p.orders = append(p.orders, order)
			}
		}
	}
}
