package dashboard

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// usage is a range of the rollups, for everyone or for one account.
type usage struct {
	Charts                           []chart
	Accounts, Keys, Models, Unpriced []share
}

type usageKey struct {
	account string
	span    span
}

type share struct {
	Name               string
	Cost               schema.Money
	Requests, Unpriced int64
	// Percent is of the first in its list.
	Percent int64
}

type chart struct {
	Kind, Title, Total string
	Empty              bool
	// Series is JSON for chart.js.
	Series string
}

// series is what chart.js draws. It has a label and a text for each bar.
type series struct {
	Labels []string `json:"labels"`
	Texts  []string `json:"texts"`
	Layers []layer  `json:"layers"`
}

// layer is one colour of a chart. Each of its bars is drawn from zero, behind those of the layers before it.
type layer struct {
	Colour string        `json:"colour"`
	Ends   []json.Number `json:"ends"`
}

func (s series) encode() string {
	data, _ := json.Marshal(s) // strings and decimals always encode
	return string(data)
}

const topListed = 6

func (d *dashboard) usageOf(account string, s span) panel[usage] {
	return d.usage.get(d, usageKey{account, s}, func(ctx context.Context) (u usage, err error) {
		edges, layout := s.edges(time.Now())
		group, ctx := errgroup.WithContext(ctx)
		ask := func(q report.Query, use func([]report.Row)) {
			if q.From, q.To = edges[0], edges[len(edges)-1]; account != "" {
				q.Filter = map[string][]string{"account": {account}}
			}
			group.Go(func() error {
				page, err := report.Usage(ctx, d.api.Books.Store, q)
				use(page.Rows)
				return err
			})
		}
		ask(report.Query{Window: s.window, Denials: true}, func(rows []report.Row) { u.Charts = chartsOf(rows, edges[:len(edges)-1], layout) })
		ask(report.Query{GroupBy: []string{"model"}, ByCost: true}, func(rows []report.Row) { u.Models, u.Unpriced = rankModels(sharesOf(rows, "model")) })
		spenders, by := &u.Accounts, "account"
		if account != "" {
			spenders, by = &u.Keys, "key"
		}
		ask(report.Query{GroupBy: []string{by}, ByCost: true, Limit: topListed}, func(rows []report.Row) { *spenders = sharesOf(rows, by) })
		err = group.Wait()
		return u, err
	})
}

func sharesOf(rows []report.Row, by string) []share {
	shares := make([]share, len(rows))
	for i, row := range rows {
		requests, _ := fixed.Dec(row.Requests).Split()
		shares[i] = share{Name: row.Group[by], Cost: row.Cost, Requests: requests, Unpriced: row.Unpriced}
		if largest := fixed.Dec(rows[0].Cost); largest.Positive() {
			shares[i].Percent = percent(fixed.Dec(row.Cost), largest)
		}
	}
	return shares
}

func rankModels(byCost []share) (top, unpriced []share) {
	unpriced = slices.DeleteFunc(slices.Clone(byCost), func(s share) bool { return s.Unpriced <= 0 })
	slices.SortStableFunc(unpriced, func(a, b share) int { return cmp.Compare(b.Unpriced, a.Unpriced) })
	return slices.Clone(byCost[:min(len(byCost), topListed)]), slices.Clone(unpriced[:min(len(unpriced), topListed)])
}

var measures = []struct {
	kind, title string
	of          func(*report.Row) fixed.Dec
	format      func(fixed.Dec) string
}{
	{"spend", "Spend", func(r *report.Row) fixed.Dec { return fixed.Dec(r.Cost) }, dollars},
	{"requests", "Requests", func(r *report.Row) fixed.Dec { return fixed.Dec(r.Requests) }, number},
	{"tokens", "Tokens", tokens, number},
	{"denials", "Denials", func(r *report.Row) fixed.Dec { return fixed.Dec(r.Denied) }, number},
}

func tokens(r *report.Row) (sum fixed.Dec) {
	for _, meter := range []string{"input_tokens", "cache_read_tokens", "cache_write_tokens", "output_tokens"} {
		sum = sum.Add(fixed.Dec(r.Usage[meter]))
	}
	return sum
}

func chartsOf(rows []report.Row, starts []time.Time, layout string) (charts []chart) {
	byStart := map[int64]report.Row{}
	for _, row := range rows {
		byStart[row.Start.Unix()] = row
	}
	for _, m := range measures {
		var s series
		bars := layer{Colour: "series"}
		total, empty := fixed.Dec{}, true
		for _, start := range starts {
			row := byStart[start.Unix()]
			value := m.of(&row)
			total, empty = total.Add(value), empty && value.IsZero()
			s.Labels, s.Texts = append(s.Labels, start.Format(layout)), append(s.Texts, m.format(value))
			bars.Ends = append(bars.Ends, json.Number(value.String()))
		}
		s.Layers = []layer{bars}
		charts = append(charts, chart{m.kind, m.title, m.format(total), empty, s.encode()})
	}
	return charts
}
