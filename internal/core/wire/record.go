// Package wire is the format of the records in the Kafka topic, which
// docs/reference/events.md describes for producers in other languages.
package wire

import (
	"time"

	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// Version is the record format that this build writes, and the newest it reads.
const Version = 1

// Stamp places a record in its node's own order. The fold remembers the highest
// Seq from each node, which tells it a resent record from a new one, and tells
// the node which of its records the fleet's counts include.
type Stamp struct {
	Node uint64 // random for each run of a node; zero in a plain producer's records
	Seq  uint64
}

// Kind says what a record is.
type Kind uint8

const (
	// KindEvent is usage to bill.
	KindEvent Kind = iota + 1
	// KindCheck is one or more allowed checks, in Event, with an optional Hold.
	KindCheck
	// KindDenial is one or more refused checks, in Event, with their Denial.
	KindDenial
	// KindRenew moves the hold that Event.Admission names to Hold.Expires.
	KindRenew
	// KindCancel ends the hold that Event.Admission names.
	KindCancel
	// KindCorrection changes the cost of an earlier event, whose names and time
	// are in Event.
	KindCorrection
	KindCommand
	KindPolicy
	KindLease
	// KindWake makes the fold look at a subject whose state changes with time alone.
	KindWake
	// KindReport is a node's word on its own health. It changes no subject.
	KindReport
	// KindSetAside lets its partition reject earlier records that it cannot fold.
	KindSetAside
)

var kindNames = [...]string{"", "event", "check", "denial", "renew", "cancel", "correction", "command", "policy", "lease", "wake", "report", "set_aside"}

func (k Kind) String() string { return kindNames[k] }

// HasEvent reports whether records of this kind use Record.Event.
func (k Kind) HasEvent() bool { return k <= KindCorrection }

// Record is one message in the topic. Kind says which other fields are set.
type Record struct {
	Kind  Kind
	Stamp Stamp
	Event schema.Event
	// OwnTime tells the outbox that an event's time was read from this process's clock. It is not encoded.
	OwnTime bool

	Hold       *Hold
	Denial     *Denial
	Correction *Correction
	// Copy is set on an unbilled copy of a record, which carries it to the
	// partition of an address or an origin.
	Copy *Copy

	Command  *schema.Command
	Policy   *Policy
	Lease    *Lease
	Wake     *Subject
	Report   *Report
	SetAside *SetAside
}

// SetAside is an operator's order about a range of offsets in the partition that it is written to.
type SetAside struct {
	From    int64 `json:"from"`
	Through int64 `json:"through"`
}

// Hold is an estimate to hold against limits until it is settled or expires.
type Hold struct {
	Expires  time.Time    `json:"expires"`
	Estimate schema.Usage `json:"estimate,omitzero"`
	// Cost is the estimate as the node priced it, so that both sides draw the
	// same amount from a lease even across a change of prices.
	Cost fixed.Dec `json:"cost,omitzero"`
}

// Denial says why checks were refused.
type Denial struct {
	// Reason is the verdict's reason.
	Reason string `json:"reason"`
	// Shadow marks checks that were allowed, but that a shadow limit would refuse.
	Shadow bool `json:"shadow,omitempty"`
}

// Correction is the difference that repricing makes to one event.
type Correction struct {
	// Corrects is the id of that event.
	Corrects string    `json:"corrects"`
	Cost     fixed.Dec `json:"cost"`
	// Difference is the part of Cost that changes what the event adds to its check's price.
	Difference fixed.Dec `json:"difference,omitzero"`
	// Unpriced is -1 if the event gained a price, 1 if it lost one, and else 0.
	Unpriced int8   `json:"unpriced,omitempty"`
	Note     string `json:"note,omitempty"`
	// Undo, in place of a cost, voids the event and lets its id be booked again. Booked,
	// if set, is the event's position, so that a resent copy spares a later booking.
	Undo   bool      `json:"undo,omitempty"`
	Booked *Position `json:"booked,omitempty"`
}

// Copy has what the partition of an address or origin cannot know about an account.
type Copy struct {
	Scope Scope     `json:"scope"`
	Plan  string    `json:"plan"`
	Cost  fixed.Dec `json:"cost,omitzero"`
}

// Policy is a policy change. It is written to every partition.
type Policy struct {
	// Version orders policies that reach two partitions in different orders.
	Version int64 `json:"version"`
	// Gzip is the YAML text, compressed so that a full price list fits in a record.
	Gzip []byte `json:"gzip"`
	// Lineage is what the fold has added about the policies before. No record has it.
	Lineage []byte `json:"-"`
}

// Lease gives back a node's lease on a strict limit, or asks for one.
type Lease struct {
	Subject Subject `json:"subject"`
	// Counter is the limit's counter, which a node can name even after the limit is gone.
	Counter uint32 `json:"counter"`
	// Need is the least that is of use to the node, and Want what it would like
	// to have in hand. With neither, it gives back all that it has.
	Need fixed.Dec `json:"need,omitzero"`
	Want fixed.Dec `json:"want,omitzero"`
}

// Report is how a node is faring.
type Report struct {
	Name string `json:"name"`
	// CacheAgeMS is nil if the cache has never been current.
	CacheAgeMS   *int64 `json:"cache_age_ms,omitempty"`
	SpoolRecords int64  `json:"spool_records,omitempty"`
	SpoolBytes   int64  `json:"spool_bytes,omitempty"`
	// Policy is the version in force at the node.
	Policy int64 `json:"policy,omitempty"`
	// Reads is the newest policy.Level that the node can enforce. The first release sent none.
	Reads int `json:"reads,omitempty"`
	// ClockAheadMS is how far the machine's clock is ahead of the pipeline's, if it is wrong.
	ClockAheadMS int64 `json:"clock_ahead_ms,omitempty"`
	// Trouble is a fault in the node's own files or settings.
	Trouble string `json:"trouble,omitempty"`
	// Stopped marks the last report before a clean shutdown.
	Stopped bool `json:"stopped,omitempty"`
	// KilledAfter, if set, is when an earlier run that did not shut down was last alive. Such a report has only that and Name.
	KilledAfter time.Time `json:"killed_after,omitzero"`
}

// PartitionKey is the record's Kafka key. A policy and an order to set aside have none.
func (r *Record) PartitionKey() string {
	switch {
	case r.Copy != nil:
		subject, _ := SubjectOf(&r.Event, r.Copy.Scope)
		return subject.PartitionKey()
	case r.Kind == KindCommand:
		return r.Command.Account
	case r.Kind == KindLease:
		return r.Lease.Subject.PartitionKey()
	case r.Kind == KindWake:
		return r.Wake.PartitionKey()
	case r.Kind == KindReport:
		return "node:" + r.Report.Name
	}
	return r.Event.Account
}

// AppendPartitionKey appends PartitionKey to b, and allocates nothing for a copy.
func (r *Record) AppendPartitionKey(b []byte) []byte {
	if r.Copy == nil || !r.Copy.Scope.Shared() {
		return append(b, r.PartitionKey()...)
	}
	subject, _ := SubjectOf(&r.Event, r.Copy.Scope)
	return append(append(append(b, subject.Scope.String()...), ':'), subject.ID...)
}
