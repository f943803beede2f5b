package node

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/push"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
)

// Apply takes in a pushed batch, and returns the accounts whose reasons for
// suspension changed. It skips what it cannot read, and reports that in the error.
// Only one goroutine may call it at a time.
func (n *Node) Apply(b *push.Batch, now int64) (changed []string, err error) {
	if b.Books != n.books {
		n.forget()
		n.books = b.Books
	}
	if b.Policy != nil && b.Policy.Version > n.Policy().Version {
		if p, bad := policy.FromRecord(b.Policy); bad != nil {
			err = n.missPolicy(bad)
		} else {
			n.setPolicy(p)
		}
	}
	n.stamps.note(b)
	from := arrival{partition: uint16(b.Partition), through: b.Through, seen: lastSeq(b.Seen, n.id), rules: n.rules.Load(), now: now, stamps: b.Seen}
	for _, pushed := range b.States {
		state, bad := subject.DecodeForNode(pushed.Data)
		if bad != nil {
			err = errors.Join(err, bad)
			continue
		}
		from.now = n.pastEdge(from.rules, n.noteEdges(from.rules, &state, now))
		if n.replace(pushed, state, &from) {
			changed = append(changed, pushed.Subject.Account)
		}
	}
	return changed, err
}

// missPolicy keeps a node that has no policy from allowing everything.
func (n *Node) missPolicy(cause error) error {
	without := *n.rules.Load()
	if without.Version != 0 {
		return fmt.Errorf("keeping the old policy: %w", cause)
	}
	without.unreadable = true
	n.rules.Store(&without)
	return fmt.Errorf("refusing every check, for want of a policy: %w", cause)
}

type arrival struct {
	partition uint16
	through   wire.Position
	seen      uint64
	rules     *rules
	now       int64
	// stamps has the last Seq of every node, where seen has this one's.
	stamps []wire.Stamp
}

// replace installs one pushed state, and reports whether its reasons for suspension changed.
func (n *Node) replace(pushed push.State, state subject.State, p *arrival) bool {
	id := pushed.Subject
	if id.Scope.Shared() {
		n.shared.Lock()
		defer n.shared.Unlock()
		if e := n.lookUpShared(id.Scope, id.ID); e != nil && e.through <= p.through {
			e.rebase(n.id, state, subject.NewCaller(p.rules.Policy, nil, nil), p)
		}
		return false
	}
	account := hashAccount(id.Account)
	s := n.shardOf(account)
	s.Lock()
	defer s.Unlock()
	var e *cachedSubject
	if id.Scope == wire.ScopeLabel {
		e = n.findLabel(s, account, id.ID)
	} else {
		e = s.find(hashWithin(account, id.Scope, id.ID), id.Scope)
	}
	if e.through > p.through {
		return false
	}
	if issued := state.Standing.Issued(); issued != nil {
		n.keys.note(id, issued)
	}
	if id.Scope == wire.ScopeAccount {
		e.unpack() // for its reasons
	}
	caller := subject.NewCaller(p.rules.Policy, state.Standing, nil)
	if id.Scope != wire.ScopeAccount && (len(e.unconfirmed) > 0 || e.unsent > 0 || e.reserved > 0) {
		caller = state.CallerOf(id, p.rules.Policy, s.lookUp(account, wire.ScopeAccount).state.Standing)
	}
	changed := id.Scope == wire.ScopeAccount && !slices.Equal(reasons(e.state.Standing), reasons(state.Standing))
	before := e.state.Standing
	e.rebase(n.id, state, caller, p)
	n.reviewPasses(s, e, before, &caller, p.now)
	n.leasesPushed(s, e, p.now)
	s.pack(e, pushed.Data)
	return changed
}

func reasons(s *subject.Standing) []string {
	if s == nil {
		return nil
	}
	return s.Reasons
}

// rebase puts what the pushed state lacks on top of it: unconfirmed records, then merged checks.
func (e *cachedSubject) rebase(node uint64, state subject.State, caller subject.Caller, p *arrival) {
	old := e.state
	e.state, e.packed, e.partition, e.through, e.seen = state, "", p.partition, p.through, max(e.seen, p.seen)
	e.unconfirmed = slices.DeleteFunc(e.unconfirmed, func(it unconfirmed) bool {
		if it.former != 0 {
			return it.seq <= lastSeq(p.stamps, it.former)
		}
		return it.seq <= e.seen
	})
	if len(e.unconfirmed) == 0 {
		e.unconfirmed = nil
	}
	for i := range e.unconfirmed {
		e.unconfirmed[i].apply(e, &caller, p.now)
	}
	if e.unsent == 0 {
		e.touched = p.now
		return
	}
	for i := range old.Counters {
		unsent, l := old.Counters[i].Unsent(), caller.LimitOf(old.Counters[i].ID)
		if unsent.IsZero() || l == nil {
			continue
		}
		at := e.touched
		if l.Kind == policy.Calendar {
			at = min(at, old.Counters[i].At()-1) // the last check may not have met this limit
		}
		e.addUnsent(&caller, subject.Change{Limit: l, Stamp: wire.Stamp{Node: node}, At: at, Used: unsent, Admitted: true}, p.now)
	}
}

// addUnsent counts checks that were admitted earlier, and that no record carries yet.
func (e *cachedSubject) addUnsent(caller *subject.Caller, checks subject.Change, now int64) {
	(&unconfirmed{Change: checks, sent: checks.At}).apply(e, caller, now)
	if count := e.state.Counter(checks.Limit.Counter); count.KeepsUnsent(checks.Limit, checks.At) {
		count.NoteUnsent(checks.Used)
	}
}

// forget drops all pushed state, when the feed turns out to come from other books.
func (n *Node) forget() {
	if n.books == 0 {
		return
	}
	n.filter(func(e *cachedSubject) bool {
		e.state, e.packed, e.unconfirmed, e.through = subject.State{}, "", nil, wire.NoPosition
		return true
	})
	n.snapshots.Clear()
	n.stamps.clear()
	n.setPolicy(policy.Empty())
}
