package webhook

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
)

// messageTypes has the decisions that are sent, with the type that receivers see.
var messageTypes = map[ledger.DecisionType]string{
	ledger.Threshold:       "limit.threshold",
	ledger.Suspended:       "account.suspended",
	ledger.Resumed:         "account.resumed",
	ledger.PlanChanged:     "account.plan_changed",
	ledger.LowCredit:       "account.low_credit",
	ledger.Banned:          "account.banned",
	ledger.Unbanned:        "account.unbanned",
	ledger.MonthClosed:     "statement.closed",
	ledger.CreditExpired:   "account.credit_expired",
	ledger.RiskChanged:     "key.risk_changed",
	ledger.CallsUnreported: "account.calls_unreported",
	ledger.NodeKilled:      "node.killed",
}

// messageID is made of the decision's place in the log, so it is the same after a
// crash, a change of owner or a rebuild. The time tells apart two installations.
func messageID(partition int, d *store.Undelivered) string {
	return "msg_" + wire.Digest(fmt.Sprint(partition, d.Position, d.Index, d.At))
}

type message struct {
	Type      string    `json:"type"`
	Timestamp time.Time `json:"timestamp"`
	Data      data      `json:"data"`
}

type data struct {
	Account string `json:"account"`
	Key     string `json:"key,omitempty"`
	User    string `json:"user,omitempty"`
	Reason  string `json:"reason,omitempty"`
	// Summary is a sentence for people.
	Summary string            `json:"summary"`
	Detail  map[string]string `json:"detail"`
	Cause   string            `json:"cause"`
	CauseID string            `json:"cause_id,omitempty"`
}

func standardBody(d *store.Undelivered) ([]byte, error) {
	m := message{messageTypes[d.Type], time.Unix(0, d.At).UTC(), data{
		Account: d.Subject.Account, Reason: d.Reason, Summary: summary(d), Detail: d.Detail, Cause: d.Cause, CauseID: d.CauseID,
	}}
	if d.Subject.Scope == wire.ScopeKey {
		m.Data.Key = d.Subject.ID
	} else {
		m.Data.User = d.Subject.ID
	}
	return json.Marshal(m)
}

// slackEscaper keeps a name such as <!channel> from being read as markup.
var slackEscaper = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;")

func slackBody(d *store.Undelivered) ([]byte, error) {
	return json.Marshal(struct {
		Text   string `json:"text"`
		Mrkdwn bool   `json:"mrkdwn"`
	}{Text: slackEscaper.Replace(summary(d))})
}

func summary(d *store.Undelivered) string {
	who := "Account " + d.Subject.Account
	if d.Subject.ID != "" {
		who = fmt.Sprintf("The %s %s of account %s", d.Subject.Scope, d.Subject.ID, d.Subject.Account)
	}
	switch d.Type {
	case ledger.Threshold:
		amounts := fmt.Sprintf("%s of %s %s", d.Detail["used"], d.Detail["max"], d.Detail["meter"])
		if d.Detail["meter"] == "cost" {
			amounts = fmt.Sprintf("$%s of $%s", d.Detail["used"], d.Detail["max"])
		}
		return fmt.Sprintf("%s has reached %s%% of %s: %s.", who, d.Detail["percent"], d.Reason, amounts)
	case ledger.Suspended:
		return fmt.Sprintf("%s is suspended: %s.", who, d.Reason)
	case ledger.Resumed:
		return fmt.Sprintf("%s is no longer suspended for %s.", who, d.Reason)
	case ledger.PlanChanged:
		return fmt.Sprintf("%s has moved from plan %s to %s.", who, d.Detail["from"], d.Detail["to"])
	case ledger.LowCredit:
		return fmt.Sprintf("%s has $%s of credit left.", who, d.Detail["balance"])
	case ledger.MonthClosed:
		return fmt.Sprintf("%s has a closed statement for %s.", who, d.Detail["month"])
	case ledger.CreditExpired:
		return fmt.Sprintf("%s has lost $%s of credit that expired.", who, d.Detail["amount"])
	case ledger.CallsUnreported:
		return fmt.Sprintf("%s has calls estimated at $%s that have reported no usage (calls: %s).", who, d.Detail["estimate"], d.Detail["count"])
	case ledger.NodeKilled:
		return fmt.Sprintf("The node %s ended without shutting down, soon after %s. Its last calls may not be billed.", d.Detail["node"], d.Detail["last_alive"])
	case ledger.RiskChanged:
		return fmt.Sprintf("%s has gone from risk %s to %s: %s.", who, d.Detail["from"], d.Detail["to"], d.Reason)
	}
	return fmt.Sprintf("%s is %s.", who, d.Type)
}
