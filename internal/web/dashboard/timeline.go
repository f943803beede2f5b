package dashboard

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// entry is a decision in words.
type entry struct {
	ID, Account      string
	Time             time.Time
	Text, Note, Tone string
	Cause, CauseID   string
	accountBan       bool
}

// timeline returns the latest decisions about an account, or about all if it is empty.
func (d *dashboard) timeline(ctx context.Context, account string, from time.Time, most int) ([]entry, error) {
	p, err := d.api.Books.Policy(ctx)
	if err != nil {
		return nil, err
	}
	page, err := report.Decisions(ctx, d.api.Books.Store, report.DecisionQuery{Account: account, From: from, Limit: most})
	entries := make([]entry, len(page.Decisions))
	for i, decision := range page.Decisions {
		entries[i] = entryOf(&decision, p)
	}
	return entries, err
}

var causeWords = map[string]string{
	wire.KindEvent.String():      "caused by event",
	wire.KindCommand.String():    "by command",
	wire.KindCheck.String():      "caused by a check",
	wire.KindDenial.String():     "caused by a refused check",
	wire.KindCorrection.String(): "caused by correction",
	wire.KindPolicy.String():     "caused by a change of policy",
	wire.KindReport.String():     "reported by the node",
	wire.KindWake.String():       "its time had come",
}

func entryOf(d *report.Decision, p *policy.Policy) entry {
	e := entry{
		ID: wire.Digest(fmt.Sprint(*d)), Account: d.Account, Time: d.Time, Note: d.Detail["note"],
		Cause: cmp.Or(causeWords[d.Cause], "caused by a record of kind "+d.Cause), accountBan: d.Type == string(ledger.Banned) && d.Subject == "",
	}
	if d.Cause != wire.KindCheck.String() && d.Cause != wire.KindDenial.String() {
		e.CauseID = d.CauseID
	}
	if e.Text, e.Tone = consequence(d, p); e.Text == "" {
		e.Text = order(d, p)
	}
	if d.Subject != "" {
		e.Text = fmt.Sprintf("For %s %s: %s", d.Scope, d.Subject, strings.ToLower(e.Text[:1])+e.Text[1:])
	} else if label := d.Detail["label"]; label != "" {
		e.Text += " for " + label
	}
	e.Text += "."
	return e
}

// when writes " word TIME" for a time in a decision's detail, and nothing if it has none.
func when(d *report.Decision, word string) string {
	t, err := time.Parse(time.RFC3339Nano, d.Detail[word])
	if err != nil {
		return ""
	}
	return " " + word + " " + moment(t)
}

// consequence words the decisions that have a type of their own.
func consequence(d *report.Decision, p *policy.Policy) (text, tone string) {
	money := func(name string) string { return dollars(decimal(d.Detail[name])) }
	switch ledger.DecisionType(d.Type) {
	case ledger.Suspended:
		switch {
		case d.Reason == policy.ReasonInvoiceFailed:
			return "Suspended, because an invoice is unpaid", "bad"
		case d.Detail["max"] != "":
			return fmt.Sprintf("Suspended%s, because spend of %s reached %s of %s", when(d, "until"), money("used"), d.Reason, money("max")), "bad"
		}
		return fmt.Sprintf("Suspended, because it has no credit and no payment method (%s)", d.Reason), "bad"
	case ledger.Resumed:
		return fmt.Sprintf("Resumed, because %s no longer applies", d.Reason), "good"
	case ledger.CauseCleared:
		return fmt.Sprintf("Still suspended, though %s no longer applies", d.Reason), "warn"
	case ledger.Banned:
		return "Banned" + when(d, "until"), "bad"
	case ledger.Unbanned:
		if d.Reason == "expired" {
			return "The ban ran out", "good"
		}
		return "Unbanned", "good"
	case ledger.PlanChanged:
		text = fmt.Sprintf("Moved from plan %s to %s", d.Detail["from"], d.Detail["to"])
		if d.Detail["lifetime_spend"] != "" {
			if from := p.Plan(d.Detail["from"]).ReachedAt; from != nil && decimal(d.Detail["lifetime_spend"]).Less(*from) {
				return text + ", because lifetime spend fell to " + money("lifetime_spend"), "warn"
			}
			return text + ", because lifetime spend reached " + money("lifetime_spend"), "good"
		}
		return text, ""
	case ledger.RiskChanged:
		if tone = "warn"; d.Detail["to"] == policy.Normal.String() {
			tone = "good"
		}
		why := map[string]string{"operator": "set by an operator", "quiet": "after a quiet spell"}[d.Reason]
		return fmt.Sprintf("Risk went from %s to %s, %s", d.Detail["from"], d.Detail["to"], cmp.Or(why, "by the rule "+d.Reason)), tone
	case ledger.OverrideEnded:
		return fmt.Sprintf("The override of %s to %s ended", d.Reason, limitAmount(p, d.Reason, decimal(d.Detail["max"]))), ""
	case ledger.Threshold:
		meter := d.Detail["meter"]
		return fmt.Sprintf("Passed %s%% of %s, at %s of %s", d.Detail["percent"], d.Reason,
			amount(decimal(d.Detail["used"]), meter), amount(decimal(d.Detail["max"]), meter)), "warn"
	case ledger.LowCredit:
		return "Credit ran low, at " + money("balance"), "warn"
	case ledger.CreditIncluded:
		return "Its plan added " + money("amount") + " of credit", ""
	case ledger.CreditExpired:
		return money("amount") + " of credit expired", "warn"
	case ledger.MonthClosed:
		return "The statement of " + d.Detail["month"] + " was closed", ""
	case ledger.Throttled:
		return fmt.Sprintf("The limit %s refused %s of its checks", d.Reason, d.Detail["count"]), "warn"
	case ledger.CallsUnreported:
		return fmt.Sprintf("%s of its calls, estimated at %s, reported no usage", d.Detail["count"], money("estimate")), "bad"
	case ledger.NodeKilled:
		return fmt.Sprintf("The node %s ended without shutting down, so its last calls may not be billed", d.Detail["node"]), "bad"
	case ledger.PolicyApplied:
		return "A new policy took effect", ""
	}
	return "", ""
}

// order words a decision that is recorded under its command's type.
func order(d *report.Decision, p *policy.Policy) string {
	sum := dollars(decimal(d.Detail["amount"]))
	switch schema.CommandType(d.Type) {
	case schema.AddCredits:
		if d.Detail["promotional"] != "" {
			return "Added " + sum + " of promotional credit" + when(d, "until")
		}
		return "Added " + sum + " of credit" + when(d, "until")
	case schema.RemoveCredits:
		return "Took back " + sum + " of credit"
	case schema.VoidEvent:
		return fmt.Sprintf("Voided event %s, which cost %s", d.Detail["event"], dollars(decimal(d.Detail["cost"])))
	case schema.ResetLimit:
		return "Reset the count of " + d.Reason
	case schema.Refund:
		return "Refunded " + sum
	case schema.SetSpendLimit:
		return "Set its own spend limit to " + sum
	case schema.ClearSpendLimit:
		return "Removed its own spend limit"
	case schema.SetPaymentMethod:
		if d.Detail["present"] == "true" {
			return "Added a payment method"
		}
		return "Removed its payment method"
	case schema.InvoiceFailed:
		return "Payment failed for invoice " + d.Detail["invoice"]
	case schema.InvoicePaid:
		return "Paid invoice " + d.Detail["invoice"]
	case schema.OverrideLimit:
		return fmt.Sprintf("Set %s to %s%s%s", d.Reason, limitAmount(p, d.Reason, decimal(d.Detail["max"])), when(d, "from"), when(d, "until"))
	case schema.ClearOverride:
		return "Returned " + d.Reason + " to the plan's figure"
	case schema.IssueKey:
		return "Issued" + when(d, "until")
	case schema.RotateKey:
		if grace := when(d, "until"); grace != "" {
			return "Rotated, and the former secret works" + grace
		}
		return "Rotated"
	case schema.ExpireKey:
		return "Set to work" + when(d, "until")
	case schema.RevokeKey:
		return "Revoked"
	case schema.Acquire:
		return fmt.Sprintf("Took %s of %s for %s", cmp.Or(d.Detail["count"], "1"), d.Reason, d.Detail["resource"])
	case schema.Release:
		return fmt.Sprintf("Released what %s held of %s", d.Detail["resource"], d.Reason)
	}
	return strings.TrimSpace("Recorded " + d.Type + " " + d.Reason)
}
