package dashboard

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/web/api"
	"github.com/tallygate/tallygate/schema"
)

// confirmations has the commands that the dashboard sends.
var confirmations = map[schema.CommandType]string{
	schema.Ban:             "The ban is in force.",
	schema.Unban:           "The ban is lifted.",
	schema.AddCredits:      "The credits are added.",
	schema.RemoveCredits:   "The credit is taken back.",
	schema.Refund:          "The refund is booked.",
	schema.VoidEvent:       "The event is void.",
	schema.ResetLimit:      "The count is reset.",
	schema.CloseMonth:      "The month is closed.",
	schema.OverrideLimit:   "The override is set.",
	schema.ClearSpendLimit: "Its own spend limit is removed.",
	schema.SetPlan:         "The plan is changed.",
	schema.ExpireKey:       "The key's expiry is set.",
	schema.RevokeKey:       "The key is revoked.",
}

const commandWait = 8 * time.Second

// form is the state of a page's forms.
type form struct {
	// Nonce makes one command of the same form sent twice.
	Nonce string
	// Sent has the fields of a form that failed, and Problem says why it did.
	Sent    url.Values
	Problem string
	// Applied is the command of a form that succeeded with Doubts.
	Applied schema.CommandType
	Doubts  []string
}

func newForm() form { return form{Nonce: rand.Text()} }

// dialog is the form of one command.
type dialog struct {
	form
	Command, Title, Verb, Action, CSRF string
}

// controls is the part of a page that acts on an account.
type controls struct {
	// Done says what the last action did.
	Done               string
	Doubts             []string
	form               form
	account, url, csrf string
}

func newControls(r *http.Request, s session, f form) controls {
	query := r.URL.Query()
	return controls{confirmations[cmp.Or(f.Applied, schema.CommandType(query.Get("done")))], f.Doubts, f, query.Get("id"), samePage(r, ""), s.CSRF}
}

// samePage returns the address of a request's page, which confirms a command if one is given.
func samePage(r *http.Request, done schema.CommandType) string {
	query := r.URL.Query()
	query.Del("done")
	if done != "" {
		query.Set("done", string(done))
	}
	return r.URL.Path + "?" + query.Encode()
}

// Dialog returns a command's form, with what was typed in it if it is the one that failed.
func (c controls) Dialog(command, title, verb string) dialog {
	f := c.form
	if f.Sent.Get("type") != command {
		f = form{Nonce: f.Nonce}
	}
	return dialog{f, command, title + " " + c.account, verb, c.url, c.csrf}
}

// showPage answers with a page that has forms.
type showPage func(w http.ResponseWriter, r *http.Request, s session, code int, f form)

func viewing(show showPage) func(http.ResponseWriter, *http.Request, session) {
	return func(w http.ResponseWriter, r *http.Request, s session) { show(w, r, s, http.StatusOK, newForm()) }
}

func (d *dashboard) acting(show showPage) func(http.ResponseWriter, *http.Request, session) {
	return func(w http.ResponseWriter, r *http.Request, s session) {
		switch kind := schema.CommandType(r.PostForm.Get("type")); {
		case !s.Admin:
			d.problem(w, s, http.StatusForbidden, "A read token cannot change an account. Sign in with the admin token.")
		case kind == schema.IssueKey || kind == schema.RotateKey:
			d.giveSecret(w, r, s, show)
		case confirmations[kind] == "" || r.PostForm.Get("nonce") == "":
			d.problem(w, s, http.StatusBadRequest, "That is not one of the dashboard's forms.")
		default:
			d.sendCommand(w, r, s, show)
		}
	}
}

// acted makes the next page show what was done.
func (d *dashboard) acted(ctx context.Context) {
	d.api.Books.Freshen(ctx)
	d.actions.Add(1)
}

func (d *dashboard) sendCommand(w http.ResponseWriter, r *http.Request, s session, show showPage) {
	command, err := commandOf(r.URL.Query().Get("id"), r.PostForm, time.Now())
	var account schema.Account
	if err == nil {
		ctx, cancel := context.WithTimeout(r.Context(), commandWait)
		defer cancel()
		account, err = d.api.Command(ctx, command)
	}
	f := newForm()
	if err == nil {
		d.acted(r.Context())
		f.Applied, f.Doubts = command.Type, d.api.Warnings(r.Context(), command, account)
		if len(f.Doubts) > 0 { // a redirect would lose them
			show(w, r, s, http.StatusOK, f)
		} else {
			http.Redirect(w, r, samePage(r, command.Type), http.StatusSeeOther)
		}
		return
	}
	code, problem := api.Describe(err)
	f.Sent, f.Problem = r.PostForm, problem.Error
	if code == http.StatusServiceUnavailable {
		// The command may yet be applied, so a retry must be the same command.
		f.Nonce = r.PostForm.Get("nonce")
		if errors.Is(err, context.DeadlineExceeded) {
			f.Problem = "This is queued, but the pipeline has not confirmed it. It takes effect when the pipeline is back. Sending it again unchanged acts once."
		}
	}
	show(w, r, s, code, f)
}

// untilOf returns the zero time if no day was given.
func untilOf(fields url.Values) (time.Time, error) {
	if fields.Get("until") == "" {
		return time.Time{}, nil
	}
	until, err := time.Parse(time.DateOnly, fields.Get("until"))
	if err != nil {
		return until, &schema.FieldError{Field: "until", Problem: "is not a date, such as 2026-02-01"}
	}
	return until, nil
}

// commandOf reads a form. The id covers its fields as well as its nonce, so that a form
// which is changed and sent again, as after Back, is not mistaken for a repeat.
func commandOf(account string, fields url.Values, now time.Time) (schema.Command, error) {
	c := schema.Command{
		ID: "dashboard-" + wire.Digest(fields.Encode()), Account: account, Type: schema.CommandType(fields.Get("type")),
		Key: fields.Get("key"), Limit: fields.Get("limit"), Note: strings.TrimSpace(fields.Get("note")),
		User: fields.Get("user"), Grant: fields.Get("grant"), Month: fields.Get("month"),
		Plan: fields.Get("plan"), Label: fields.Get("label"),
		// An id that was typed is trimmed. One from the log is exact.
		Event:       cmp.Or(fields.Get("listed"), strings.TrimSpace(fields.Get("event"))),
		Promotional: fields.Get("kind") == "promotional",
	}
	until, err := untilOf(fields)
	if err != nil {
		return c, err
	}
	c.Until = until
	switch span := fields.Get("for"); span {
	case "":
	case "month":
		c.Until = monthOf(now).AddDate(0, 1, 0)
	default:
		length, err := time.ParseDuration(span)
		if err != nil || length <= 0 {
			return c, &schema.FieldError{Field: "for", Problem: "is not a length of time"}
		}
		c.ForMS = length.Milliseconds()
	}
	figure := func(field string) string { return strings.TrimPrefix(strings.TrimSpace(fields.Get(field)), "$") }
	switch c.Type {
	case schema.AddCredits, schema.RemoveCredits, schema.Refund:
		credits, err := schema.ParseMoney(figure("amount"))
		if c.Amount = &credits; err != nil || credits.Cmp(schema.Money{}) <= 0 {
			return c, &schema.FieldError{Field: "amount", Problem: "must be a number above zero, such as 25 or 1250.50"}
		}
	case schema.OverrideLimit:
		most, err := schema.ParseQuantity(figure("max"))
		if c.Max = &most; err != nil {
			return c, &schema.FieldError{Field: "max", Problem: "must be a number, such as 50 or 1250.50"}
		}
	}
	return c, nil
}
