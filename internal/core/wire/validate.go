package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/internal/util/meters"
	"github.com/tallygate/tallygate/schema"
)

// Bounds on one event. Together they keep a record far below Kafka's size limit
// and any sum within its column.
const (
	MaxName   = 256
	MaxMeters = 32
	MaxLabels = 8
	MaxAmount = 1_000_000_000_000_000
	MaxAhead  = 24 * time.Hour
)

func bad(field, problem string) error { return &schema.FieldError{Field: field, Problem: problem} }

// Prepare checks an event and puts it in the form that the log carries: with its
// time, its count of requests, and the names that it inherits from its
// admission. It leaves the ID alone. Errors are *schema.FieldError.
func Prepare(e *schema.Event, now time.Time) error {
	if err := PrepareAnonymous(e, now); err != nil {
		return err
	}
	if e.Account == "" {
		return bad("account", "is required")
	}
	return nil
}

// PrepareAnonymous is Prepare for records that may come from a check by address alone.
func PrepareAnonymous(e *schema.Event, now time.Time) error {
	if err := inherit(e); err != nil {
		return err
	}
	if err := CheckNames(e); err != nil {
		return err
	}
	e.IP = GroupIP(e.IP)
	switch {
	case e.Time.IsZero():
		e.Time = now
	case e.Time.Sub(now) > MaxAhead:
		return bad("time", tooFarAhead)
	case e.Time.Unix() < 0:
		return bad("time", "is before 1970")
	}
	if err := CheckUsage("usage", &e.Usage); err != nil {
		return err
	}
	if e.Usage.Requests == 0 && !e.Usage.NoRequest && e.Admission == "" {
		e.Usage.Requests = 1
	}
	return CheckLabels(e.Labels)
}

const tooFarAhead = "is more than a day ahead"

// IsAhead reports whether an event was refused only by the clock that Prepare was given.
func IsAhead(err error) bool {
	field, ok := errors.AsType[*schema.FieldError](err)
	return ok && field.Problem == tooFarAhead
}

// CheckNames checks the length and characters of each of e's names.
func CheckNames(e *schema.Event) error {
	if strings.HasPrefix(e.Key, SecretPrefix) {
		return bad("key", "is a key's secret, which was not stored; give the key's name")
	}
	admission := ShortAdmission(e.Admission) // inherit has checked the rest
	if isPlain(e.ID) && isPlain(e.Account) && isPlain(e.Key) && isPlain(e.User) && isPlain(e.Model) &&
		isPlain(e.Endpoint) && isPlain(e.Actor) && isPlain(e.IP) && isPlain(e.Origin) && isPlain(admission) && isPlain(e.Import) {
		return nil
	}
	fields := [...]string{"id", "account", "key", "user", "model", "endpoint", "actor", "ip", "origin", "admission", "import"}
	for i, name := range [...]string{e.ID, e.Account, e.Key, e.User, e.Model, e.Endpoint, e.Actor, e.IP, e.Origin, admission, e.Import} {
		if name == "" {
			continue
		}
		if err := CheckName(fields[i], name); err != nil {
			return err
		}
	}
	return nil
}

// isPlain reports whether a name is valid and all ASCII, as nearly every one is.
func isPlain(name string) bool { return name == "" || len(name) <= MaxName && isPlainText(name) }

func isPlainText(s string) bool {
	// A byte's top bit is set if it is not ASCII, or after the subtraction if it is below a space.
	const eachByte = 0x0101010101010101
	var seen uint64
	for ; len(s) >= 8; s = s[8:] {
		word := binary.LittleEndian.Uint64([]byte(s[:8]))
		seen |= word | (word - ' '*eachByte)
	}
	for i := range len(s) {
		seen |= uint64(s[i] | (s[i] - ' '))
	}
	return seen&(0x80*eachByte) == 0
}

// CheckName checks the length and characters of one name.
func CheckName(field, name string) error {
	if len(name) > MaxName {
		return bad(field, fmt.Sprintf("is longer than %d bytes", MaxName))
	}
	var seen byte
	for i := range len(name) {
		if name[i] < ' ' {
			return bad(field, "has a control character")
		}
		seen |= name[i]
	}
	if seen >= utf8.RuneSelf && !utf8.ValidString(name) {
		return bad(field, "is not valid UTF-8")
	}
	return nil
}

// GroupIP returns the subject that an address is counted under. An IPv6 address
// counts as its /64, since one caller commonly holds that many.
func GroupIP(ip string) string {
	if strings.IndexByte(ip, ':') < 0 {
		return ip
	}
	addr, err := netip.ParseAddr(ip)
	if err != nil {
		// With its port, each connection would have a quota of its own.
		withPort, err := netip.ParseAddrPort(ip)
		if err != nil {
			return ip
		}
		addr = withPort.Addr()
	}
	if addr.Unmap().Is4() {
		return addr.Unmap().String()
	}
	prefix, _ := addr.Prefix(64)
	return prefix.String()
}

// CheckUsage checks the meters of an event or an estimate, which errors call field.
func CheckUsage(field string, u *schema.Usage) error {
	// Unsigned, a negative amount is also above the bound.
	most := max(uint64(u.Requests), uint64(u.InputTokens), uint64(u.CacheReadTokens), uint64(u.CacheWriteTokens), uint64(u.OutputTokens))
	if most <= MaxAmount && len(u.Other) == 0 {
		return nil
	}
	if len(u.Other) > MaxMeters {
		return bad(field, fmt.Sprintf("has more than %d further meters", MaxMeters))
	}
	for meter := range u.Other {
		if !IsIdentifier(meter) || meter == "cost" {
			return bad(fmt.Sprintf("%s.%.64s", field, meter), `is not a meter name: use up to 64 letters, digits and _-.: and not "cost"`)
		}
		if probe := (schema.Usage{Requests: 1, InputTokens: 1, CacheReadTokens: 1, CacheWriteTokens: 1, OutputTokens: 1}); probe.Get(meter) != (schema.Quantity{}) {
			return bad(field+"."+meter, "has a field of its own, and does not belong in Other")
		}
	}
	for meter, q := range u.All() {
		if fixed.Dec(q).Negative() {
			return bad(field+"."+meter, "is negative")
		}
		if fixed.Int(MaxAmount).Less(fixed.Dec(q)) {
			return bad(field+"."+meter, "is above 1e15")
		}
	}
	return checkParts(field, u)
}

// checkParts checks that each token meter holds its parts, which never overlap.
func checkParts(field string, u *schema.Usage) error {
	left := [...]int64{u.InputTokens, u.CacheReadTokens, u.CacheWriteTokens, u.OutputTokens}
	for name, q := range u.Other {
		meter, isPart := meters.PartOf(name)
		if !isPart {
			continue
		}
		tokens, whole := fixed.Dec(q).Split()
		if !whole {
			return bad(field+"."+name, "must be a whole number")
		}
		left[meter] -= tokens
	}
	for meter, tokens := range left {
		if tokens < 0 {
			return bad(field+"."+meters.Tokens[meter], fmt.Sprintf("is %d less than its parts, which it must include", -tokens))
		}
	}
	return nil
}

// IsIdentifier reports whether s may name a meter or a label.
func IsIdentifier(s string) bool {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-.:"
	return s != "" && len(s) <= 64 && strings.Trim(s, allowed) == ""
}

// CheckLabels checks the number of labels, and each name and value.
func CheckLabels(labels map[string]string) error {
	if len(labels) > MaxLabels {
		return bad("labels", fmt.Sprintf("has more than %d labels", MaxLabels))
	}
	for name, value := range labels {
		if !IsIdentifier(name) {
			return bad(fmt.Sprintf("labels.%.64s", name), "is not a label name: use up to 64 letters, digits and _-.:")
		}
		// The field's name is built only for an error, since that allocates.
		if CheckName("", value) != nil {
			return CheckName("labels."+name, value)
		}
	}
	return nil
}
