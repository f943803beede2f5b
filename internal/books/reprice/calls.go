package reprice

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/meters"
	"github.com/tallygate/tallygate/schema"
)

// calls knows the calls that have more than one check or event. The fold lets only one event change the
// price of such a call's request, but it had no choice to make where the prices of the time gave no change.
type calls struct {
	// retries has the models of the checks that came again with an id.
	retries map[ledger.Identity][]string
	// shared has the admissions of several events, each with the position of the one that settles
	// the request, or with unknown. It is nil until it is needed.
	shared map[ledger.Identity]int64
}

const unknown = -1

// keepsItsCheck is the condition on an event whose admission tells of its check.
const keepsItsCheck = "match(ref, '^[ah]1_.{22}[.]')"

func (j *job) findRetries(ctx context.Context) error {
	j.calls.retries = map[ledger.Identity][]string{}
	if !j.policy.Prices.ChargesRequests() {
		return nil
	}
	var account, id, model string
	p := store.Params{}
	query := "SELECT DISTINCT account, id, model FROM tg_entries WHERE kind = 'mark' AND startsWith(id, '" + ledger.RetryMark + "') AND " + j.selected(p)
	return j.books.Store.Select(ctx, query, p, []any{&account, &id, &model}, func() error {
		check := ledger.Identity{Account: account, ID: strings.TrimPrefix(id, ledger.RetryMark)}
		j.calls.retries[check] = append(j.calls.retries[check], model)
		return nil
	})
}

// findShared reads the whole range, so it waits for a page that needs it. Events that are alike
// in model and markers settle a request alike, so of those the first does it.
func (j *job) findShared(ctx context.Context, page []event) error {
	if j.calls.shared != nil || !slices.ContainsFunc(page, func(e event) bool { return j.gainsDifference(&e, j.planOf(&e)) }) {
		return nil
	}
	j.calls.shared = map[ledger.Identity]int64{}
	var admission ledger.Identity
	var settler int64
	p := store.Params{}
	query := fmt.Sprintf(`SELECT account, splitByChar('.', ref)[1] AS admission, if(min(alike) = max(alike) AND NOT max(difference != 0), min(position), %d)
		FROM (SELECT account, ref, position, difference, (model, arrayFilter(meter -> meter = '%s' OR startsWith(meter, '%s'), mapKeys(other))) AS alike
			FROM tg_entries WHERE kind = 'event' AND %s AND %s)
		GROUP BY account, admission HAVING min(position) != max(position)`, unknown, meters.FailedCalls, meters.TierPrefix, keepsItsCheck, j.selected(p))
	return j.books.Store.Select(ctx, query, p, []any{&admission.Account, &admission.ID, &settler}, func() error {
		j.calls.shared[admission] = settler
		return nil
	})
}

// gainsDifference reports whether an event would change the price of its request, and has not so far.
func (j *job) gainsDifference(e *event, plan *policy.Plan) bool {
	return plan != nil && e.difference.IsZero() && !j.policy.RequestDifference(plan, &e.Event).IsZero()
}

// chargeOnce shortens the admission of an event that must not change its request's price, as the fold would have.
// It returns false if the request may then have the wrong price.
func (j *job) chargeOnce(e *event, plan *policy.Plan) (sure bool) {
	if e.isCheck {
		priceOf := func(model string) schema.Money {
			price, _ := j.policy.Cost(plan, model, e.Time, &e.Usage)
			return schema.Money(price)
		}
		retries := j.calls.retries[ledger.Identity{Account: e.Account, ID: e.ID}]
		return e.void || !slices.ContainsFunc(retries, func(model string) bool { return priceOf(model) != priceOf(e.Model) })
	}
	if !j.gainsDifference(e, plan) {
		return true
	}
	short := wire.ShortAdmission(e.Admission)
	_, retried := j.calls.retries[ledger.Identity{Account: e.Account, ID: wire.CheckIDOf(e.Admission)}]
	settler, shared := j.calls.shared[ledger.Identity{Account: e.Account, ID: short}]
	if !retried && (!shared || settler == e.position && !e.void) {
		return true
	}
	e.Admission = short
	return !retried && settler != unknown && settler != e.position
}
