package report

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

// Band is one group's spend over time.
type Band struct {
	// Group has the value of each grouped dimension. It is nil for the band of all other groups.
	Group   map[string]string
	Windows []BandWindow
}

// BandWindow is a band's part of one window.
type BandWindow struct {
	Start          time.Time
	Cost, Requests fixed.Dec
	Unpriced       int64
}

// Bands returns the q.Limit costliest groups, and then all the others as one band, if there are any.
// One query gives every amount, so the bands add up to the whole even while usage arrives.
// q needs a Window and a GroupBy.
func Bands(ctx context.Context, books *store.Store, q Query) ([]Band, error) {
	q.Zone = cmp.Or(q.Zone, time.UTC)
	if err := q.check(); err != nil {
		return nil, err
	}
	ctx, err := books.Proved(ctx)
	if err != nil {
		return nil, err
	}
	costliest, err := Usage(ctx, books, Query{From: q.From, To: q.To, Filter: q.Filter, GroupBy: q.GroupBy, ByCost: true, Limit: q.Limit})
	if err != nil || len(costliest.Rows) == 0 {
		return nil, err
	}
	from, to := span(q.From, q.To)
	c, err := newCover(from, to, &q)
	if err != nil {
		return nil, err
	}
	if err := c.checkKept(ctx, books, q.Filter); err != nil {
		return nil, err
	}

	p, others := store.Params{}, len(costliest.Rows)
	bands := make([]Band, others+1)
	var cases []string
	for i, row := range costliest.Rows {
		bands[i].Group = row.Group
		var same []string
		for g, name := range q.GroupBy {
			same = append(same, fmt.Sprintf("g%d = %s", g, p.Text(row.Group[name])))
		}
		cases = append(cases, fmt.Sprintf("%s, %d", strings.Join(same, " AND "), i))
	}
	sql := fmt.Sprintf(`SELECT toInt64(multiIf(%s, %d)) AS band, %s AS at,
		toString(sum(toDecimal256(cost, 12))) AS n_cost, toString(sum(toInt128(requests))) AS n_requests, sum(unpriced) AS n_unpriced
		FROM (%s) GROUP BY band, at HAVING n_cost != '0' OR n_requests != '0' OR n_unpriced != 0 ORDER BY band, at`,
		strings.Join(cases, ", "), others, c.windowStart(p), c.source(p, &q))
	var band, start, unpriced int64
	var costText, requestsText string
	err = books.Select(ctx, sql+settings, p, []any{&band, &start, &costText, &requestsText, &unpriced}, func() error {
		cost, badCost := fixed.Parse(costText)
		requests, badRequests := fixed.Parse(requestsText)
		bands[band].Windows = append(bands[band].Windows, BandWindow{time.Unix(start, 0).In(q.Zone), cost, requests, unpriced})
		return cmp.Or(badCost, badRequests)
	})
	if err != nil {
		return nil, fmt.Errorf("reading spend: %w", err)
	}
	if bands[others].Windows == nil {
		return bands[:others], nil
	}
	return bands, nil
}
