package report

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// readLines starts from the month's totals. It takes out of them the entries that have lines
// of their own or are on a later statement, and adds those that came late for earlier months.
// It reports false if the totals or some of those entries are past the checkpoints.
func (s *Statement) readLines(ctx context.Context, books *store.Store, checkpoints []ledger.Checkpoint) (whole bool, err error) {
	usage, err := Usage(ctx, books, Query{From: s.From, To: s.To, Filter: s.filter(), GroupBy: []string{"model"}, Limit: MaxLimit, asOf: &checkpoints})
	if err != nil || usage.ahead {
		return false, err
	}
	if usage.Next != "" {
		return false, bad("account", "has used more than %d models in the month", MaxLimit)
	}
	byModel := map[string]Totals{}
	for _, row := range usage.Rows {
		byModel[row.Group["model"]] = row.Totals
	}
	var (
		apart                    []Line
		line                     Line
		sums                     = scanned{counts: make([]string, 2+len(tokenMeters))}
		inTotals, here, unstored bool
	)
	p := store.Params{}
	from, to := span(s.From, s.To)
	within := func(column string) string {
		return fmt.Sprintf("toBool(%s >= %s AND %[1]s < %[3]s)", column, p.Instant(from), p.Instant(to))
	}
	whole = true
	err = books.Select(ctx, `SELECT multiIf(kind IN ('event', 'check'), 'usage', kind = 'undo', 'void', toString(kind)) AS line, model, reason,
			if(in_totals, '', formatDateTime(time, '%Y-%m')) AS month, in_totals, here, toBool(max(position > `+p.Checkpoint(checkpoints)+`)), toInt64(count()),
			CAST([0, sum(requests), sum(`+strings.Join(tokenMeters, "), sum(")+`)], 'Array(String)'), CAST(sumMap(other), 'Map(String, String)'),
			toString(sum(cost)), sum(unpriced), sum(`+signedEstimated+`)
		FROM (SELECT *, `+within("time")+` AS in_totals, `+within("if(toInt64(moved_to) = 0, time, moved_to)")+` AS here
			FROM tg_entries PREWHERE kind IN ('correction', 'refund', 'void', 'undo') OR toInt64(moved_to) != 0
			WHERE account = `+p.Text(s.Account)+` AND (in_totals OR here) LIMIT 1 BY id, position)
		GROUP BY line, model, reason, month, in_totals, here ORDER BY month, line, model, reason`,
		p, []any{&line.Kind, &line.Model, &line.Note, &line.Month, &inTotals, &here, &unstored, &line.Count, &sums.counts, &sums.other, &sums.cost, &sums.unpriced, &sums.estimated},
		func() error {
			row, err := sums.row(&Query{})
			line.Totals, whole = row.Totals, whole && !unstored
			if inTotals {
				byModel[line.Model] = byModel[line.Model].less(line.Totals)
			}
			if here {
				apart = append(apart, line)
			}
			return err
		})
	s.Lines = []Line{}
	for _, model := range slices.Sorted(maps.Keys(byModel)) {
		t := byModel[model]
		t.Denied = schema.Quantity{}
		if t.Requests != (schema.Quantity{}) || len(t.Usage) > 0 || t.Cost != (schema.Money{}) {
			s.Lines = append(s.Lines, Line{Kind: "usage", Model: model, Totals: t})
		}
	}
	s.Lines = append(s.Lines, apart...)
	for _, l := range s.Lines {
		s.Total = s.Total.Add(l.Cost)
		if l.Month == "" {
			s.Unpriced += l.Unpriced
		}
	}
	if err == nil && slices.ContainsFunc(s.Lines, func(l Line) bool { return l.Month != "" }) {
		err = s.countLateUnpriced(ctx, books)
	}
	return whole, err
}

// countLateUnpriced adds the events of closed months that this statement leaves with no price. It goes
// event by event, since pricing one that is on an earlier statement makes up for no other.
func (s *Statement) countLateUnpriced(ctx context.Context, books *store.Store) error {
	p := store.Params{}
	from, to := span(s.From, s.To)
	var events int64
	query := fmt.Sprintf(`SELECT toInt64(count()) FROM (SELECT 1 FROM (
			SELECT if(kind = 'correction', ref, id) AS event, time, unpriced FROM tg_entries PREWHERE moved_to >= %s AND moved_to < %s
			WHERE account = %s AND (time < %[1]s OR time >= %[2]s) AND toInt64(moved_to) != 0 LIMIT 1 BY id, position)
		GROUP BY event, time HAVING sum(unpriced) > 0)`, p.Instant(from), p.Instant(to), p.Text(s.Account))
	return books.Select(ctx, query, p, []any{&events}, func() error {
		s.Unpriced += events
		return nil
	})
}

func (t Totals) less(other Totals) Totals {
	sub := func(a, b schema.Quantity) schema.Quantity { return schema.Quantity(fixed.Dec(a).Sub(fixed.Dec(b))) }
	usage := map[string]schema.Quantity{}
	maps.Copy(usage, t.Usage)
	for meter, amount := range other.Usage {
		usage[meter] = sub(usage[meter], amount)
	}
	maps.DeleteFunc(usage, func(_ string, n schema.Quantity) bool { return n == schema.Quantity{} })
	return Totals{Requests: sub(t.Requests, other.Requests), Usage: usage, Cost: t.Cost.Sub(other.Cost), Unpriced: t.Unpriced - other.Unpriced, Estimated: t.Estimated - other.Estimated}
}
