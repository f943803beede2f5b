package dashboard

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

type accountPage struct {
	frame
	controls
	schema.Account
	Tabs, Ranges []choice
	Causes       []cause
	Gauges       []gauge
	Forecast     forecast
	Tier         *tier
	// Raisable and Resettable name the limits that the forms offer.
	Raisable, Resettable []string
	Plans                []string
	// LabelLimits is the plan's limits on labels, and LabelGauges their use by each value.
	LabelLimits []*policy.Limit
	LabelGauges []gauge

	Details    panel[details]
	Usage      panel[usage]
	Refusals   panel[[]refusal]
	Decisions  panel[[]entry]
	Statements panel[[]report.Statement]
	Issued     panel[issuedKeys]
	Labels     panel[labelUses]
}

// details is what only the stored states and the policy tell of an account.
type details struct {
	// Stored is false for an account that the books have never had.
	Stored    bool
	Keys      []key
	Overrides []string

	policy   *policy.Policy
	standing *subject.Standing
}

type key struct {
	Name   string
	Banned bool
	Risk   policy.RiskLevel
	Gauges []gauge
}

const (
	maxKeys      = 20
	maxDecisions = 50
)

// accountOf returns the account that a page is about. If the request names none, it has been answered.
func (d *dashboard) accountOf(w http.ResponseWriter, r *http.Request, s session) (id string, ok bool) {
	id = r.URL.Query().Get("id")
	if id == "" {
		http.Redirect(w, r, "/accounts", http.StatusSeeOther)
		return "", false
	}
	if err := wire.CheckName("the account's name", id); err != nil {
		d.problem(w, s, http.StatusBadRequest, err.Error())
		return "", false
	}
	return id, true
}

func (d *dashboard) showAccount(w http.ResponseWriter, r *http.Request, s session, code int, f form) {
	id, ok := d.accountOf(w, r, s)
	if !ok {
		return
	}
	ctx, span, latest := r.Context(), spanOf(r), afterActions(d, id)
	page := accountPage{
		frame: frame{Title: id, Section: "accounts", Session: s}, controls: newControls(r, s, f),
		Tabs: monthSoFar(time.Now()).tabs(id, "/account"), Ranges: span.choices(accountURL(id) + "&"),
	}
	var err error
	together(
		func() { page.Account, err = d.api.ReadAccount(ctx, id) },
		func() {
			page.Details = load(ctx, d, func(ctx context.Context) (details, error) { return d.readDetails(ctx, id) })
		},
		func() {
			page.Decisions = load(ctx, d, func(ctx context.Context) ([]entry, error) { return d.timeline(ctx, id, time.Time{}, maxDecisions) })
		},
		func() {
			page.Refusals = d.refusals.get(d, id, func(ctx context.Context) ([]refusal, error) { return d.readRefusals(ctx, id) })
		},
		func() {
			page.Statements = d.statements.get(d, latest, func(ctx context.Context) ([]report.Statement, error) { return d.readStatements(ctx, id) })
		},
		func() {
			page.Issued = d.issued.get(d, latest, func(ctx context.Context) (issuedKeys, error) { return d.readIssuedKeys(ctx, id) })
		},
		func() {
			page.Labels = d.labelUses.get(d, latest, func(ctx context.Context) (labelUses, error) { return d.readLabelUses(ctx, id) })
		},
		func() { page.Usage = d.usageOf(id, span) },
		func() { page.Warnings = d.warnings(d.pipeline()) },
	)
	if err != nil {
		d.problem(w, s, http.StatusServiceUnavailable, "Neither NATS nor ClickHouse can say how this account stands. This page tries again by itself.")
		return
	}
	page.explain()
	render(d, w, code, "account", page)
}

func (page *accountPage) explain() {
	var plan *policy.Plan
	if p := page.Details.Data.policy; p != nil {
		plan, page.Tier = p.Plan(page.Plan), nextTier(&page.Account, p)
		page.Plans = slices.Sorted(maps.Keys(p.Plans))
	}
	page.Causes, page.Gauges = causesOf(&page.Account, plan), gaugesOf(page.Limits, &page.Account, plan, "")
	page.LabelGauges = gaugesOf(page.Labels.Data.Fullest, &page.Account, plan, "")
	page.Forecast = forecastOf(&page.Account, time.Now())
	for i := range page.Causes {
		page.elaborate(&page.Causes[i])
	}
	if plan == nil {
		for _, g := range page.Gauges {
			if !g.Credit {
				page.Raisable = append(page.Raisable, g.Name)
			}
		}
		return
	}
	for _, l := range plan.Limits {
		if l.Label != "" {
			page.LabelLimits = append(page.LabelLimits, l)
		}
		if l.Kind != policy.Credit && !l.Scope.Shared() {
			page.Raisable = append(page.Raisable, l.Name)
		}
		if l.Window > 0 && !l.Scope.Shared() {
			page.Resettable = append(page.Resettable, l.Name)
		}
	}
}

// elaborate adds what an operator needs in order to lift a cause.
func (page *accountPage) elaborate(c *cause) {
	st := page.Details.Data.standing
	switch {
	case st == nil:
	case c.Reason == policy.ReasonInvoiceFailed && len(st.FailedInvoices) > 0:
		c.Text = "Payment failed for invoice " + strings.Join(st.FailedInvoices[:min(len(st.FailedInvoices), 5)], ", ") + "."
	case c.Reason == policy.ReasonBanned:
		if st.BannedUntil != counter.Never && st.BannedUntil != 0 {
			c.Text = "An operator banned it until " + moment(time.Unix(0, st.BannedUntil)) + "."
		}
		for _, e := range page.Decisions.Data {
			if e.accountBan {
				if e.Note != "" {
					c.Text += " Note: “" + e.Note + "”"
				}
				break
			}
		}
	case c.Gauge != nil && st.OwnLimit != nil && c.Gauge.Max == st.OwnLimit.String():
		c.Text, c.Own = c.Text+" The account set that limit for itself.", true
	}
}

// OwnLimit is the spend limit that the account set for itself, or empty. An override cannot raise that.
func (page accountPage) OwnLimit() string {
	if st := page.Details.Data.standing; st != nil && st.OwnLimit != nil {
		return dollars(*st.OwnLimit)
	}
	return ""
}

func (d *dashboard) readDetails(ctx context.Context, id string) (found details, err error) {
	if found.policy, err = d.api.Books.Policy(ctx); err != nil {
		return details{}, err
	}
	var stored struct{ Key, State string }
	p := store.Params{}
	// Keys with a lasting ban or override are never idle, and come before the merely recent.
	rows, err := selectRows(ctx, d, `SELECT id, state FROM (
		SELECT id, state FROM tg_subjects FINAL WHERE kind IN ('account', 'key') AND account = `+p.Text(id)+`
		ORDER BY kind, idle = `+p.Int(counter.Never)+` DESC, updated DESC LIMIT `+p.Int(maxKeys+1)+`) ORDER BY id`,
		p, &stored, &stored.Key, &stored.State)
	if err != nil {
		return details{}, err
	}
	now := time.Now().UnixNano()
	// The account's row has no id, so it comes before its keys.
	for _, row := range rows {
		state, err := subject.Decode([]byte(row.State))
		if err != nil {
			return details{}, err
		}
		if found.Stored = true; row.Key == "" {
			found.standing = state.Standing
		} else {
			caller := subject.NewCaller(found.policy, found.standing, state.Standing)
			gauges := gaugesOf(state.Limits(caller, wire.ScopeKey, now), &schema.Account{}, caller.Plan, row.Key)
			found.Keys = append(found.Keys, key{row.Key, state.Standing.Banned(now), state.Standing.RiskAt(now), gauges})
		}
		found.Overrides = append(found.Overrides, overrides(state.Standing, row.Key, found.policy, now)...)
	}
	return found, nil
}

func overrides(st *subject.Standing, key string, p *policy.Policy, now int64) (sentences []string) {
	if st == nil {
		return nil
	}
	for _, o := range st.Overrides {
		if o.Until <= now {
			continue
		}
		limit, value, _ := strings.Cut(o.Limit, "=")
		text := fmt.Sprintf("%s is set to %s", limit, limitAmount(p, limit, o.Max))
		if value != "" {
			text += " for " + labelValue(p, limit, value)
		}
		if key != "" {
			text += " for key " + key
		}
		if o.From > now {
			text += " from " + moment(time.Unix(0, o.From))
		}
		if o.Until != counter.Never {
			text += " until " + moment(time.Unix(0, o.Until))
		}
		sentences = append(sentences, text+".")
	}
	return sentences
}

// limitAmount writes a figure in the unit of the limit with this name.
func limitAmount(p *policy.Policy, name string, d fixed.Dec) string {
	for _, plan := range p.Plans {
		if l := plan.Limit(name); l != nil && l.Meter.Cost {
			return dollars(d)
		}
	}
	return number(d)
}

// refusal explains an account that is active and still being refused, as by a rate limit.
type refusal struct {
	Reason string
	Key    string
	Checks int64
	Last   time.Time
}

// readRefusals looks only a little way back, since reasons are in the raw entries and not in the rollups.
func (d *dashboard) readRefusals(ctx context.Context, id string) ([]refusal, error) {
	var r refusal
	p := store.Params{}
	return selectRows(ctx, d, `SELECT reason, key, sum(denied) AS checks, max(time) FROM denials
		WHERE time > now() - INTERVAL 15 MINUTE AND arrived > now() - INTERVAL 1 DAY AND account = `+p.Text(id)+` AND NOT shadow
		GROUP BY reason, key ORDER BY checks DESC, reason, key LIMIT 5`, p, &r, &r.Reason, &r.Key, &r.Checks, &r.Last)
}
