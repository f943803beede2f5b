package reply

import (
	"encoding/json"

	"github.com/tallygate/tallygate/internal/core/policy"
)

var standingFields = []struct {
	key   string
	field policy.Field
}{
	{"meter", policy.LimitMeter}, {"window", policy.LimitWindow}, {"max", policy.LimitMax}, {"used", policy.LimitUsed},
	{"remaining", policy.LimitRemaining}, {"exceeded", policy.LimitExceeded}, {"reset_at", policy.LimitResetAt},
}

// Standing returns the body of a caller's request for its own limits. In it,
// exceeded means that a limit has no room left.
func Standing(o *Outcome) json.RawMessage {
	v := view{Outcome: o, subject: o.described(), standing: true}
	if shape := o.Policy.Responses.Standing; shape != nil {
		return v.json(shape)
	}
	b := quoted(o.Plan.Name).appendJSON([]byte(`{"plan":`))
	b = append(b, `,"limits":[`...)
	for i := range o.Readings {
		r := &o.Readings[i]
		if i > 0 {
			b = append(b, ',')
		}
		b = quoted(r.Limit.Name).appendJSON(append(b, `{"name":`...))
		b = quoted(r.Limit.Kind.String()).appendJSON(append(b, `,"kind":`...))
		b = quoted(r.Limit.ScopeName()).appendJSON(append(b, `,"scope":`...))
		for _, f := range standingFields {
			d := v.ofReading(r, f.field)
			if r.Limit.Kind == policy.Size {
				d = ofLimit(r.Limit, r.max(), f.field)
			}
			b = d.appendJSON(append(b, `,"`+f.key+`":`...))
		}
		b = append(b, '}')
	}
	b = v.datum(policy.Part{Field: policy.VerdictNow}).appendJSON(append(b, `],"timestamp":`...))
	return append(b, '}')
}
