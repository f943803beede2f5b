package ledger

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/credit"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/push"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// command applies a command, unless its id has been answered, and queues the answer.
// A refusal is final too: a resent copy must not succeed after its sender was told no.
func (f *Fold) command(c *schema.Command) {
	in := f.current
	id, digest := Identity{c.Account, c.ID}, wire.CommandDigest(c)
	answer, answered := f.answers[id]
	switch {
	case !answered:
		answer = Earlier{Position: in.Position, Digest: digest}
		if err := f.obey(*c); err != nil {
			answer.Refusal = err.Error()
		}
		f.answers[id] = answer
		f.writes.Commands = append(f.writes.Commands, CommandRow{in.Position, in.Arrived, *c, answer.Refusal})
	case answer.Digest == digest:
		f.writes.Duplicates++
	default:
		answer.Refusal = fmt.Sprintf("id: %q was used for a command with other contents, so this one was not applied; give it an id of its own", c.ID)
	}
	f.push.add(in.subjects[wire.ScopeAccount], urgent)
	f.push.results = append(f.push.results, push.Result{Account: c.Account, ID: c.ID, Refusal: answer.Refusal, Digest: digest})
}

// obey applies a command, or changes nothing and says why not.
func (f *Fold) obey(command schema.Command) error {
	c, in := &command, f.current
	if c.ForMS != 0 {
		c.Until = cmp.Or(c.From, time.Unix(0, in.Arrived)).Add(time.Duration(c.ForMS) * time.Millisecond)
	}
	account := in.subjects[wire.ScopeAccount]
	target := cmp.Or(in.subjects[wire.ScopeKey], in.subjects[wire.ScopeUser], in.subjects[wire.ScopeLabel], account)
	if err := f.permit(c, account, target); err != nil {
		return err
	}
	detail := describe(c)
	record := func(kind DecisionType) { f.decide(target, kind, c.Limit, detail) }
	switch kind := DecisionType(c.Type); c.Type {
	case schema.SetPlan:
		f.choosePlan(c.Plan, detail)
	case schema.SetRisk:
		f.setRisk(target, policy.RiskLevel(slices.Index(wire.RiskLevels, c.Level)), "operator", detail)
		f.forgive(target)
	case schema.AddCredits:
		grant := credit.Grant{ID: c.ID, Amount: fixed.Dec(*c.Amount), Until: endOf(c)}
		if c.Promotional {
			grant.Kind = credit.Promotional
		}
		f.funds().Add(grant)
		record(kind)
		f.promote()
	case schema.RemoveCredits:
		funds := f.funds()
		lifetime, balance := funds.Lifetime(), funds.Balance()
		if err := funds.Remove(fixed.Dec(*c.Amount), c.Grant); err != nil {
			return err
		}
		record(kind)
		f.watchBalance(balance)
		f.retier(lifetime)
	case schema.Refund:
		record(kind)
		f.refund(c)
	case schema.VoidEvent:
		booked := f.bookings.wanted[Identity{c.Account, c.Event}]
		detail["cost"] = booked.Cost.String()
		record(kind)
		f.void(booked, EntryVoid, c.Note)
	case schema.ResetLimit:
		if err := f.resetLimit(c, target); err != nil {
			return err
		}
		record(kind)
	case schema.CloseMonth:
		if err := f.closeMonth(c, detail); err != nil {
			return err
		}
		record(MonthClosed)
	case schema.IssueKey, schema.RotateKey, schema.ExpireKey, schema.RevokeKey:
		if err := f.changeKey(c, target); err != nil {
			return err
		}
		record(kind)
	default:
		record(changeStanding(f.stand(target), c, in.Arrived))
		if c.Type == schema.Acquire {
			f.alertQuota(account, c.Limit)
		}
	}
	return nil
}

// changeStanding applies a command that only sets something, and returns the type of its decision.
func changeStanding(st *subject.Standing, c *schema.Command, now int64) DecisionType {
	switch c.Type {
	case schema.SetSpendLimit:
		st.OwnLimit = new(fixed.Dec(*c.Amount))
	case schema.ClearSpendLimit:
		st.OwnLimit = nil
	case schema.SetPaymentMethod:
		st.PaymentMethod = *c.Present
	case schema.InvoiceFailed, schema.InvoicePaid:
		st.FailedInvoices = slices.DeleteFunc(st.FailedInvoices, func(invoice string) bool { return invoice == c.Invoice })
		if c.Type == schema.InvoiceFailed {
			st.FailedInvoices = append(st.FailedInvoices, c.Invoice)
		}
	case schema.OverrideLimit:
		override(st, c, now)
	case schema.ClearOverride:
		st.Overrides = slices.DeleteFunc(st.Overrides, func(o subject.Override) bool { return o.Limit == overrideName(c) })
	case schema.Ban:
		st.BannedUntil = endOf(c)
		return Banned
	case schema.Unban:
		st.BannedUntil = 0
		return Unbanned
	case schema.Acquire, schema.Release:
		st.Resources = slices.DeleteFunc(st.Resources, func(r subject.Resource) bool { return r.Limit == c.Limit && r.ID == c.Resource })
		if c.Type == schema.Acquire {
			st.Resources = append(st.Resources, subject.Resource{Limit: c.Limit, ID: c.Resource, Count: max(c.Count, 1)})
		}
	}
	return DecisionType(c.Type)
}

func (f *Fold) alertQuota(account *tracked, name string) {
	caller := subject.NewCaller(f.policy, account.state.Standing, nil)
	if l := caller.Plan.Limit(name); len(l.Thresholds) > 0 {
		f.alert(account, l, fixed.Int(caller.Account.Holding(name)), caller.Max(l, l.Max, f.current.Arrived))
	}
}

func overrideName(c *schema.Command) string {
	_, value, _ := strings.Cut(c.Label, "=")
	return subject.OverrideName(c.Limit, value)
}

// override adds an override. One with no times replaces those in force, but leaves
// a raise that is planned for later to win when it starts.
func override(st *subject.Standing, c *schema.Command, now int64) {
	o := subject.Override{Limit: overrideName(c), Max: fixed.Dec(*c.Max), Until: endOf(c)}
	if !c.From.IsZero() {
		o.From = c.From.UnixNano()
	}
	if o.From != 0 || o.Until != counter.Never {
		st.Overrides = append(st.Overrides, o)
		return
	}
	st.Overrides = slices.DeleteFunc(st.Overrides, func(old subject.Override) bool { return old.Limit == o.Limit && old.From <= now })
	st.Overrides = slices.Insert(st.Overrides, 0, o)
}

// forgive empties a key's risk tallies, which would otherwise undo an operator's choice at once.
func (f *Fold) forgive(key *tracked) {
	for _, rule := range f.policy.Risk.Rules {
		if count := key.state.Find(rule.Tally.Counter); count != nil {
			*count = counter.Counter{ID: count.ID}
		}
	}
}

func endOf(c *schema.Command) int64 {
	if c.Until.IsZero() {
		return counter.Never
	}
	return c.Until.UnixNano()
}

func formatTime(t int64) string { return time.Unix(0, t).UTC().Format(time.RFC3339Nano) }

// describe returns the fields of a command that its decision does not already show.
func describe(c *schema.Command) map[string]string {
	detail := map[string]string{"invoice": c.Invoice, "resource": c.Resource, "note": c.Note, "grant": c.Grant, "event": c.Event, "month": c.Month, "timezone": c.Timezone, "label": c.Label}
	if c.Issue != nil {
		detail["fingerprint"] = c.Issue.Fingerprint
	}
	if c.Promotional {
		detail["promotional"] = "true"
	}
	if c.Amount != nil {
		detail["amount"] = c.Amount.String()
	}
	if c.Max != nil {
		detail["max"] = c.Max.String()
	}
	if c.Present != nil {
		detail["present"] = strconv.FormatBool(*c.Present)
	}
	if c.Count != 0 {
		detail["count"] = strconv.FormatInt(c.Count, 10)
	}
	if !c.From.IsZero() {
		detail["from"] = formatTime(c.From.UnixNano())
	}
	if !c.Until.IsZero() {
		detail["until"] = formatTime(c.Until.UnixNano())
	}
	maps.DeleteFunc(detail, func(_, value string) bool { return value == "" })
	return detail
}
