package dashboard

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

const eventsListed = 50

type eventsPage struct {
	frame
	controls
	Account      string
	Dates        dates
	Tabs, Ranges []choice
	// Problem says why the query cannot be answered.
	Problem string
	Log     panel[eventLog]
	// Latest and Older lead to other pages, if there are any.
	Latest, Older string
}

type eventLog struct {
	Events []event
	// Places is how many decimals write every cost exactly.
	Places int
	next   string
	// refusal is set if the query was at fault, and not ClickHouse.
	refusal string
}

// event is a line of the log.
type event struct {
	ledger.Fate
	When, Used string
	IsCheck    bool
}

func (d *dashboard) showEvents(w http.ResponseWriter, r *http.Request, s session, code int, f form) {
	id, ok := d.accountOf(w, r, s)
	if !ok {
		return
	}
	now, cursor, kept := time.Now(), r.URL.Query().Get("cursor"), url.Values{"id": {id}}
	days, err := datesOf(r.URL.Query(), now)
	page := eventsPage{
		frame: frame{Title: "Events of " + id, Section: "accounts", Session: s}, controls: newControls(r, s, f),
		Account: id, Dates: days, Tabs: days.tabs(id, "/events"), Ranges: days.choices("/events", kept, now),
	}
	if err != nil {
		page.Problem = err.Error()
		render(d, w, http.StatusBadRequest, "events", page)
		return
	}
	q := report.EventQuery{Account: id, From: days.first, To: days.end(), Limit: eventsListed, Cursor: cursor}
	together(
		func() {
			page.Log = d.events.get(d, afterActions(d, q), func(ctx context.Context) (eventLog, error) { return d.readEvents(ctx, q) })
		},
		func() { page.Warnings = d.warnings(d.pipeline()) },
	)
	if page.Log.Data.refusal != "" {
		page.Problem, code = page.Log.Data.refusal, http.StatusBadRequest
	}
	if cursor != "" {
		page.Latest = days.link("/events", kept)
	}
	if next := page.Log.Data.next; next != "" {
		page.Older = days.link("/events", url.Values{"id": {id}, "cursor": {next}})
	}
	render(d, w, code, "events", page)
}

func (d *dashboard) readEvents(ctx context.Context, q report.EventQuery) (eventLog, error) {
	found, err := report.Events(ctx, d.api.Books.Store, q)
	if errors.As(err, new(*schema.FieldError)) {
		return eventLog{refusal: err.Error()}, nil
	}
	log := eventLog{next: found.Next}
	for _, fate := range found.Events {
		when := time.Unix(0, fate.Time).UTC().Format(time.DateTime)
		log.Events = append(log.Events, event{fate, when, usageText(&fate.Usage), fate.Kind == ledger.EntryCheck})
		log.Places = max(log.Places, placesOf(fate.Cost))
	}
	return log, err
}

func usageText(usage *schema.Usage) string {
	var parts []string
	for meter, used := range usage.All() {
		amount := fixed.Dec(used)
		// One request is what nearly every event is.
		if !amount.IsZero() && (meter != "requests" || amount != fixed.One) {
			parts = append(parts, rounded(amount, 1, placesOf(amount))+"\u00a0"+meter)
		}
	}
	return strings.Join(parts, ", ")
}
