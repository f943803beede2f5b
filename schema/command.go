package schema

import "time"

// CommandType says what a Command does.
type CommandType string

// The commands, with the fields that each one reads.
const (
	SetPlan          CommandType = "set_plan"           // Plan
	AddCredits       CommandType = "add_credits"        // Amount; optional Until, Promotional
	RemoveCredits    CommandType = "remove_credits"     // Amount; optional Grant
	Refund           CommandType = "refund"             // Amount; optional Month
	VoidEvent        CommandType = "void_event"         // Event
	ResetLimit       CommandType = "reset_limit"        // Limit; optional Key, User, Label
	CloseMonth       CommandType = "close_month"        // Month; optional Timezone
	SetSpendLimit    CommandType = "set_spend_limit"    // Amount
	ClearSpendLimit  CommandType = "clear_spend_limit"  // none
	SetPaymentMethod CommandType = "set_payment_method" // Present
	InvoiceFailed    CommandType = "invoice_failed"     // Invoice
	InvoicePaid      CommandType = "invoice_paid"       // Invoice
	SetRisk          CommandType = "set_risk"           // Key, Level
	OverrideLimit    CommandType = "override_limit"     // Limit, Max; optional Key, Label, From, Until
	ClearOverride    CommandType = "clear_override"     // Limit; optional Key, Label
	Ban              CommandType = "ban"                // optional Key, Until
	Unban            CommandType = "unban"              // optional Key
	Acquire          CommandType = "acquire"            // Limit, Resource; optional Count
	Release          CommandType = "release"            // Limit, Resource
	IssueKey         CommandType = "issue_key"          // Key, Issue; optional Until
	RotateKey        CommandType = "rotate_key"         // Key, Issue; optional Until, to which the former secret works
	ExpireKey        CommandType = "expire_key"         // Key, Until
	RevokeKey        CommandType = "revoke_key"         // Key
)

// Command changes an account.
type Command struct {
	// ID makes a retry safe: the same command twice acts once, and answers the same.
	// Another command under an ID that has been used is refused. A grant is known by the
	// ID of its AddCredits.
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

	// ForMS takes the place of Until, in milliseconds from From or from when the command
	// is applied. Unlike a time that is worked out anew, it is the same in a retry.
	ForMS int64 `json:"for_ms,omitempty"`
	// Promotional credit does not count toward a tier.
	Promotional bool `json:"promotional,omitempty"`
	// Grant and Event are ids, and User is an end user of the account.
	Grant string `json:"grant,omitempty"`
	Event string `json:"event,omitempty"`
	User  string `json:"user,omitempty"`
	// Month is as in 2026-01. Timezone is the IANA zone of its edges, UTC by default.
	Month    string `json:"month,omitempty"`
	Timezone string `json:"timezone,omitempty"`
	// Label is one value of a label that a limit counts by, as in team=red.
	Label string    `json:"label,omitempty"`
	Issue *KeyIssue `json:"issue,omitempty"`
}
