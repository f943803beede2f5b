package wire

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/internal/util/meters"
	"github.com/tallygate/tallygate/schema"
)

// An admission carries the names of its check, so that any node can settle it
// without having heard of the check. Its form is a prefix, the stamp, and then,
// until Prepare drops them, a dot and the names. After the names come the number of
// requests, unless that is 1, the check's id, if it has one, and its labels as NAME=VALUE.
const (
	plainPrefix    = "a1_"
	heldPrefix     = "h1_"
	admissionShort = len(heldPrefix) + 22
	maxAdmission   = 8192
)

// quoteLabel is the label of an admission that has the price of its check's requests and the plan, as its
// node knew them. No real label has this name, and no event inherits it.
const quoteLabel = ""

// WithQuote returns labels for an admission that also carry the price of its requests on a plan.
func WithQuote(labels map[string]string, price fixed.Dec, plan string) map[string]string {
	all := map[string]string{quoteLabel: price.String() + " " + plan}
	maps.Copy(all, labels)
	return all
}

func admissionNames(e *schema.Event) [8]*string {
	return [...]*string{&e.Account, &e.Key, &e.Model, &e.Endpoint, &e.User, &e.Actor, &e.IP, &e.Origin}
}

// Admission returns the admission of a check with e's names, requests and labels. If the check
// has a hold, stamp must be that of its record. With no e, it names only the stamp.
func Admission(e *schema.Event, stamp Stamp, held bool) string {
	prefix := plainPrefix
	if held {
		prefix = heldPrefix
	}
	var id [16]byte
	binary.BigEndian.PutUint64(id[:], stamp.Node)
	binary.BigEndian.PutUint64(id[8:], stamp.Seq)
	b := base64.RawURLEncoding.AppendEncode(append(make([]byte, 0, 288), prefix...), id[:])
	if e == nil {
		return string(b)
	}
	return string(appendNames(b, e))
}

func appendNames(b []byte, e *schema.Event) []byte {
	names := make([]byte, 0, 192)
	for _, name := range admissionNames(e) {
		names = append(append(names, *name...), 0)
	}
	if e.Usage.Requests != 1 {
		names = strconv.AppendInt(names, e.Usage.Requests, 10)
	}
	names = append(append(names, 0), e.ID...)
	if len(e.Labels) > 0 {
		for _, name := range slices.Sorted(maps.Keys(e.Labels)) {
			names = fmt.Appendf(names, "\x00%s=%s", name, e.Labels[name])
		}
	}
	return base64.RawURLEncoding.AppendEncode(append(b, '.'), bytes.TrimRight(names, "\x00"))
}

// HoldOf returns the hold that an admission names, if it names one.
func HoldOf(admission string) (Stamp, bool) {
	if len(admission) < admissionShort || !strings.HasPrefix(admission, heldPrefix) {
		return Stamp{}, false
	}
	var id [16]byte
	if n, err := base64.RawURLEncoding.Decode(id[:], []byte(admission[len(heldPrefix):admissionShort])); err != nil || n != len(id) {
		return Stamp{}, false
	}
	return Stamp{binary.BigEndian.Uint64(id[:]), binary.BigEndian.Uint64(id[8:])}, true
}

// readNames returns the names, requests, id and labels of the check that an admission carries, if any.
func readNames(a string) (check schema.Event, carried bool, err error) {
	if !IsAdmission(a) || len(a) <= admissionShort || a[admissionShort] != '.' {
		return check, false, nil
	}
	decoded, err := base64.RawURLEncoding.DecodeString(a[admissionShort+1:])
	rest := string(decoded)
	for _, field := range admissionNames(&check) {
		*field, rest, _ = strings.Cut(rest, "\x00")
	}
	count, rest, _ := strings.Cut(rest, "\x00")
	check.ID, rest, _ = strings.Cut(rest, "\x00")
	if rest != "" {
		check.Labels = map[string]string{}
		for label := range strings.SplitSeq(rest, "\x00") {
			name, value, _ := strings.Cut(label, "=")
			check.Labels[name] = value
		}
	}
	requests, badCount := strconv.ParseUint(cmp.Or(count, "1"), 10, 30)
	if err != nil || badCount != nil || len(a) > maxAdmission || len(check.Model) > MaxName || CheckName("id", check.ID) != nil {
		return check, false, bad("admission", "is damaged; pass on the verdict's admission unchanged")
	}
	check.Usage.Requests = int64(requests)
	return check, true, nil
}

// AdmittedLabels returns the labels that an admission carries.
func AdmittedLabels(admission string) map[string]string {
	check, _, _ := readNames(admission) // Prepare reports a damaged one
	delete(check.Labels, quoteLabel)
	return check.Labels
}

// Failed reports whether e's call is marked as failed.
func Failed(e *schema.Event) bool { return e.Usage.Other[meters.FailedCalls] != schema.Quantity{} }

// HasTier reports whether e's call had another service tier than the standard one.
func HasTier(e *schema.Event) bool {
	for meter := range e.Usage.Other {
		if strings.HasPrefix(meter, meters.TierPrefix) {
			return true
		}
	}
	return false
}

// inherit fills e's empty names from its admission, and drops them from that. The admission's labels
// replace e's own, since the call was allowed and held under those. It keeps the check's model, id and quote
// where e has another model or service tier, or failed, since each changes the request's price.
// An admission that Tallygate did not make is left as it is.
func inherit(e *schema.Event) error {
	if len(e.Admission) <= admissionShort {
		return nil
	}
	check, carried, err := readNames(e.Admission)
	if !carried {
		return err
	}
	if e.Account != "" && check.Account != "" && e.Account != check.Account {
		return bad("admission", "was given to another account")
	}
	own := admissionNames(e)
	for i, name := range admissionNames(&check) {
		*own[i] = cmp.Or(*own[i], *name)
	}
	kept := schema.Event{ID: check.ID, Model: check.Model, Usage: check.Usage}
	if quote := check.Labels[quoteLabel]; quote != "" {
		kept.Labels = map[string]string{quoteLabel: quote}
		delete(check.Labels, quoteLabel)
	}
	if len(check.Labels) > 0 {
		labels := map[string]string{} // e's own map is the caller's
		maps.Copy(labels, e.Labels)
		maps.Copy(labels, check.Labels)
		e.Labels = labels
	}
	if e.Usage.Requests == 1 && check.Usage.Requests > 0 {
		e.Usage.Requests = 0 // it is the one that the check has counted
	}
	e.Admission = e.Admission[:admissionShort]
	if e.Model != check.Model || Failed(e) || HasTier(e) {
		e.Admission = string(appendNames([]byte(e.Admission), &kept))
	}
	return nil
}

// Checked is what an admission says of its check's requests.
type Checked struct {
	Model    string
	Requests int64
	// Price is what the node expected them to cost on Plan. Both are empty if requests had no prices.
	Price fixed.Dec
	Plan  string
}

// CheckedAs describes a prepared event's check, if the event has another model or service tier, or failed.
func CheckedAs(admission string) (checked Checked, differs bool) {
	if len(admission) <= admissionShort {
		return checked, false
	}
	check, carried, _ := readNames(admission)
	checked.Model, checked.Requests = check.Model, check.Usage.Requests
	if text, plan, quoted := strings.Cut(check.Labels[quoteLabel], " "); quoted {
		if price, err := fixed.Parse(text); err == nil {
			checked.Price, checked.Plan = price, plan
		}
	}
	return checked, carried
}

// CheckPrefix starts the id in the books of a check whose caller gave it one.
const CheckPrefix = "check:"

// CheckID keeps a check's id apart from that of its event, which a service may make the same.
func CheckID(id string) string {
	if len(id) > MaxName-len(CheckPrefix) {
		return CheckPrefix + Digest(id)
	}
	return CheckPrefix + id
}

// CheckIDOf returns the CheckID that a prepared event's admission carries, or "".
func CheckIDOf(admission string) string {
	check, _, _ := readNames(admission)
	if check.ID == "" {
		return ""
	}
	return CheckID(check.ID)
}

// ShortAdmission returns an admission without what it carries of its check.
func ShortAdmission(a string) string {
	if IsAdmission(a) && len(a) > admissionShort && a[admissionShort] == '.' {
		return a[:admissionShort]
	}
	return a
}

// IsAdmission reports whether a has the form of a verdict's admission.
func IsAdmission(a string) bool {
	return a == PlainAdmission || len(a) >= admissionShort && (strings.HasPrefix(a, heldPrefix) || strings.HasPrefix(a, plainPrefix))
}
