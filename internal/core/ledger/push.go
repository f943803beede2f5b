package ledger

import (
	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/push"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/internal/util/pack"
)

// priority says how soon nodes need a subject's state.
type priority uint8

const (
	unqueued priority = iota
	// minor is for use that is a small part of limits with much room left.
	minor
	routine
	urgent
	priorities
)

// Use is minor until, with the rest that nodes have not been told of, it is this share of a limit.
const minorShare = 0.01

// pushQueue has what nodes have not been told.
type pushQueue struct {
	// A subject whose priority rises stays in its earlier list too, and is skipped there.
	lists   [priorities][]*tracked
	waiting [priorities]int
	results []push.Result
	policy  *wire.Policy
}

func (q *pushQueue) add(t *tracked, p priority) {
	if t.queued >= p || t.unreadable != nil {
		return
	}
	if t.queued != unqueued {
		q.waiting[t.queued]--
	}
	t.queued, q.lists[p] = p, append(q.lists[p], t)
	q.waiting[p]++
}

// take removes up to most subjects of one priority, oldest first, and calls visit with each.
func (q *pushQueue) take(p priority, most int, visit func(*tracked)) (taken int) {
	list := q.lists[p]
	for len(list) > 0 && (taken < most || list[0].queued != p) {
		if t := list[0]; t.queued == p {
			visit(t)
			t.queued, t.drift = unqueued, 0
			taken++
		}
		list[0], list = nil, list[1:]
	}
	q.lists[p] = list
	q.waiting[p] -= taken
	return taken
}

// enqueue has a subject pushed. The use of a call starts as minor, and weigh finds whether it is more.
func (f *Fold) enqueue(t *tracked, p priority) {
	kind := f.current.Record.Kind
	if p == routine && (kind == wire.KindEvent || kind == wire.KindCheck || kind == wire.KindCancel || kind == wire.KindDenial) {
		p = minor
	}
	f.push.add(t, p)
}

// weigh notes that a subject's count has changed by an amount, in a limit with the maximum most.
func (f *Fold) weigh(t *tracked, amount, count, most fixed.Dec) {
	t.drift += float32(amount.Share(most))
	if t.drift >= minorShare || counter.NearlyFull(count, most) {
		f.push.add(t, routine)
	}
}

// Unpushed is what waits to be pushed.
type Unpushed struct {
	// Subjects counts them all, and Routine those that are neither urgent nor minor.
	Subjects, Routine int
	// Urgent is set for a decision, a command's answer, a lease, or a limit that has filled or emptied.
	Urgent bool
}

// Unpushed reports what waits.
func (f *Fold) Unpushed() Unpushed {
	q := &f.push
	return Unpushed{q.waiting[minor] + q.waiting[routine] + q.waiting[urgent], q.waiting[routine], q.waiting[urgent]+len(q.results) > 0 || q.policy != nil}
}

// TakePush returns a batch of all that is urgent, and of up to most other changed subjects, the minor
// ones last. With brief, sliding windows that have much room lose detail. The caller sets Books and Partitions.
func (f *Fold) TakePush(most int, brief bool) *push.Batch {
	q := &f.push
	b := f.newBatch()
	b.Policy, b.Results = q.policy, q.results
	q.policy, q.results = nil, nil
	b.States = make([]push.State, 0, q.waiting[urgent]+min(most, q.waiting[routine]+q.waiting[minor]))
	var states pack.Arena
	include := func(t *tracked) {
		state := t.state
		t.briefed = false
		if brief && state.Long() {
			state, t.briefed = f.brief(t)
		}
		b.States = append(b.States, push.State{Subject: t.id, Data: states.Keep(state.AppendForNodes)})
	}
	q.take(urgent, q.waiting[urgent], include)
	most -= q.take(routine, most, include)
	q.take(minor, most, include)
	b.Drained = f.Unpushed().Subjects == 0
	return b
}

func (f *Fold) brief(t *tracked) (state subject.State, shortened bool) {
	account := f.subjects[wire.Subject{Account: t.id.Account}]
	if account == nil || t.id.Scope.Shared() {
		return t.state, false // its terms are not at hand
	}
	caller := t.state.CallerOf(t.id, f.policy, account.state.Standing)
	return t.state.Brief(&caller, f.progress.Arrived)
}

func (f *Fold) newBatch() *push.Batch {
	return &push.Batch{Partition: f.partition, Through: f.progress.Position, Seen: f.nodes.stamps()}
}

// ChangedAfter returns a batch of the subjects that have changed after a position, which must
// be no earlier than the last one given to Stored. Partition 0's has the policy too.
func (f *Fold) ChangedAfter(position wire.Position) *push.Batch {
	b := f.newBatch()
	if f.partition == 0 {
		b.Policy = f.policyRecord
	}
	var states pack.Arena
	for _, t := range f.subjects {
		if t.position > position && t.unreadable == nil {
			b.States = append(b.States, push.State{Subject: t.id, Data: states.Keep(t.state.AppendForNodes)})
		}
	}
	return b
}
