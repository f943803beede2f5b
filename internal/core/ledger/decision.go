package ledger

import "github.com/tallygate/tallygate/internal/core/wire"

// DecisionType names a change of state. The values are stored, and sent in webhooks.
type DecisionType string

// A command that none of these describes is recorded under its own type.
const (
	Suspended      DecisionType = "suspended"       // Reason is the cause
	CauseCleared   DecisionType = "cause_cleared"   // one cause ended, and others remain
	Resumed        DecisionType = "resumed"         // Reason is the last cause
	Banned         DecisionType = "banned"          // Detail: until, note
	Unbanned       DecisionType = "unbanned"        // by a command, or because the ban ran out
	PlanChanged    DecisionType = "plan_changed"    // Detail: from, to
	RiskChanged    DecisionType = "risk_changed"    // Reason is the rule; Detail: from, to
	OverrideEnded  DecisionType = "override_ended"  // Reason is the limit
	Threshold      DecisionType = "threshold"       // Reason is the limit; Detail: percent, used, max, meter
	LowCredit      DecisionType = "low_credit"      // Detail: balance
	Throttled      DecisionType = "throttled"       // Reason is an audited limit; Detail: count, origin
	CreditIncluded DecisionType = "credit_included" // Detail: amount
	CreditExpired  DecisionType = "credit_expired"  // Detail: grant, amount
	MonthClosed    DecisionType = "month_closed"    // Detail: month, from, to
	PolicyApplied  DecisionType = "policy_applied"  // in partition 0, with no account; Detail: version

	// These two say that usage may be missing from the books.
	CallsUnreported DecisionType = "calls_unreported" // Detail: count, estimate, first, last
	NodeKilled      DecisionType = "node_killed"      // with no account; Detail: node, last_alive
)

// Decision is one change of state: what, when, why, and by which record.
// Its partition, Position and Index identify it, the same in every replay.
type Decision struct {
	Position wire.Position
	Index    int
	At       int64
	// Subject is the account, or the key, user or label within it.
	Subject wire.Subject
	Type    DecisionType
	Reason  string
	Detail  map[string]string
	// Cause is the kind of the record, and CauseID the id of its event or command.
	Cause   wire.Kind
	CauseID string
}

// decide records a decision about t, and has t pushed at once.
func (f *Fold) decide(t *tracked, kind DecisionType, reason string, detail map[string]string) {
	in := f.current
	d := Decision{
		Position: in.Position, At: in.Arrived, Type: kind, Reason: reason, Detail: detail,
		Cause: in.Record.Kind, CauseID: in.Record.Event.ID,
	}
	if in.Record.Kind == wire.KindCommand {
		d.CauseID = in.Record.Command.ID
	}
	if n := len(f.writes.Decisions); n > 0 && f.writes.Decisions[n-1].Position == in.Position {
		d.Index = f.writes.Decisions[n-1].Index + 1
	}
	if t != nil {
		d.Subject = t.id
		f.changed(t, urgent)
	}
	f.writes.Decisions = append(f.writes.Decisions, d)
}
