package schema

import "time"

// CommandType says what a Command does.
type CommandType string

// The commands, with the fields that each one reads.
const (
	SetPlan          CommandType = "set_plan"           // Plan
	AddCredits       CommandType = "add_credits"        // Amount
	Refund           CommandType = "refund"             // Amount
	SetSpendLimit    CommandType = "set_spend_limit"    // Amount
	ClearSpendLimit  CommandType = "clear_spend_limit"  // none
	SetPaymentMethod CommandType = "set_payment_method" // Present
	InvoiceFailed    CommandType = "invoice_failed"     // Invoice
	InvoicePaid      CommandType = "invoice_paid"       // Invoice
	SetRisk          CommandType = "set_risk"           // Key, Level
	OverrideLimit    CommandType = "override_limit"     // Limit, Max; optional Key, From, Until
	ClearOverride    CommandType = "clear_override"     // Limit; optional Key
	Ban              CommandType = "ban"                // optional Key, Until
	Unban            CommandType = "unban"              // optional Key
	Acquire          CommandType = "acquire"            // Limit, Resource; optional Count
	Release          CommandType = "release"            // Limit, Resource
)

// Command changes an account.
type Command struct {
	// ID makes a retry safe: the same ID twice acts once, and answers the same.
	ID      string      `json:"id,omitempty"`
	Account string      `json:"account,omitempty"`
	Type    CommandType `json:"type"`

	Plan    string `json:"plan,omitempty"`
	Amount  *Money `json:"amount,omitempty"`
	Present *bool  `json:"present,omitempty"`
	Invoice string `json:"invoice,omitempty"`
	Key     string `json:"key,omitempty"`
	// Level is normal, warned, escalated or critical.
	Level string `json:"level,omitempty"`
	Limit string `json:"limit,omitempty"`
	// Max is in the limit's own unit: dollars for a limit on cost.
	Max   *Quantity `json:"max,omitempty"`
	From  time.Time `json:"from,omitzero"`
	Until time.Time `json:"until,omitzero"`
	// Resource names what holds a quota, such as a deployment. Count is how much
	// of the quota it takes; zero means one.
	Resource string `json:"resource,omitempty"`
	Count    int64  `json:"count,omitempty"`
	// Note is kept with the decision that the command causes.
	Note string `json:"note,omitempty"`
}
