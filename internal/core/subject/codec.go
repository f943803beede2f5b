package subject

import (
	"errors"
	"fmt"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/credit"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/pack"
)

// format is the version of the encoding below, which ClickHouse stores and nodes are sent.
// Nodes of the first release read only this version, and ignore what follows the fields
// that they know. So those stay true, and newer fields are appended, after their own version.
const (
	format = 1
	// A standing has the appended format 3 if it has a credential, and otherwise 2.
	plainFormat    = 2
	appendedFormat = 3
)

// ErrNewerFormat marks a state that a later release wrote.
var ErrNewerFormat = errors.New("the state was written by a newer release")

// Append appends the whole encoded state to b.
func (s *State) Append(b []byte) []byte {
	w := pack.Writer(s.AppendForNodes(b))
	if s.Standing != nil {
		s.Standing.writePrivate(&w)
	}
	return w
}

// AppendForNodes appends as much of that as nodes need.
func (s *State) AppendForNodes(b []byte) []byte {
	w := pack.Writer(append(b, format))
	w.Len(len(s.Counters))
	for i := range s.Counters {
		s.Counters[i].Write(&w)
	}
	w.Bool(s.Standing != nil)
	if s.Standing != nil {
		s.Standing.write(&w)
	}
	return w
}

func (s *Standing) write(w *pack.Writer) {
	w.Int(s.BannedUntil)
	w.Len(len(s.Overrides))
	for _, o := range s.Overrides {
		w.String(o.Limit)
		w.Dec(o.Max)
		w.Int(o.From)
		w.Int(o.Until)
		w.Bool(o.Ended)
	}
	w.Uint(uint64(s.Risk))
	w.Int(s.RiskUntil)
	w.String(s.Plan)
	w.Bool(s.PaymentMethod)
	writeStrings(w, s.FailedInvoices)
	w.Dec(s.Funds.Bought)
	w.Dec(s.Funds.Balance())
	w.Dec(s.Funds.Owed.Add(s.Funds.Billable))
	w.Dec(s.Reached)
	w.Len(len(s.Resources))
	for _, r := range s.Resources {
		w.String(r.Limit)
		w.String(r.ID)
		w.Int(r.Count)
	}
	writeStrings(w, s.Reasons)
	w.Len(len(s.Alerts))
	for _, a := range s.Alerts {
		w.Uint(uint64(a.Counter))
		w.Int(int64(a.Percent))
		w.Int(a.Until)
	}
	w.Bool(s.OwnLimit != nil)
	if s.OwnLimit != nil {
		w.Dec(*s.OwnLimit)
	}

	if s.Credential == nil {
		w.Uint(plainFormat)
	} else {
		w.Uint(appendedFormat)
	}
	w.Int(s.PolicyVersion)
	w.Int(s.Month.End)
	w.Dec(s.Month.Spend)
	w.Dec(s.Month.Next)
	s.Funds.Write(w)
	if s.Credential != nil {
		s.Credential.write(w)
	}
}

func (s *Standing) writePrivate(w *pack.Writer) {
	s.Funds.WritePast(w)
	w.String(s.Chosen)
	w.Dec(s.ChosenAt)
	w.Bool(s.Upgraded)
	w.Len(len(s.Closed))
	for _, m := range s.Closed {
		w.String(m.Month)
		w.Int(m.From)
		w.Int(m.To)
	}
	w.Len(len(s.Resets))
	for _, r := range s.Resets {
		w.Uint(uint64(r.Counter))
		w.Int(int64(r.Position))
		w.Int(r.Until)
	}
	w.Len(len(s.Lapses))
	for _, l := range s.Lapses {
		l.Grant.Write(w)
		w.Len(len(l.Holds))
		for _, hold := range l.Holds {
			w.Uint(hold.Node)
			w.Uint(hold.Seq)
		}
	}
	w.Len(len(s.Overdue))
	for _, call := range s.Overdue {
		w.Uint(call.Hold.Node)
		w.Uint(call.Hold.Seq)
		w.Dec(call.Estimate)
		w.Int(call.Expired)
		w.Int(call.FlagAt)
	}
}

func writeStrings(w *pack.Writer, list []string) {
	w.Len(len(list))
	for _, s := range list {
		w.String(s)
	}
}

// Decode reads a state that Append wrote, in any release. The result shares nothing with data.
func Decode(data []byte) (State, error) { return decode(data, true) }

// DecodeForNode reads as much of a state as AppendForNodes writes.
func DecodeForNode(data []byte) (State, error) { return decode(data, false) }

func decode(data []byte, private bool) (State, error) {
	r := pack.NewReader(data)
	if got := r.Uint(); got > format {
		return State{}, fmt.Errorf("%w: it has format %d, and this release reads %d", ErrNewerFormat, got, format)
	} else if got != format {
		return State{}, errors.New("a subject's state has no format")
	}
	s := State{Counters: pack.List(&r, func() counter.Counter { return counter.Read(&r) })}
	if r.Bool() {
		s.Standing = readStanding(&r)
	}
	st := s.Standing
	if st != nil && !r.More() {
		s.upgrade()
	} else if st != nil {
		// A node goes on with the fields that it knows, but the fold would lose the others.
		got := r.Uint()
		if got > appendedFormat && private {
			return State{}, fmt.Errorf("%w: it has format %d, and this release reads %d", ErrNewerFormat, got, appendedFormat)
		}
		st.PolicyVersion, st.Month, st.Funds = r.Int(), MonthSpend{r.Int(), r.Dec(), r.Dec()}, credit.Read(&r)
		if got > plainFormat {
			st.Credential = readCredential(&r)
		}
		if private && r.More() {
			st.readPrivate(&r)
		}
	}
	for i := range s.Counters {
		s.Counters[i].Used = s.Counters[i].Used.AtLeastZero() // format 1 let a refund take it below
	}
	return s, r.Err()
}

// upgrade fills in what format 1 lacks. There, a limit's counter was also the month's spend.
func (s *State) upgrade() {
	old := s.Standing.Funds
	s.Standing.Funds, s.Standing.Upgraded = credit.Opening(old.Bought, old.Balance(), old.Billable), true
	if count := s.Find(policy.MonthSpend); count != nil {
		next, _ := count.UsedAt(&policy.Limit{Calendar: months}, count.At())
		s.Standing.Month = MonthSpend{count.At(), count.Used, next}
	}
}

func (s *Standing) readPrivate(r *pack.Reader) {
	stamp := func() wire.Stamp { return wire.Stamp{Node: r.Uint(), Seq: r.Uint()} }
	s.Funds.ReadPast(r)
	s.Private = Private{
		Chosen: r.String(), ChosenAt: r.Dec(), Upgraded: r.Bool(),
		Closed: pack.List(r, func() ClosedMonth { return ClosedMonth{r.String(), r.Int(), r.Int()} }),
		Resets: pack.List(r, func() Reset { return Reset{policy.CounterID(r.Uint()), wire.Position(r.Int()), r.Int()} }),
		Lapses: pack.List(r, func() Lapse { return Lapse{credit.ReadGrant(r), pack.List(r, stamp)} }),
	}
	if r.More() {
		s.Overdue = pack.List(r, func() OverdueCall { return OverdueCall{stamp(), r.Dec(), r.Int(), r.Int()} })
	}
}

func readStanding(r *pack.Reader) *Standing {
	s := &Standing{
		BannedUntil:    r.Int(),
		Overrides:      pack.List(r, func() Override { return Override{r.String(), r.Dec(), r.Int(), r.Int(), r.Bool()} }),
		Risk:           policy.RiskLevel(r.Below(uint64(policy.Critical) + 1)),
		RiskUntil:      r.Int(),
		Plan:           r.String(),
		PaymentMethod:  r.Bool(),
		FailedInvoices: pack.List(r, r.String),
		// The three sums of format 1, which upgrade or the appended fields replace.
		Funds:     credit.Funds{Bought: r.Dec(), Granted: r.Dec(), Billable: r.Dec()},
		Reached:   r.Dec(),
		Resources: pack.List(r, func() Resource { return Resource{r.String(), r.String(), r.Int()} }),
		Reasons:   pack.List(r, r.String),
		Alerts:    pack.List(r, func() Alert { return Alert{policy.CounterID(r.Uint()), int(r.Int()), r.Int()} }),
	}
	if r.Bool() {
		s.OwnLimit = new(r.Dec())
	}
	return s
}
