package ledger

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// fetch brings into memory all that the inputs need, with one lookup of each kind.
// It changes nothing that a failure would have to undo.
func (f *Fold) fetch(ctx context.Context, inputs []Input) error {
	var (
		missing           = map[wire.Subject]*tracked{}
		entries, commands []Identity
		earliest          = inputs[0].Arrived
	)
	find := func(id wire.Subject) *tracked {
		t := f.subjects[id]
		if t == nil {
			t = missing[id]
		}
		if t == nil {
			id.Account, id.ID = strings.Clone(id.Account), strings.Clone(id.ID)
			t = &tracked{id: id, position: wire.NoPosition}
			if f.unshelve(t) {
				f.subjects[id] = t
			} else {
				missing[id] = t
			}
		}
		return t
	}
	ask := func(id Identity, arrived int64) identityHash {
		hash := hashIdentity(id)
		if !f.recent.knows(id.ID, hash) {
			entries, earliest = append(entries, id), min(earliest, arrived)
		}
		return hash
	}
	for i := range inputs {
		in := &inputs[i]
		in.subjects, in.labels = [wire.Scopes]*tracked{}, nil
		r := &in.Record
		if in.Err != nil || r.Kind == 0 {
			continue
		}
		f.eachSubject(r, func(id wire.Subject) { in.addSubject(find(id)) })
		if r.Kind == wire.KindCommand {
			if r.Command.ID == "" {
				r.Command.ID = IDAt(f.partition, in.Position)
			}
			commands = append(commands, Identity{r.Command.Account, r.Command.ID})
		} else if r.Copy == nil && makesEntry(r.Kind) {
			if r.Event.ID == "" {
				r.Event.ID = IDAt(f.partition, in.Position)
			}
			in.identity = ask(Identity{r.Event.Account, r.Event.ID}, in.Arrived)
			if mayShareCharge(r) && f.policy.Prices.ChargesRequests() {
				ask(marksOfCheck(r.Event.Account, r.Event.ID).changed, in.Arrived)
			}
		}
		if id, marked := f.markOf(r); marked {
			in.mark = ask(id, in.Arrived)
			if call, hasID := marksOfCall(r.Event.Account, r.Event.Admission); hasID && r.Copy == nil {
				ask(call.changed, in.Arrived)
				ask(call.retried, in.Arrived)
			}
		}
	}
	if err := f.fetchEntries(ctx, entries, earliest); err != nil {
		return err
	}
	if err := f.fetchBookings(ctx, inputs); err != nil {
		return err
	}
	for _, booked := range f.bookings.wanted {
		for ; booked != nil; booked = booked.earlier {
			f.eachSubject(&wire.Record{Kind: wire.KindEvent, Event: *booked.names()}, func(id wire.Subject) { find(id) })
		}
	}
	if err := f.fetchCommands(ctx, commands); err != nil {
		return err
	}
	if err := f.loadSubjects(ctx, missing, &inputs[0]); err != nil || len(f.policy.Labels) == 0 {
		return err
	}
	// A key's labels, and so their subjects, are known only now that the key is in memory.
	clear(missing)
	for i := range inputs {
		if in := &inputs[i]; labelByKey(in) {
			f.eachSubject(&in.Record, func(id wire.Subject) { in.addSubject(find(id)) })
		}
	}
	return f.loadSubjects(ctx, missing, &inputs[0])
}

func (f *Fold) loadSubjects(ctx context.Context, missing map[wire.Subject]*tracked, first *Input) error {
	if err := f.fetchSubjects(ctx, missing); err != nil {
		return err
	}
	if err := f.rewind(ctx, missing, first); err != nil {
		return err
	}
	maps.Copy(f.subjects, missing)
	return nil
}

// IDAt names a record that came with no id. It is counted once, but a copy cannot be told from it.
func IDAt(partition int, position wire.Position) string {
	return fmt.Sprintf("record:%d:%d", partition, position)
}

// eachSubject calls visit for each subject that a record may read or change.
func (f *Fold) eachSubject(r *wire.Record, visit func(wire.Subject)) {
	within := func(id wire.Subject) {
		if id.Scope != wire.ScopeAccount && !id.Scope.Shared() {
			visit(wire.Subject{Account: id.Account})
		}
		visit(id)
	}
	switch {
	case r.Kind == wire.KindCommand && r.Command.Key != "":
		within(wire.Subject{Scope: wire.ScopeKey, Account: r.Command.Account, ID: r.Command.Key})
	case r.Kind == wire.KindCommand && r.Command.User != "":
		within(wire.Subject{Scope: wire.ScopeUser, Account: r.Command.Account, ID: r.Command.User})
	case r.Kind == wire.KindCommand && r.Command.Label != "" && r.Command.Type == schema.ResetLimit:
		within(wire.Subject{Scope: wire.ScopeLabel, Account: r.Command.Account, ID: r.Command.Label})
	case r.Kind == wire.KindCommand:
		visit(wire.Subject{Account: r.Command.Account})
	case r.Kind == wire.KindLease:
		within(r.Lease.Subject)
	case r.Kind == wire.KindWake:
		within(*r.Wake)
	case r.Copy != nil:
		if id, ok := wire.SubjectOf(&r.Event, r.Copy.Scope); ok {
			visit(id)
		}
	case r.Kind.HasEvent():
		for scope := wire.ScopeAccount; !scope.Shared(); scope++ {
			if id, ok := wire.SubjectOf(&r.Event, scope); ok && f.needs(scope) {
				visit(id)
			}
		}
		// A correction's labels are those of its booking.
		for _, name := range f.policy.Labels {
			if value := r.Event.Labels[name]; value != "" && r.Event.Account != "" && r.Kind != wire.KindCorrection {
				visit(wire.LabelSubject(r.Event.Account, name, value))
			}
		}
	}
}

// needs reports whether a call's subject in a scope is of any use. A key may have labels that limits count.
func (f *Fold) needs(scope wire.Scope) bool {
	return scope == wire.ScopeAccount || f.policy.Counted[scope] || scope == wire.ScopeKey && len(f.policy.Labels) > 0
}

// Rows past the fold's position were stored by an earlier attempt at these same
// records. They are not earlier copies, so the lookups ignore them.

func (f *Fold) fetchEntries(ctx context.Context, ids []Identity, earliest int64) error {
	f.recent.found = nil
	if len(ids) == 0 {
		return nil
	}
	rows, err := f.source.Entries(ctx, ids, earliest-int64(f.policy.DedupeWindow))
	if err != nil {
		return fmt.Errorf("looking up event ids: %w", err)
	}
	f.recent.found = make(map[identityHash]int64, len(rows))
	slices.SortFunc(rows, func(a, b Earlier) int { return cmp.Compare(a.Position, b.Position) })
	for _, row := range rows {
		if row.Undone {
			row.Arrived = undoneAt
		}
		if row.Position <= f.progress.Position {
			f.recent.found[hashIdentity(row.Identity)] = row.Arrived
		}
	}
	return nil
}

func (f *Fold) fetchCommands(ctx context.Context, ids []Identity) error {
	if len(ids) == 0 {
		return nil
	}
	rows, err := f.source.Commands(ctx, ids)
	if err != nil {
		return fmt.Errorf("looking up command ids: %w", err)
	}
	for _, row := range rows {
		if row.Position <= f.progress.Position {
			f.answers[row.Identity] = row
		}
	}
	return nil
}

func (f *Fold) fetchSubjects(ctx context.Context, missing map[wire.Subject]*tracked) error {
	if len(missing) == 0 {
		return nil
	}
	rows, err := f.source.Subjects(ctx, slices.Collect(maps.Keys(missing)))
	if err != nil {
		return fmt.Errorf("loading subjects: %w", err)
	}
	for _, row := range rows {
		t := missing[row.Subject]
		if t == nil {
			continue
		}
		if row.Position > f.progress.Position {
			return ErrAhead
		}
		t.load(row.Position, row.State)
	}
	return nil
}
