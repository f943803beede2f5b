package wire

import (
	"encoding/json"
	"strconv"
	"time"

	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// Append appends the record's JSON to b. Events and holds are written by hand, because
// they are nearly all of the log; the rare parts go through encoding/json.
func (r *Record) Append(b []byte) []byte {
	b = strconv.AppendInt(append(b, `{"v":`...), Version, 10)
	if r.Stamp.Node != 0 {
		b = strconv.AppendUint(append(b, `,"node":`...), r.Stamp.Node, 10)
		b = strconv.AppendUint(append(b, `,"seq":`...), r.Stamp.Seq, 10)
	}
	if r.Kind.HasEvent() {
		b = append(append(append(b, `,"`...), r.Kind.String()...), `":`...)
		b = AppendEvent(b, &r.Event)
	}
	if r.Hold != nil {
		b = appendHold(b, r.Hold)
	}
	b = appendPart(b, "cause", r.Denial)
	b = appendPart(b, "change", r.Correction)
	b = appendPart(b, "copy", r.Copy)
	if r.Command != nil {
		command := *r.Command
		command.From, command.Until = command.From.UTC(), command.Until.UTC()
		b = appendPart(b, "command", &command)
	}
	b = appendPart(b, "policy", r.Policy)
	b = appendPart(b, "lease", r.Lease)
	b = appendPart(b, "wake", r.Wake)
	b = appendPart(b, "report", r.Report)
	b = appendPart(b, "set_aside", r.SetAside)
	return append(b, '}')
}

func appendPart[T any](b []byte, name string, part *T) []byte {
	if part == nil {
		return b
	}
	data, err := json.Marshal(part)
	if err != nil {
		panic("wire: a checked record cannot be encoded: " + err.Error())
	}
	return append(append(append(append(b, `,"`...), name...), `":`...), data...)
}

// AppendEvent appends the event's JSON to b.
func AppendEvent(b []byte, e *schema.Event) []byte {
	b = appendString(append(b, `{"account":`...), e.Account)
	b = appendField(b, `,"id":`, e.ID)
	b = appendField(b, `,"key":`, e.Key)
	b = appendField(b, `,"user":`, e.User)
	b = appendField(b, `,"model":`, e.Model)
	b = appendField(b, `,"endpoint":`, e.Endpoint)
	b = appendField(b, `,"actor":`, e.Actor)
	b = appendField(b, `,"ip":`, e.IP)
	b = appendField(b, `,"origin":`, e.Origin)
	b = appendField(b, `,"admission":`, e.Admission)
	b = appendField(b, `,"import":`, e.Import)
	if !e.Time.IsZero() {
		b = appendTime(append(b, `,"time":`...), e.Time)
	}
	b = appendUsage(append(b, `,"usage":`...), &e.Usage)
	if len(e.Labels) > 0 {
		b = append(b, `,"labels":{`...)
		for name, value := range e.Labels {
			b = append(appendString(append(appendString(b, name), ':'), value), ',')
		}
		b = closeObject(b)
	}
	if e.Estimated {
		b = append(b, `,"estimated":true`...)
	}
	if e.History {
		b = append(b, `,"history":true`...)
	}
	return append(b, '}')
}

func appendHold(b []byte, h *Hold) []byte {
	b = appendTime(append(b, `,"hold":{"expires":`...), h.Expires)
	if withEstimate := appendUsage(append(b, `,"estimate":`...), &h.Estimate); len(withEstimate) > len(b)+len(`,"estimate":{}`) {
		b = withEstimate
	}
	if !h.Cost.IsZero() {
		b = append(h.Cost.Append(append(b, `,"cost":"`...)), '"')
	}
	return append(b, '}')
}

// appendTime writes UTC, since RFC 3339 cannot write every zone that a time may have.
func appendTime(b []byte, t time.Time) []byte {
	return append(t.UTC().AppendFormat(append(b, '"'), time.RFC3339Nano), '"')
}

func appendUsage(b []byte, u *schema.Usage) []byte {
	b = append(b, '{')
	if u.NoRequest && u.Requests == 0 {
		b = append(b, `"requests":0,`...)
	}
	for meter, q := range u.All() {
		b = append(fixed.Dec(q).Append(append(appendString(b, meter), ':')), ',')
	}
	return closeObject(b)
}

func closeObject(b []byte) []byte {
	if b[len(b)-1] == ',' {
		b = b[:len(b)-1]
	}
	return append(b, '}')
}

func appendField(b []byte, prefix, value string) []byte {
	if value == "" {
		return b
	}
	return appendString(append(b, prefix...), value)
}

// appendString quotes s. A jx.Writer would do, but costs an allocation for each string.
func appendString(b []byte, s string) []byte {
	const hex = "0123456789abcdef"
	b = append(b, '"')
	start := 0
	for i := range len(s) {
		switch c := s[i]; {
		case c == '"' || c == '\\':
			b, start = append(append(b, s[start:i]...), '\\', c), i+1
		case c < ' ':
			b, start = append(append(b, s[start:i]...), '\\', 'u', '0', '0', hex[c>>4], hex[c&15]), i+1
		}
	}
	return append(append(b, s[start:]...), '"')
}

// MarshalText implements encoding.TextMarshaler.
func (s Scope) MarshalText() ([]byte, error) { return []byte(s.String()), nil }
