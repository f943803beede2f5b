// Package report answers questions about usage from the rollups. docs/reference/reports.md
// describes the reports. An error that is the caller's fault is a *schema.FieldError.
package report

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// The sizes of a page of usage.
const (
	DefaultLimit = 50_000
	MaxLimit     = 200_000
)

const (
	labelPrefix = "label."
	// maxValues keeps a query's parameters within what ClickHouse takes.
	maxValues = 200
)

var (
	dimensions = []string{"account", "key", "user", "model", "endpoint"}
	// windows is in the order of rollup's grains.
	windows = []string{"minute", "hour", "day", "month"}
)

// Query asks for usage. The zero value asks for one total of everything.
type Query struct {
	// From and To bound the events' own times. To is exclusive, and zero is no bound.
	From, To time.Time
	// Window is minute, hour, day or month, or empty for totals over the whole range.
	Window string
	// Zone has the edges of the windows. Nil means UTC.
	Zone *time.Location
	// Filter has the values to keep for each dimension: account, key, user, model,
	// endpoint or label.NAME.
	Filter  map[string][]string
	GroupBy []string
	// ByCost puts the costliest row first. Otherwise rows are in order of time, then of GroupBy.
	ByCost bool
	// Denials keeps the rows that have nothing but denied checks.
	Denials bool
	// Limit is the most rows in a page. Zero means DefaultLimit.
	Limit int
	// Cursor is the Next of the page before.
	Cursor string
	// asOf, if set, has the page say whether it includes anything past these checkpoints.
	asOf *[]ledger.Checkpoint
}

func bad(field, format string, args ...any) error {
	return &schema.FieldError{Field: field, Problem: fmt.Sprintf(format, args...)}
}

func isDimension(name string) bool {
	label, ok := strings.CutPrefix(name, labelPrefix)
	return ok && wire.IsIdentifier(label) || slices.Contains(dimensions, name)
}

func (q *Query) check() error {
	const known = "account, key, user, model, endpoint or label.NAME"
	if q.Window != "" && !slices.Contains(windows, q.Window) {
		return bad("window", "%.64q is not minute, hour, day or month", q.Window)
	}
	if len(q.GroupBy) > len(dimensions)+wire.MaxLabels {
		return bad("group_by", "has more than %d dimensions", len(dimensions)+wire.MaxLabels)
	}
	for i, name := range q.GroupBy {
		if !isDimension(name) {
			return bad("group_by", "%.64q is not %s", name, known)
		}
		if slices.Contains(q.GroupBy[:i], name) {
			return bad("group_by", "has %s twice", name)
		}
	}
	count := 0
	for name, values := range q.Filter {
		if !isDimension(name) {
			return bad("filter", "%.64q is not %s", name, known)
		}
		if count += len(values); count > maxValues {
			return bad(name, "makes more than %d values to filter by", maxValues)
		}
		for _, value := range values {
			if err := wire.CheckName(name, value); err != nil {
				return err
			}
		}
	}
	if q.Limit < 0 || q.Limit > MaxLimit {
		return bad("limit", "is not between 1 and %d", MaxLimit)
	}
	return checkRange(q.From, q.To)
}

func checkRange(from, to time.Time) error {
	if !from.IsZero() && !to.IsZero() && to.Before(from) {
		return bad("to", "is before from")
	}
	return nil
}

// ParseQuery reads the parameters of GET /v1/usage. An empty one counts as absent.
func ParseQuery(values url.Values) (Query, error) {
	f := newForm(values)
	q := Query{Zone: f.zone(), Window: f.one("window"), Cursor: f.one("cursor"), Limit: f.limit(), Filter: map[string][]string{}}
	q.From, q.To = f.time("from", q.Zone), f.time("to", q.Zone)
	q.ByCost = f.choice("order", "time", "cost") == "cost"
	q.Denials = f.choice("denials", "false", "true") == "true"
	for _, list := range f.all("group_by") {
		for name := range strings.SplitSeq(list, ",") {
			q.GroupBy = append(q.GroupBy, strings.TrimSpace(name))
		}
	}
	for name := range values {
		if isDimension(name) {
			q.Filter[name] = f.all(name)
		}
	}
	return q, cmp.Or(f.finish(), q.check())
}

// ParseZone reads an IANA name. An empty one is UTC.
func ParseZone(name string) (*time.Location, error) {
	zone, err := time.LoadLocation(name)
	if err != nil || name == "Local" {
		return time.UTC, bad("timezone", "%.64q is not an IANA time zone, such as Asia/Kolkata", name)
	}
	return zone, nil
}

// form takes parameters one by one, and keeps the first error.
type form struct {
	left url.Values
	err  error
}

func newForm(values url.Values) *form { return &form{left: maps.Clone(values)} }

func (f *form) all(name string) []string {
	values := slices.DeleteFunc(slices.Clone(f.left[name]), func(v string) bool { return v == "" })
	delete(f.left, name)
	return values
}

func (f *form) one(name string) string {
	values := f.all(name)
	if len(values) > 1 {
		f.err = cmp.Or(f.err, bad(name, "is given more than once"))
	}
	return cmp.Or(values...)
}

// choice returns one of the options, of which the first is the default.
func (f *form) choice(name string, options ...string) string {
	value := cmp.Or(f.one(name), options[0])
	if !slices.Contains(options, value) {
		f.err = cmp.Or(f.err, bad(name, "%.64q is not %s", value, strings.Join(options, " or ")))
	}
	return value
}

func (f *form) zone() *time.Location {
	zone, err := ParseZone(f.one("timezone"))
	f.err = cmp.Or(f.err, err)
	return zone
}

func (f *form) time(name string, zone *time.Location) time.Time {
	t, err := ParseTime(name, f.one(name), zone)
	f.err = cmp.Or(f.err, err)
	return t
}

// ParseTime reads an RFC 3339 time, or a date, which stands for its start in the zone.
// An empty text gives the zero time.
func ParseTime(field, text string, zone *time.Location) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	if date, err := time.Parse(time.DateOnly, text); err == nil {
		return startOfDay(date, zone), nil
	}
	// An offset's plus sign arrives as a space from a client that does not escape it.
	t, err := time.Parse(time.RFC3339, strings.ReplaceAll(text, " ", "+"))
	if err != nil {
		return t, bad(field, "%.64q is not an RFC 3339 time, such as 2026-01-31T00:00:00Z, or a date", text)
	}
	return t, nil
}

func (f *form) limit() int {
	text := f.one("limit")
	n, err := strconv.Atoi(text)
	if text != "" && (err != nil || n < 1) {
		f.err = cmp.Or(f.err, bad("limit", "%.64q is not a whole number above 0", text))
	}
	return n
}

// finish refuses what nothing took: a misspelt filter would otherwise report on everyone.
func (f *form) finish() error {
	if names := slices.Sorted(maps.Keys(f.left)); f.err == nil && len(names) > 0 {
		return bad(fmt.Sprintf("%.64s", names[0]), "is not a parameter of this report")
	}
	return f.err
}
