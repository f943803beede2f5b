package schema

import (
	"encoding/json"
	"time"
)

// Status says whether an account may use the platform.
type Status string

// An account is suspended while any cause holds, and banned only by a command.
const (
	Active    Status = "active"
	Suspended Status = "suspended"
	Banned    Status = "banned"
)

// Account is an account's standing at one moment.
type Account struct {
	Account string `json:"account"`
	Plan    string `json:"plan"`
	Status  Status `json:"status"`
	// Reasons lists each cause of a suspension or ban.
	Reasons []string `json:"reasons"`
	// MonthSpend covers the UTC month.
	MonthSpend Money `json:"month_spend"`
	// LifetimeSpend is credits bought plus usage that credits did not cover.
	LifetimeSpend Money `json:"lifetime_spend"`
	// CreditBalance is the sum of what is left of the Grants.
	CreditBalance Money `json:"credit_balance"`
	// SpendLimit is the monthly limit in force, or nil if there is none.
	SpendLimit    *Money `json:"spend_limit"`
	PaymentMethod bool   `json:"payment_method"`
	// Limits has the limits that count the account as a whole, held quotas among them.
	Limits []LimitUse `json:"limits"`
	// Owed is what a prepaid account has spent beyond its credit. Its next grant pays it.
	Owed Money `json:"owed"`
	// Grants has those in force with credit left, in the order in which they are spent.
	Grants []Grant `json:"grants"`
}

// Grant is credit that an account was given at one time.
type Grant struct {
	ID string `json:"id"`
	// Kind is bought, promotional or included.
	Kind   string `json:"kind"`
	Amount Money  `json:"amount"`
	Left   Money  `json:"left"`
	// Until is when it expires, or zero if it never does.
	Until time.Time `json:"until,omitzero"`
}

// LimitUse is how much of one limit is in use. Amounts are in the meter's unit.
// Since that may be dollars, JSON carries them as decimal strings.
type LimitUse struct {
	Name  string `json:"name"`
	Kind  string `json:"kind"`
	Meter string `json:"meter"`
	// Max and Remaining are nil for a limit that has no maximum.
	Max       *Quantity `json:"max"`
	Remaining *Quantity `json:"remaining"`
	Used      Quantity  `json:"used"`
	// Held is the sum of estimates that are not yet settled.
	Held Quantity `json:"held"`
	// ResetsAt is when a calendar window ends, a sliding one next frees room, or
	// a bucket is full.
	ResetsAt time.Time `json:"resets_at,omitzero"`
	// Resources maps what holds a held quota to how much it holds.
	Resources map[string]int64 `json:"resources,omitempty"`
	// Key or Label, as in team=red, says what is counted, if that is less than the whole account.
	Key   string `json:"key,omitempty"`
	Label string `json:"label,omitempty"`
}

// MarshalJSON implements json.Marshaler.
func (l LimitUse) MarshalJSON() ([]byte, error) {
	type fields LimitUse
	return json.Marshal(struct {
		fields
		Max       *Money `json:"max"`
		Remaining *Money `json:"remaining"`
		Used      Money  `json:"used"`
		Held      Money  `json:"held"`
	}{fields(l), (*Money)(l.Max), (*Money)(l.Remaining), Money(l.Used), Money(l.Held)})
}
