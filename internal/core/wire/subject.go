package wire

import (
	"fmt"
	"strings"

	"github.com/tallygate/tallygate/schema"
)

// Scope is what a limit counts by, and so the kind of a subject.
type Scope uint8

// Scope values are stored: add to the end only.
const (
	ScopeAccount Scope = iota
	ScopeKey
	ScopeUser
	ScopeIP
	ScopeOrigin
	// ScopeLabel is one value of a label within an account. Its ID is as in team=red.
	ScopeLabel
	Scopes // the number of scopes
)

// ScopeNames has each scope's name in JSON, YAML and SQL.
var ScopeNames = [Scopes]string{"account", "key", "user", "ip", "origin", "label"}

func (s Scope) String() string { return ScopeNames[s] }

// Shared reports whether subjects of this scope span accounts.
func (s Scope) Shared() bool { return s == ScopeIP || s == ScopeOrigin }

// Subject is one thing that limits count: an account, a key, user or label within an
// account, or an address or origin, which has no account.
type Subject struct {
	Scope   Scope  `json:"scope"`
	Account string `json:"account,omitempty"`
	ID      string `json:"id,omitempty"`
}

// Describe names the subject for a person.
func (s Subject) Describe() string {
	switch {
	case s.Scope == ScopeAccount:
		return fmt.Sprintf("account %q", s.Account)
	case s.Scope.Shared():
		return fmt.Sprintf("%s %q", s.Scope, s.ID)
	}
	return fmt.Sprintf("%s %q of account %q", s.Scope, s.ID, s.Account)
}

// SubjectOf returns the event's subject in a scope, if it has one. It may have several labels: see LabelSubject.
func SubjectOf(e *schema.Event, scope Scope) (Subject, bool) {
	switch scope {
	case ScopeAccount:
		return Subject{scope, e.Account, ""}, e.Account != ""
	case ScopeKey:
		return Subject{scope, e.Account, e.Key}, e.Account != "" && e.Key != ""
	case ScopeUser:
		return Subject{scope, e.Account, e.User}, e.Account != "" && e.User != ""
	case ScopeIP:
		return Subject{scope, "", e.IP}, e.IP != ""
	case ScopeOrigin:
		return Subject{scope, "", e.Origin}, e.Origin != ""
	}
	return Subject{}, false
}

// PartitionKey is the Kafka key of the records that concern s.
func (s Subject) PartitionKey() string {
	if s.Scope.Shared() {
		return s.Scope.String() + ":" + s.ID
	}
	return s.Account
}

// LabelSubject returns the subject that is one value of a label.
func LabelSubject(account, name, value string) Subject {
	return Subject{ScopeLabel, account, name + "=" + value}
}

// Labels returns the label that a subject is a value of, or nil for any other subject.
func (s Subject) Labels() map[string]string {
	if s.Scope != ScopeLabel {
		return nil
	}
	name, value, _ := strings.Cut(s.ID, "=")
	return map[string]string{name: value}
}
