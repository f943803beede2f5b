package dashboard

import (
	"cmp"
	"encoding/json"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/internal/util/table"
)

// breakdown is spend split into bands, which add up to the total exactly.
type breakdown struct {
	Bands []band
	Total sums
	// Window is what one bar covers, and Series is JSON for chart.js.
	Window, Series string
	// Places is how many decimals write every cost exactly.
	Places int
	// Refunded is set if some band is below zero in some window.
	Refunded bool
}

type sums struct {
	Cost, Requests fixed.Dec
	Unpriced       int64
}

func (s *sums) add(w report.BandWindow) {
	s.Cost, s.Requests, s.Unpriced = s.Cost.Add(w.Cost), s.Requests.Add(w.Requests), s.Unpriced+w.Unpriced
}

type band struct {
	report.Band
	sums
	Name, Colour string
	// URL leads to the spend of the band's account, if it has one.
	URL string
	// Share is of the total, and is empty where refunds leave it no meaning.
	Share string
}

func newBreakdown(q spendQuery, found []report.Band) (b breakdown) {
	for i, one := range found {
		next := band{Band: one, Name: q.nameOf(one.Group), Colour: "band-" + strconv.Itoa(i)}
		if one.Group == nil {
			next.Colour = "band-other"
		}
		if account := one.Group["account"]; account != "" {
			next.URL = q.Dates.link("/spend", url.Values{"id": {account}})
		}
		for _, w := range one.Windows {
			next.add(w)
			b.Total.add(w)
			b.Refunded = b.Refunded || w.Cost.Negative()
		}
		b.Bands, b.Places = append(b.Bands, next), max(b.Places, placesOf(next.Cost))
	}
	if b.Total.Cost.Positive() && !slices.ContainsFunc(b.Bands, func(one band) bool { return one.Cost.Negative() }) {
		for i := range b.Bands {
			b.Bands[i].Share = rounded(b.Bands[i].Cost.Scaled(fixed.Int(100), b.Total.Cost), 1, 1) + "%"
		}
	}
	starts, window, layout := q.Dates.windows()
	b.Window, b.Series = window, stacked(b.Bands, starts, layout)
	return b
}

func (q spendQuery) nameOf(group map[string]string) string {
	if group == nil {
		return "All others"
	}
	name := cmp.Or(group[q.By], "(no "+q.Noun()+")")
	if len(group) > 1 {
		return group["account"] + " / " + name
	}
	return name
}

// stacked piles costs up from zero, and refunds down from it.
func stacked(bands []band, starts []time.Time, layout string) string {
	var s series
	above, below := make([]fixed.Dec, len(starts)), make([]fixed.Dec, len(starts))
	lines := make([]string, len(starts))
	for _, one := range bands {
		costs := map[int64]fixed.Dec{}
		for _, w := range one.Windows {
			costs[w.Start.Unix()] = w.Cost
		}
		drawn := layer{Colour: one.Colour}
		for i, start := range starts {
			cost, pile := costs[start.Unix()], above
			if cost.Negative() {
				pile = below
			}
			if !cost.IsZero() {
				lines[i] += "\n" + one.Name + ": " + exactly(cost, 0).String()
			}
			pile[i] = pile[i].Add(cost)
			drawn.Ends = append(drawn.Ends, json.Number(pile[i].String()))
		}
		s.Layers = append(s.Layers, drawn)
	}
	for i, start := range starts {
		s.Labels = append(s.Labels, start.Format(layout))
		s.Texts = append(s.Texts, exactly(above[i].Add(below[i]), 0).String()+lines[i])
	}
	return s.encode()
}

// table has a row for each band of each bar. The column others tells the band of all others from one with no name.
func (b breakdown) table(q spendQuery) table.Table {
	t := table.Table{Columns: slices.Concat(table.Values("start"), table.Text(q.groupBy()...), table.Values("others", "requests", "cost", "unpriced"))}
	for _, one := range b.Bands {
		for _, w := range one.Windows {
			// The first month may be only a part of one.
			row := []string{time.Unix(max(w.Start.Unix(), q.Dates.first.Unix()), 0).UTC().Format(time.RFC3339)}
			for _, name := range q.groupBy() {
				row = append(row, one.Group[name])
			}
			t.Rows = append(t.Rows, append(row, strconv.FormatBool(one.Group == nil), w.Requests.String(), w.Cost.String(), strconv.FormatInt(w.Unpriced, 10)))
		}
	}
	slices.SortStableFunc(t.Rows, func(x, y []string) int { return cmp.Compare(x[0], y[0]) })
	return t
}
