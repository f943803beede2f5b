package ledger

import (
	"fmt"
	"slices"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// tracked is a subject in the fold's memory.
type tracked struct {
	id    wire.Subject
	state subject.State
	// position, updated and policy are those of the last record that changed it.
	position wire.Position
	updated  int64
	policy   *policy.Policy
	unsaved  bool
	queued   priority
	// drift sums the shares of its limits that nodes have not been told of.
	drift float32
	// briefed is set if its last push lacked detail.
	briefed bool
	// rewound is set from when its state was brought back from the future until that is recorded as a change.
	rewound bool
	// unreadable is set if its stored state could not be decoded. It is then neither stored nor pushed.
	unreadable error
	// move is one more than the index of the account's last move in the Writes, if it has any there.
	move int32
}

func (t *tracked) load(position wire.Position, state []byte) {
	decoded, err := subject.Decode(state)
	if err != nil {
		decoded, t.unreadable = subject.State{}, fmt.Errorf("the stored state of %s cannot be read: %w", t.id.Describe(), err)
	}
	t.position, t.state = position, decoded
}

func (t *tracked) row(state []byte) SubjectRow {
	row := SubjectRow{
		Subject: t.id, Position: t.position, State: state, Updated: t.updated,
		Idle: max(t.state.Idle(t.policy), t.updated+subject.KeepEmptied),
		Due:  t.state.Standing.NextChange(t.updated),
	}
	if t.id.Scope != wire.ScopeAccount {
		return row
	}
	row.Account = &AccountRow{
		Account:  t.state.Summary(t.id.Account, t.policy, t.updated),
		MonthEnd: t.policy.Counters[policy.MonthSpend].Calendar.End(t.updated),
	}
	if row.Account.Status != schema.Active {
		_, row.Due = t.state.Reasons(t.policy, t.updated)
	}
	row.Due = min(row.Due, t.nextOverdue())
	if st := t.state.Standing; st != nil {
		row.Account.Spent, row.Account.MonthEnd = st.Funds.Spent(), st.Month.At(t.updated).End
		row.Due = min(row.Due, st.Funds.Next(st.Funds.Clock))
	}
	return row
}

// changed marks t as changed by the current record.
func (f *Fold) changed(t *tracked, p priority) {
	if t.unreadable != nil {
		return
	}
	if t.policy != f.policy {
		t.state.Counters = slices.DeleteFunc(t.state.Counters, func(c counter.Counter) bool { return f.policy.Counters[c.ID] == nil })
	}
	t.position, t.updated, t.policy = f.current.Position, f.current.Arrived, f.policy
	if !t.unsaved {
		t.unsaved, f.unsaved = true, append(f.unsaved, t)
	}
	f.enqueue(t, p)
}
