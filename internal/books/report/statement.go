package report

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/credit"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/window"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/chans"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/internal/util/table"
	"github.com/tallygate/tallygate/schema"
)

// StatementQuery asks for one account's month.
type StatementQuery struct {
	Account string
	// Month is as in 2026-01. Empty means the current one.
	Month string
	// Zone has the edges of the month. Nil means UTC, or the edges that closing has fixed.
	Zone *time.Location
}

// ParseStatementQuery reads the parameters of GET /v1/accounts/{id}/statement.
func ParseStatementQuery(account string, values url.Values) (StatementQuery, error) {
	f := newForm(values)
	q := StatementQuery{Account: account, Month: f.one("month"), Zone: f.zone()}
	if values.Get("timezone") == "" {
		q.Zone = nil
	}
	return q, f.finish()
}

// Statement is an account's month: what it used, how that was paid, and what is due.
type Statement struct {
	Account string    `json:"account"`
	Month   string    `json:"month"`
	From    time.Time `json:"from"`
	To      time.Time `json:"to"`
	// Total is the sum of the costs of the Lines, and what Usage gives from From to To.
	Lines []Line       `json:"lines"`
	Total schema.Money `json:"total"`
	// Unpriced counts the events that Total lacks some or all of the cost of.
	Unpriced int64    `json:"unpriced"`
	Notes    []string `json:"notes,omitempty"`
	// Closed means that none of this will change.
	Closed bool `json:"closed"`
	credit.Summary
}

// Line is a model's usage as it was first priced, the corrections to it, its voids, or refunds.
type Line struct {
	// Kind is usage, correction, void or refund.
	Kind  string `json:"kind"`
	Model string `json:"model"`
	// Month is set on a line for an earlier month, which was closed when its entries came.
	Month string `json:"month,omitempty"`
	// Note and Count are of all but the month's own usage. There is one line for each note.
	Note  string `json:"note,omitempty"`
	Count int64  `json:"count,omitempty"`
	Totals
}

// MonthlyStatement reads only what retention never removes, unless the month starts
// or ends off the hour. The policy is the one in force.
func MonthlyStatement(ctx context.Context, books *store.Store, p *policy.Policy, q StatementQuery) (Statement, error) {
	q.Month = cmp.Or(q.Month, time.Now().In(cmp.Or(q.Zone, time.UTC)).Format(wire.MonthLayout))
	month, err := time.Parse(wire.MonthLayout, q.Month)
	if err != nil || month.Year() < 1970 || month.Year() >= 2100 {
		return Statement{}, bad("month", "%.64q is not a month from 1970 to 2099, such as 2026-01", q.Month)
	}
	if err := wire.CheckName("account", q.Account); err != nil {
		return Statement{}, err
	}
	for range 60 {
		s := Statement{Account: q.Account, Month: q.Month}
		if whole, err := s.fill(ctx, books, p, month, q.Zone); whole || err != nil {
			return s, err
		}
		if !chans.Sleep(ctx, 50*time.Millisecond) {
			break
		}
	}
	return Statement{}, errors.New("entries of this month are being stored, and its totals and its credit do not agree yet: try again")
}

// fill reports false if some part of the month has moved on from the checkpoint. Each of
// its reads proves that it lacks nothing before that, so the parts agree.
func (s *Statement) fill(ctx context.Context, books *store.Store, p *policy.Policy, month time.Time, zone *time.Location) (whole bool, err error) {
	pinned, err := books.Pin(ctx, s.Account)
	if err != nil {
		return false, err
	}
	ctx = store.Proving(ctx, pinned.Receipts)
	s.place(pinned.Account.Standing, month, zone)
	if err := cmp.Or(s.settleEdge(ctx, books, &s.From), s.settleEdge(ctx, books, &s.To)); err != nil {
		return false, err
	}
	if whole, err = s.readLines(ctx, books, pinned.Checkpoints); err != nil || !whole {
		return false, err
	}
	s.AmountDue = fixed.Dec(s.Total)
	if err := s.noteMissing(ctx, books); err != nil || pinned.Account.Standing == nil {
		return true, err
	}
	return true, s.readCredit(ctx, books, &pinned.Account, p)
}

// place sets the month's edges. With no zone, those of a closed month are as it was closed,
// and those of an open one meet the closed months beside it.
func (s *Statement) place(st *subject.Standing, month time.Time, zone *time.Location) {
	st = cmp.Or(st, &subject.Standing{})
	from, to := window.MonthIn(month, zone)
	abutFrom, abutTo := st.Abut(month, from, to)
	trueFrom, trueTo := abutFrom, abutTo
	i := slices.IndexFunc(st.Closed, func(m subject.ClosedMonth) bool { return m.Month == s.Month })
	if i >= 0 {
		trueFrom, trueTo = st.Closed[i].From, st.Closed[i].To
	}
	switch {
	case zone == nil || trueFrom == from && trueTo == to, i >= 0 && trueFrom == abutFrom && trueTo == abutTo:
		from, to, s.Closed = trueFrom, trueTo, i >= 0
	case i >= 0:
		s.Notes = append(s.Notes, "This month was closed in another time zone. Give no time zone to get the closed statement.")
	default:
		s.Notes = append(s.Notes, "A month beside this one was closed in another time zone, so the two overlap or leave a gap. Give no time zone to get a statement that meets it.")
	}
	zone = cmp.Or(zone, time.UTC)
	s.From, s.To = time.Unix(0, from).In(zone), time.Unix(0, to).In(zone)
}

// settleEdge moves an edge back to the hour if that hour can no longer be split. The
// months on both sides move it alike, so no event is on two statements or on none.
func (s *Statement) settleEdge(ctx context.Context, books *store.Store, edge *time.Time) error {
	hour := edge.Truncate(time.Hour)
	_, err := Usage(ctx, books, Query{From: hour, To: *edge, Filter: s.filter()})
	if !errors.As(err, new(*ExpiredError)) {
		return err
	}
	s.Notes = append(s.Notes, fmt.Sprintf("The edge at %s is moved to %s, since retention has removed the minute totals of that hour.",
		edge.Format(time.RFC3339), hour.Format(time.RFC3339)))
	*edge = hour
	return nil
}

func (s *Statement) filter() map[string][]string { return map[string][]string{"account": {s.Account}} }

// Table lays out the lines, then the total, which carries the notes and the statement's other figures.
func (s Statement) Table() table.Table {
	meters := metersIn(s.Lines, func(l Line) Totals { return l.Totals })
	t := table.Table{Columns: slices.Concat(table.Text("kind", "model"), meterColumns(meters), table.Values("cost", "unpriced"), table.Text("note", "month"))}
	figures := s.Figures()
	for _, figure := range figures {
		t.Columns = append(t.Columns, table.Values(figure.Name)...)
	}
	for _, l := range s.Lines {
		cells := append(l.appendMeters([]string{l.Kind, l.Model}, meters), l.Cost.String(), strconv.FormatInt(l.Unpriced, 10), l.Note, l.Month)
		t.Rows = append(t.Rows, append(cells, make([]string, len(figures))...))
	}
	note := fmt.Sprintf("From %s to %s.", s.From.Format(time.RFC3339), s.To.Format(time.RFC3339))
	for _, more := range s.Notes {
		note += " " + more
	}
	total := slices.Concat([]string{"total"}, make([]string, len(meters)+2), []string{s.Total.String(), strconv.FormatInt(s.Unpriced, 10), note, ""})
	for _, figure := range figures {
		total = append(total, figure.Value)
	}
	t.Rows = append(t.Rows, total)
	return t
}

// Figure is one of a statement's figures, by its name in JSON.
type Figure struct{ Name, Value string }

// Figures returns those that follow the total.
func (s Statement) Figures() []Figure {
	return []Figure{
		{"history", s.History.String()}, {"credits_applied", s.CreditsApplied.String()}, {"owed_change", s.OwedChange.String()}, {"amount_due", s.AmountDue.String()},
		{"opening_balance", s.OpeningBalance.String()}, {"credits_granted", s.CreditsGranted.String()}, {"credits_used", s.CreditsUsed.String()},
		{"credits_expired", s.CreditsExpired.String()}, {"credits_removed", s.CreditsRemoved.String()}, {"closing_balance", s.ClosingBalance.String()},
		{"opening_owed", s.OpeningOwed.String()}, {"closing_owed", s.ClosingOwed.String()}, {"closed", strconv.FormatBool(s.Closed)},
	}
}
