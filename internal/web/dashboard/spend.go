package dashboard

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/wire"
)

// namedBands is as many as have a colour in style.css.
const namedBands = 9

const labelPrefix = "label."

// spendQuery asks where the money went.
type spendQuery struct {
	// Account is empty for everyone.
	Account string
	Dates   dates
	// By is model, key, account or label.NAME.
	By string
}

type spendPage struct {
	frame
	spendQuery
	Tabs, Ranges []choice
	Splits       []split
	Export       string
	// Problem says why the query cannot be answered.
	Problem string
	Spend   panel[breakdown]
}

// split is something that spend can be stacked by.
type split struct{ Value, Label string }

func spendQueryOf(query url.Values, now time.Time) (q spendQuery, err error) {
	q = spendQuery{Account: query.Get("id"), By: cmp.Or(query.Get("by"), "model")}
	q.Dates, err = datesOf(query, now)
	label, isLabel := strings.CutPrefix(q.By, labelPrefix)
	known := isLabel && wire.IsIdentifier(label) || slices.Contains([]string{"model", "key", "account"}, q.By)
	if !known {
		err = fmt.Errorf("by: %.64q is not model, key, account or label.NAME", q.By)
		q.By = "model"
	}
	return q, cmp.Or(err, wire.CheckName("the account's name", q.Account))
}

// Noun is what one band stands for.
func (q spendQuery) Noun() string { return strings.TrimPrefix(q.By, labelPrefix) }

// groupBy keeps apart the keys of different accounts, which may have the same name.
func (q spendQuery) groupBy() []string {
	if q.By == "key" && q.Account == "" {
		return []string{"account", "key"}
	}
	return []string{q.By}
}

func (d *dashboard) spend(w http.ResponseWriter, r *http.Request, s session) {
	now := time.Now()
	q, err := spendQueryOf(r.URL.Query(), now)
	kept := url.Values{"id": {q.Account}, "by": {q.By}}
	page := spendPage{
		frame: frame{Title: "Spend", Section: "spend", Session: s}, spendQuery: q, Splits: q.splits(nil),
		Ranges: q.Dates.choices("/spend", kept, now), Export: q.Dates.link("/spend.csv", kept),
	}
	if q.Account != "" {
		page.Title, page.Section, page.Tabs = "Spend of "+q.Account, "accounts", q.Dates.tabs(q.Account, "/spend")
	}
	if err != nil {
		page.Problem = err.Error()
		render(d, w, http.StatusBadRequest, "spend", page)
		return
	}
	together(
		func() { page.Spend = d.breakdownOf(q) },
		func() {
			labels := d.labelNames.get(d, q, func(ctx context.Context) ([]string, error) { return d.readLabelNames(ctx, q) })
			page.Splits = q.splits(labels.Data)
		},
		func() { page.Warnings = d.warnings(d.pipeline()) },
	)
	render(d, w, http.StatusOK, "spend", page)
}

func (d *dashboard) exportSpend(w http.ResponseWriter, r *http.Request, s session) {
	q, err := spendQueryOf(r.URL.Query(), time.Now())
	if err != nil {
		d.problem(w, s, http.StatusBadRequest, err.Error())
		return
	}
	spend := d.breakdownOf(q)
	if spend.Failed {
		d.problem(w, s, http.StatusBadGateway, "ClickHouse did not answer, so there is nothing to export. Try again.")
		return
	}
	w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	w.Header().Set("Content-Disposition", fmt.Sprintf(`attachment; filename="spend-by-%s-%s-to-%s.csv"`, q.Noun(), q.Dates.From(), q.Dates.To()))
	_ = spend.Data.table(q).Write(w, "csv") // a browser that has gone needs no answer
}

func (d *dashboard) breakdownOf(q spendQuery) panel[breakdown] {
	return d.breakdowns.get(d, afterActions(d, q), func(ctx context.Context) (breakdown, error) {
		_, window, _ := q.Dates.windows()
		asked := report.Query{From: q.Dates.first, To: q.Dates.end(), Window: window, GroupBy: q.groupBy(), Limit: namedBands}
		if q.Account != "" {
			asked.Filter = map[string][]string{"account": {q.Account}}
		}
		bands, err := report.Bands(ctx, d.api.Books.Store, asked)
		return newBreakdown(q, bands), err
	})
}

func (q spendQuery) splits(labels []string) []split {
	splits := []split{{"model", "Model"}, {"key", "Key"}}
	if q.Account == "" {
		splits = append(splits, split{"account", "Account"})
	}
	if strings.HasPrefix(q.By, labelPrefix) && !slices.Contains(labels, q.Noun()) {
		labels = slices.Concat(labels, []string{q.Noun()})
	}
	for _, label := range labels {
		splits = append(splits, split{labelPrefix + label, "Label: " + label})
	}
	return splits
}

// readLabelNames returns the labels that were used in the months of a query.
func (d *dashboard) readLabelNames(ctx context.Context, q spendQuery) ([]string, error) {
	p := store.Params{}
	where := "grain = 'month' AND start >= " + p.Int(monthOf(q.Dates.first).Unix()) + " AND start < " + p.Int(q.Dates.end().Unix())
	if q.Account != "" {
		where += " AND account = " + p.Text(q.Account)
	}
	var name string
	return selectRows(ctx, d, "SELECT DISTINCT arrayJoin(JSONExtractKeys(label_set)) AS name FROM tg_rollups WHERE "+where+" ORDER BY name LIMIT 100", p, &name, &name)
}
