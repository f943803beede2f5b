package dashboard

import (
	"fmt"
	"maps"
	"net/url"
	"time"
)

// dates is a range of whole UTC days. It includes both ends, as people expect of dates.
type dates struct{ first, last time.Time }

// From is the first day, as a form has it.
func (d dates) From() string { return d.first.Format(time.DateOnly) }

// To is the last day, as a form has it.
func (d dates) To() string { return d.last.Format(time.DateOnly) }

func (d dates) end() time.Time { return d.last.AddDate(0, 0, 1) }

func dayOf(t time.Time) time.Time { return t.UTC().Truncate(24 * time.Hour) }

func monthSoFar(now time.Time) dates { return dates{monthOf(now), dayOf(now)} }

// datesOf reads from and to. The default is this month so far. With an error, it still returns dates for the form to show.
func datesOf(query url.Values, now time.Time) (dates, error) {
	thisMonth := monthSoFar(now)
	last, err := dateOf(query, "to", thisMonth.last)
	if err != nil {
		return thisMonth, err
	}
	first, err := dateOf(query, "from", monthOf(last))
	if err != nil {
		return thisMonth, err
	}
	if last.Before(first) {
		return dates{first, last}, fmt.Errorf("from: %s is after the last day, %s", first.Format(time.DateOnly), last.Format(time.DateOnly))
	}
	return dates{first, last}, nil
}

func dateOf(query url.Values, field string, otherwise time.Time) (time.Time, error) {
	if query.Get(field) == "" {
		return otherwise, nil
	}
	date, err := time.Parse(time.DateOnly, query.Get(field))
	if err != nil || date.Year() < 1970 || date.Year() > 2099 {
		return date, fmt.Errorf("%s: %.32q is not a date from 1970 to 2099, such as 2026-02-01", field, query.Get(field))
	}
	return date, nil
}

// windows returns the start of each bar of a chart, with the report's name for their length and the layout that names one.
func (d dates) windows() (starts []time.Time, window, layout string) {
	start, next := d.first, func(t time.Time) time.Time { return t.AddDate(0, 0, 1) }
	switch days := d.end().Sub(d.first) / (24 * time.Hour); {
	case days <= 2:
		window, layout = "hour", "2 Jan 15:04"
		next = func(t time.Time) time.Time { return t.Add(time.Hour) }
	case days <= 92:
		window, layout = "day", "2 Jan"
	default:
		window, layout, start = "month", "Jan 2006", monthOf(start)
		next = func(t time.Time) time.Time { return t.AddDate(0, 1, 0) }
	}
	for ; start.Before(d.end()); start = next(start) {
		starts = append(starts, start)
	}
	return starts, window, layout
}

// link returns the address of a page for these dates, with other parameters.
func (d dates) link(path string, others url.Values) string {
	query := url.Values{"from": {d.From()}, "to": {d.To()}}
	maps.Copy(query, others)
	maps.DeleteFunc(query, func(name string, _ []string) bool { return query.Get(name) == "" })
	return path + "?" + query.Encode()
}

// choices returns links to the ranges that are asked for most.
func (d dates) choices(path string, others url.Values, now time.Time) (choices []choice) {
	today, month := dayOf(now), monthOf(now)
	for _, usual := range []struct {
		label string
		dates dates
	}{
		{"Today", dates{today, today}},
		{"This month", monthSoFar(now)},
		{"Last month", dates{month.AddDate(0, -1, 0), month.AddDate(0, 0, -1)}},
		{"12 months", dates{month.AddDate(0, -11, 0), today}},
	} {
		choices = append(choices, choice{usual.label, usual.dates.link(path, others), usual.dates == d})
	}
	return choices
}

// tabs links the pages of one account, for the same dates.
func (d dates) tabs(account, current string) []choice {
	id := url.Values{"id": {account}}
	return []choice{
		{"Summary", accountURL(account), current == "/account"},
		{"Spend", d.link("/spend", id), current == "/spend"},
		{"Events", d.link("/events", id), current == "/events"},
	}
}
