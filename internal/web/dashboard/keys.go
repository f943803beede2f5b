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

	"github.com/tallygate/tallygate/internal/web/api"
	"github.com/tallygate/tallygate/schema"
)

const maxIssuedKeys = 200

// issuedKeys is the first of an account's keys, the active ones before those that have ended.
type issuedKeys struct {
	Listed []schema.Key
	All    int64
}

func (d *dashboard) readIssuedKeys(ctx context.Context, account string) (issuedKeys, error) {
	keys, err := d.api.Books.Keys(ctx, account)
	// The statuses happen to sort as they should: active, expired, revoked.
	slices.SortStableFunc(keys, func(a, b schema.Key) int { return cmp.Compare(a.Status, b.Status) })
	return issuedKeys{keys[:min(len(keys), maxIssuedKeys)], int64(len(keys))}, err
}

type secretPage struct {
	frame
	api.NewKey
}

// giveSecret issues or rotates a key. The secret is in the answer to the form itself, because a
// redirect would have to carry it in an address or a cookie.
func (d *dashboard) giveSecret(w http.ResponseWriter, r *http.Request, s session, show showPage) {
	ctx, cancel := context.WithTimeout(r.Context(), commandWait)
	defer cancel()
	makeKey := d.issueKey
	if schema.CommandType(r.PostForm.Get("type")) == schema.RotateKey {
		makeKey = d.rotateKey
	}
	key, err := makeKey(ctx, r.URL.Query().Get("id"), r.PostForm)
	if err == nil {
		d.acted(r.Context())
		render(d, w, http.StatusOK, "secret", secretPage{frame{Title: "Key " + key.Name, Section: "accounts", Session: s}, key})
		return
	}
	code, problem := api.Describe(err)
	f := newForm()
	f.Sent, f.Problem = r.PostForm, problem.Error
	if code == http.StatusServiceUnavailable {
		f.Problem = "This was not confirmed (" + problem.Error + "). It may still take effect, with a secret that nobody has seen. If the list of keys then shows it, rotate the key."
	}
	show(w, r, s, code, f)
}

func (d *dashboard) issueKey(ctx context.Context, account string, fields url.Values) (api.NewKey, error) {
	labels, err := labelsOf(fields.Get("labels"))
	if err != nil {
		return api.NewKey{}, err
	}
	until, err := untilOf(fields)
	if err != nil {
		return api.NewKey{}, err
	}
	return d.api.IssueKey(ctx, account, api.KeyRequest{Name: strings.TrimSpace(fields.Get("name")), Labels: labels, Until: until})
}

// rotateKey replaces only the secret that the form was opened for. The same form sent again would
// rotate twice, and so cut short the grace of the secret that callers still have.
func (d *dashboard) rotateKey(ctx context.Context, account string, fields url.Values) (api.NewKey, error) {
	grace, err := time.ParseDuration(fields.Get("grace"))
	if err != nil {
		return api.NewKey{}, &schema.FieldError{Field: "grace", Problem: "is not a length of time"}
	}
	d.rotating.Lock()
	defer d.rotating.Unlock()
	d.api.Books.Freshen(ctx)
	keys, err := d.api.Books.Keys(ctx, account)
	if err != nil {
		return api.NewKey{}, err
	}
	name := fields.Get("key")
	if slices.ContainsFunc(keys, func(k schema.Key) bool { return k.Name == name && k.Fingerprint != fields.Get("fingerprint") }) {
		return api.NewKey{}, &schema.FieldError{Field: "key", Problem: "has had a new secret since this form was opened, so nothing was done; to rotate it again, start from the list of keys"}
	}
	return d.api.RotateKey(ctx, account, name, api.Rotation{GraceMS: grace.Milliseconds()})
}

// labelsOf reads a list such as "team=red, project=search".
func labelsOf(text string) (map[string]string, error) {
	labels := map[string]string{}
	if strings.TrimSpace(text) == "" {
		return labels, nil
	}
	for pair := range strings.SplitSeq(text, ",") {
		name, value, _ := strings.Cut(pair, "=")
		name, value = strings.TrimSpace(name), strings.TrimSpace(value)
		switch {
		case name == "" || value == "" || strings.Contains(value, "="):
			return nil, &schema.FieldError{Field: "labels", Problem: "must be names and values with commas between them, as in team=red, project=search"}
		case labels[name] != "":
			return nil, &schema.FieldError{Field: "labels", Problem: fmt.Sprintf("has %.64s twice", name)}
		}
		labels[name] = value
	}
	return labels, nil
}
