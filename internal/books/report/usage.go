package report

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/rollup"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

var tokenMeters = []string{"input_tokens", "cache_read_tokens", "cache_write_tokens", "output_tokens"}

// Usage returns one page of exact totals. If they need rows that retention has
// removed, the error is an *ExpiredError.
func Usage(ctx context.Context, books *store.Store, q Query) (Page, error) {
	page := Page{Rows: []Row{}}
	q.Zone = cmp.Or(q.Zone, time.UTC)
	if err := q.check(); err != nil {
		return page, err
	}
	var after *usageCursor
	from, to := span(q.From, q.To)
	if q.Cursor != "" {
		if after = new(usageCursor); !decodeCursor(q.Cursor, after) || after.Query != q.digest() || len(after.Group) != len(q.GroupBy) {
			return page, errCursor
		}
		if !q.ByCost {
			from = max(from, after.Start*second)
		}
	}
	ctx, err := books.Proved(ctx)
	if err != nil {
		return page, err
	}
	if q.zoned() && to-from > int64(400*24*time.Hour) {
		first, end, err := extent(ctx, books, q.Filter)
		if err != nil {
			return page, err
		}
		from, to = max(from, first), min(to, end)
	}
	if from >= to {
		return page, nil
	}
	c, err := newCover(from, to, &q)
	if err != nil {
		return page, err
	}
	if err := c.checkKept(ctx, books, q.Filter); err != nil {
		return page, err
	}
	return c.read(ctx, books, &q, after)
}

// extent returns a range that holds all the usage that passes a filter.
func extent(ctx context.Context, books *store.Store, filter map[string][]string) (from, to int64, err error) {
	p := store.Params{}
	err = books.Select(ctx, "SELECT toInt64(min(start)), toInt64(addMonths(max(start), 1)) FROM tg_rollups WHERE grain = 'month' AND start < "+store.ReceiptStart+matching(p, filter, inRollups),
		p, []any{&from, &to}, func() error { return nil })
	return from * second, to * second, err
}

// How each table gives a label's value.
const (
	inRollups = "JSONExtractString(label_set, %s)"
	inEntries = "labels[%s]"
)

// column returns the SQL for a dimension that has been checked.
func column(p store.Params, dimension, labelForm string) string {
	if label, ok := strings.CutPrefix(dimension, labelPrefix); ok {
		return fmt.Sprintf(labelForm, p.Text(label))
	}
	return dimension
}

// matching returns a filter's conditions, each after an AND.
func matching(p store.Params, filter map[string][]string, labelForm string) (sql string) {
	for _, name := range slices.Sorted(maps.Keys(filter)) {
		var values []string
		for _, value := range filter[name] {
			values = append(values, p.Text(value))
		}
		if values != nil {
			sql += " AND " + column(p, name, labelForm) + " IN (" + strings.Join(values, ", ") + ")"
		}
	}
	return sql
}

const (
	amounts = "requests, input_tokens, cache_read_tokens, cache_write_tokens, output_tokens, denied, other, cost"
	// A row never moves between partitions, so FINAL need not compare across them.
	settings = " SETTINGS do_not_merge_across_partitions_select_final = 1"
)

// signedEstimated is what an entry adds to the count of estimated events.
const signedEstimated = "toInt64(estimated) * if(kind IN ('void', 'undo'), -1, 1)"

// source returns a query for the covering rows, with the grouped dimensions as g0, g1 and so on.
func (c *cover) source(p store.Params, q *Query) string {
	groups := func(labelForm string) (sql string) {
		for i, name := range q.GroupBy {
			sql += fmt.Sprintf(", %s AS g%d", column(p, name, labelForm), i)
		}
		return sql
	}
	ahead := "false"
	if q.asOf != nil {
		ahead = "position > " + p.Checkpoint(*q.asOf)
	}
	// The conditions are all on the key, so they may come before FINAL.
	sql := "SELECT start, " + ahead + " AS ahead, " + amounts + ", unpriced, estimated" + groups(inRollups) +
		" FROM tg_rollups FINAL PREWHERE " + c.rollups(p) + matching(p, q.Filter, inRollups)
	if cut := c.split[rollup.Minute]; cut != nil {
		sql += " UNION ALL SELECT toDateTime(time, 'UTC'), " + ahead + ", " + amounts + ", toInt64(unpriced), " + signedEstimated + groups(inEntries) +
			entriesIn(p, cut, " AND time >= "+p.Instant(c.from)+" AND time < "+p.Instant(c.to)+matching(p, q.Filter, inEntries))
	}
	return sql
}

// entriesIn returns the clauses that select the entries of some minutes. FINAL would
// read every granule whose ids overlap theirs.
func entriesIn(p store.Params, minutes []int64, conditions string) string {
	return " FROM tg_entries WHERE kind NOT IN ('shadow', 'mark') AND " + within(p, rollup.Minute, "time", minutes) + conditions + " LIMIT 1 BY id, account, position"
}

func (c *cover) read(ctx context.Context, books *store.Store, q *Query, after *usageCursor) (Page, error) {
	p, limit := store.Params{}, cmp.Or(q.Limit, DefaultLimit)
	keys := []string{"at"}
	for i := range q.GroupBy {
		keys = append(keys, fmt.Sprintf("g%d", i))
	}
	order := strings.Join(keys, ", ")
	if q.ByCost {
		order = "-n_cost, " + order
	}
	// Sums are wider than their columns, so that they cannot wrap.
	sums := "sum(toDecimal256(cost, 12)) AS n_cost, sumMap(other) AS n_other, sum(unpriced) AS n_unpriced, sum(estimated) AS n_estimated, toBool(max(ahead)) AS n_ahead"
	var counts []string
	for _, name := range append([]string{"denied", "requests"}, tokenMeters...) {
		sums += fmt.Sprintf(", sum(toInt128(%s)) AS n_%[1]s", name)
		counts = append(counts, "n_"+name)
	}
	billed := counts[1:]
	if q.Denials {
		billed = counts
	}
	having := "(n_ahead OR n_cost != 0 OR n_unpriced != 0 OR notEmpty(n_other) OR " + strings.Join(billed, " + ") + " != 0)"
	if after != nil {
		having += " AND tuple(" + order + ") > " + after.tuple(p, q.ByCost)
	}
	sql := fmt.Sprintf(`SELECT at, CAST([%s], 'Array(String)'), CAST([%s], 'Array(String)'), toString(n_cost), CAST(n_other, 'Map(String, String)'), n_unpriced, n_estimated, n_ahead
		FROM (SELECT %s AS %s, %s FROM (%s) GROUP BY %[4]s HAVING %[7]s) ORDER BY %s LIMIT %s`,
		strings.Join(keys[1:], ", "), strings.Join(counts, ", "), c.windowStart(p), strings.Join(keys, ", "), sums, c.source(p, q), having, order, p.Int(int64(limit)+1))

	page, last := Page{Rows: []Row{}}, usageCursor{Query: q.digest()}
	var s scanned
	var ahead bool
	err := books.Select(ctx, sql+settings, p, []any{&s.start, &s.group, &s.counts, &s.cost, &s.other, &s.unpriced, &s.estimated, &ahead}, func() error {
		page.ahead = page.ahead || ahead
		if len(page.Rows) == limit {
			page.Next = encodeCursor(last)
			return nil
		}
		row, err := s.row(q)
		page.Rows = append(page.Rows, row)
		last.Start, last.Group, last.Cost = s.start, s.group, row.Cost
		return err
	})
	if err != nil {
		return Page{}, fmt.Errorf("reading usage: %w", err)
	}
	return page, nil
}

type scanned struct {
	start, unpriced, estimated int64
	group, counts              []string
	cost                       string
	other                      map[string]string
}

func (s *scanned) row(q *Query) (row Row, err error) {
	number := func(text string) schema.Quantity {
		n, failed := fixed.Parse(text)
		err = cmp.Or(err, failed)
		return schema.Quantity(n)
	}
	row.Totals = Totals{
		Denied: number(s.counts[0]), Requests: number(s.counts[1]), Cost: schema.Money(number(s.cost)),
		Usage: map[string]schema.Quantity{}, Unpriced: s.unpriced, Estimated: s.estimated,
	}
	for i, meter := range tokenMeters {
		row.Usage[meter] = number(s.counts[2+i])
	}
	for meter, text := range s.other {
		row.Usage[meter] = number(text)
	}
	maps.DeleteFunc(row.Usage, func(_ string, n schema.Quantity) bool { return n == schema.Quantity{} })
	if q.Window != "" {
		row.Start = time.Unix(s.start, 0).In(q.Zone)
	} else if !q.From.IsZero() {
		row.Start = q.From.In(q.Zone)
	}
	if len(s.group) > 0 {
		row.Group = make(map[string]string, len(s.group))
	}
	for i, value := range s.group {
		row.Group[q.GroupBy[i]] = value
	}
	return row, err
}
