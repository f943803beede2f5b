// Package ledger is the fold: it turns one partition's records into entries,
// decisions and subject states.
//
// Its results are a function of the records alone. It reads no clock, and neither
// the size of a batch nor what it has in memory changes them.
package ledger

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/pack"
)

// Input is one message of the partition.
type Input struct {
	Position   wire.Position
	Timestamps Timestamps
	// Arrived is the fold's time for this record, which a Timeline takes from the Timestamps.
	Arrived int64
	// Present, if set, is the reader's clock. It serves only to tell a stored state that is stuck in the future.
	Present    int64
	Key, Value []byte
	// Record is Value decoded, unless Err says why it could not be. With no Kind and
	// no Err the message is passed over, as after it was forwarded.
	Record wire.Record
	Err    error

	// What Run found out before it applied the batch.
	// labels has all its subjects that are labels, and subjects has the last of those.
	subjects       [wire.Scopes]*tracked
	labels         []*tracked
	identity, mark identityHash
}

func (in *Input) addSubject(t *tracked) {
	in.subjects[t.id.Scope] = t
	if t.id.Scope == wire.ScopeLabel && !slices.Contains(in.labels, t) {
		in.labels = append(in.labels, t)
	}
}

// allSubjects yields each subject of the input once.
func (in *Input) allSubjects(yield func(*tracked) bool) {
	for _, list := range [...][]*tracked{in.subjects[:wire.ScopeLabel], in.labels} {
		for _, t := range list {
			if t != nil && !yield(t) {
				return
			}
		}
	}
}

// subjectOf returns the input's subject that a limit counts, or nil.
func (in *Input) subjectOf(l *policy.Limit) *tracked {
	if l.Label == "" {
		return in.subjects[l.Scope]
	}
	for _, t := range in.labels {
		if name, _, _ := strings.Cut(t.id.ID, "="); name == l.Label {
			return t
		}
	}
	return nil
}

// Fold is one partition's fold. It is not safe for concurrent use.
type Fold struct {
	partition int
	source    Source
	progress  Checkpoint
	policy    *policy.Policy
	// policyRecord is the policy as it is stored and pushed, or nil if there has been none.
	policyRecord *wire.Policy

	subjects map[wire.Subject]*tracked
	// shelf has subjects as this fold has stored them.
	shelf  pack.Shelf
	recent recentIDs
	// answers has the commands that are not known to be stored, and those just looked up.
	answers  map[Identity]Earlier
	nodes    nodes
	bookings bookings
	// counters is the last entry's Counters, which the next commonly shares, and counting is scratch space.
	counters, counting []policy.CounterID

	current *Input
	writes  Writes
	// lastEntries sizes the next Writes, which would otherwise be copied again and again as it grew.
	lastEntries int
	unsaved     []*tracked
	push        pushQueue
}

// New returns the fold of a partition that resumes after a checkpoint. The policy
// is the one stored with it, or nil.
func New(partition int, from Checkpoint, stored *wire.Policy, source Source) (*Fold, error) {
	f := &Fold{
		partition: partition, source: source, progress: from, policy: policy.Empty(), policyRecord: stored,
		subjects: map[wire.Subject]*tracked{}, answers: map[Identity]Earlier{},
		bookings: bookings{stored: from.Position},
	}
	if stored != nil {
		var err error
		if f.policy, err = policy.FromRecord(stored); err != nil {
			return nil, fmt.Errorf("the stored policy of partition %d: %w", partition, err)
		}
	}
	if err := f.restore(from.Memory); err != nil {
		return nil, fmt.Errorf("the checkpoint of partition %d: %w", partition, err)
	}
	return f, nil
}

// Position is that of the last record applied.
func (f *Fold) Position() wire.Position { return f.progress.Position }

// Unsaved is the number of subjects that the next Writes have.
func (f *Fold) Unsaved() int { return len(f.unsaved) }

// Decided reports whether the next Writes have a decision.
func (f *Fold) Decided() bool { return len(f.writes.Decisions) > 0 }

// Policy is the policy in force.
func (f *Fold) Policy() *policy.Policy { return f.policy }

// Run applies inputs, in order, after it has fetched what they need from the
// source. After an error other than ErrAhead or a StuckError, call it again with the same
// inputs: it skips those that it has applied. The Writes keep strings that point into the
// inputs' Values, but nothing of the slice itself.
func (f *Fold) Run(ctx context.Context, inputs []Input) error {
	for len(inputs) > 0 && inputs[0].Position <= f.progress.Position {
		inputs = inputs[1:]
	}
	for len(inputs) > 0 {
		// What a record needs depends on the policy, and on its key's labels.
		n := 1
		for n < len(inputs) && !endsStretch(&inputs[n-1].Record) {
			n++
		}
		if err := f.fetch(ctx, inputs[:n]); err != nil {
			return err
		}
		f.makeRoom(n)
		if err := f.applyAll(inputs[:n]); err != nil {
			return err
		}
		last := &inputs[n-1]
		f.progress = Checkpoint{Position: last.Position, Arrived: last.Arrived, Fingerprint: last.Fingerprint()}
		inputs = inputs[n:]
	}
	f.current = nil
	return nil
}

func (f *Fold) apply(in *Input) {
	if in.Err != nil {
		f.reject(in.Err)
		return
	}
	r := &in.Record
	if r.Kind == 0 {
		return
	}
	resent := !f.nodes.advance(r.Stamp, in.Arrived)
	for t := range in.allSubjects {
		f.catchUp(t)
	}
	switch {
	case r.Kind == wire.KindPolicy:
		f.setPolicy(r.Policy)
	case r.Kind == wire.KindReport && !resent:
		f.report(r.Report)
	case r.Kind == wire.KindCommand:
		f.command(r.Command)
	case r.Copy == nil && makesEntry(r.Kind):
		f.enter(resent)
	case resent:
		f.writes.Duplicates++
	case r.Kind == wire.KindLease:
		f.lease(r.Lease)
	case r.Kind == wire.KindRenew:
		f.moveHold(r.Hold.Expires.UnixNano())
	case r.Kind == wire.KindCancel:
		f.moveHold(0)
	case r.Copy != nil && r.Kind == wire.KindEvent && !f.markOnce():
		f.writes.Duplicates++
		f.moveHold(0)
	case r.Copy != nil:
		f.count(f.policy.Plan(r.Copy.Plan), r.Copy.Cost)
	}
	f.finish(in)
}

// finish records what the record has done to the account's status.
func (f *Fold) finish(in *Input) {
	if account := in.subjects[wire.ScopeAccount]; account != nil {
		f.review(account)
		f.journal(account)
	}
	for t := range in.allSubjects {
		switch {
		case in.Record.Kind == wire.KindWake:
			f.changed(t, urgent) // stored again, with its next due time
		case in.Record.Kind == wire.KindDenial && t.briefed:
			f.push.add(t, routine) // its maximum may have fallen since
		case in.Record.Stamp.Node != 0 && in.Record.Kind != wire.KindDenial:
			// Even if nothing changed: the node has counted this record, and only a push
			// tells it to stop.
			f.enqueue(t, routine)
		}
	}
}

func (f *Fold) report(r *wire.Report) {
	in := f.current
	if r.KilledAfter.IsZero() {
		f.writes.Reports = append(f.writes.Reports, ReportRow{in.Position, in.Arrived, *r})
		return
	}
	alive := min(max(r.KilledAfter.UnixNano(), 0), in.Arrived) // the node's clock may have been wrong
	f.decide(nil, NodeKilled, "", map[string]string{"node": r.Name, "last_alive": formatTime(alive)})
}

func (f *Fold) reject(cause error) {
	in := f.current
	f.writes.Rejected = append(f.writes.Rejected, Rejected{in.Position, in.Arrived, in.Key, in.Value, cause.Error()})
}

func (f *Fold) setPolicy(record *wire.Policy) {
	if record.Version <= f.policy.Version {
		return
	}
	next, err := policy.FromRecord(record)
	if err != nil {
		f.reject(fmt.Errorf("the policy is bad, so the old one stays in force: %w", err))
		return
	}
	next.Follow(f.policy, f.current.Position, f.current.Arrived)
	record = &wire.Policy{Version: record.Version, Gzip: record.Gzip, Lineage: next.Encode()}
	f.policy, f.policyRecord, f.writes.Policy = next, record, record
	if f.partition == 0 {
		f.push.policy = record
		f.decide(nil, PolicyApplied, "", map[string]string{"version": strconv.FormatInt(record.Version, 10)})
	}
}

// Buffered is the number of rows that the next TakeWrites would return.
func (f *Fold) Buffered() int {
	w := &f.writes
	return len(w.Entries) + len(w.Commands) + len(w.Decisions) + len(w.Rejected) + len(w.Reports) + len(f.unsaved)
}

// TakeWrites returns all that has changed since it was last called. The caller
// must store every Writes, in order, and then call Stored.
func (f *Fold) TakeWrites() Writes {
	w := f.writes
	w.Checkpoint = f.progress
	w.Checkpoint.Memory = f.memory()
	w.Subjects = make([]SubjectRow, len(f.unsaved))
	f.bookings.taken(w.Entries)
	var states pack.Arena
	for i, t := range f.unsaved {
		w.Subjects[i] = t.row(states.Keep(t.state.Append))
		t.unsaved, t.move = false, 0
	}
	f.writes, f.unsaved, f.lastEntries = Writes{}, f.unsaved[:0], len(w.Entries)*9/8
	return w
}

// spareEntries has the Entries of Writes that were freed. They are a third of all
// that an event allocates.
var spareEntries sync.Pool

// Free lets a fold use the room of w's Entries again. It is optional, and must follow Stored.
func (w *Writes) Free() {
	clear(w.Entries)
	spareEntries.Put(new(w.Entries[:0]))
	w.Entries = nil
}

func (f *Fold) makeRoom(entries int) {
	if f.writes.Entries == nil {
		if spare, ok := spareEntries.Get().(*[]Entry); ok {
			f.writes.Entries = *spare
		}
	}
	if f.writes.Entries == nil {
		entries = max(entries, f.lastEntries)
	}
	f.writes.Entries = slices.Grow(f.writes.Entries, entries)
}
