package reply

import (
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

const plans = `
default_plan: free
plans:
  free:
    upgrade: pro
    limits:
      - {name: rpm, kind: sliding, window: 1m, max: 100}
      - {name: burst, kind: bucket, window: 1s, max: 10}
      - {name: budget, kind: calendar, meter: cost, window: month, max: 50}
      - {name: batch, kind: size, max: 4, message: "{{\"{limit.used}\"}} is over {limit.max}"}
  pro:
    limits: [{name: rpm, kind: sliding, window: 1m, max: 500}]
`

var now = time.Date(2026, 1, 1, 0, 0, 0, 250e6, time.UTC)

// allowed returns an outcome in which burst has the least room.
func allowed(t *testing.T, responses string) *Outcome {
	t.Helper()
	p, _, err := policy.Parse([]byte(plans + responses))
	if err != nil {
		t.Fatal(err)
	}
	o := &Outcome{Policy: p, Plan: p.Default, Now: now, CorrelationID: "c1", Allowed: true}
	for i, used := range []string{"5", "2.5", "10.25"} {
		l := p.Default.Limits[i]
		o.Readings = append(o.Readings, Reading{
			Limit: l, Max: l.Max, Used: fixed.MustParse(used), Remaining: l.Max.Sub(fixed.MustParse(used)), Reset: now.Add(time.Second),
		})
	}
	return o
}

func (o *Outcome) refuse(i int, wait time.Duration) *Outcome {
	o.Cause = &o.Readings[i]
	o.Cause.Exceeded, o.Cause.Remaining = true, fixed.Dec{}
	o.Allowed, o.Reason, o.Status, o.RetryAfter = false, o.Cause.Limit.Reason, o.Cause.Limit.Status, wait
	return o
}

func (o *Outcome) block(reason string, status int) *Outcome {
	o.Allowed, o.Reason, o.Status, o.Readings = false, reason, status, nil
	return o
}

func TestRender(t *testing.T) {
	type headers = map[string]string
	const single = `responses: {headers: {x-Left: "{limit.name} {limit.remaining} {limit.reset}"}`
	const shaped = `responses:
  bodies:
    - {reason: banned, body: [1.50, null, true, "", "{limit.max}", "{retry_after}", "{retryable}"]}
    - {status: [402, 429], body: {z: "{limit.max}", a: "{retry_after_ms}", text: "{limit.max} for {correlation_id}"}}`
	oversized := allowed(t, "")
	oversized.Readings = []Reading{{Limit: oversized.Plan.Limit("batch"), Max: fixed.Int(4), Used: fixed.Int(9)}}
	for _, c := range []struct {
		name    string
		outcome *Outcome
		headers headers
		body    string
	}{
		{"nothing by default", allowed(t, ""), nil, ""},
		{
			"the default refusal quotes every limit, and the upgrade", allowed(t, "").refuse(1, 0).refuse(0, 39001*time.Millisecond), headers{"Retry-After": "40"},
			`{"error":{"message":"Rate limit exceeded: 100 requests per minute (rpm) and 10 requests per second (burst). Try again in 40 seconds. ` +
				`Upgrade to pro for 500 requests per minute.","type":"rate_limit_error","code":"rpm"}}`,
		},
		{
			"a spend limit", allowed(t, "").refuse(2, 48*time.Hour), headers{"Retry-After": "172800"},
			`{"error":{"message":"Spend limit reached: $50 per month (budget). Try again at 2026-01-03T00:00:01Z.","type":"insufficient_quota","code":"budget"}}`,
		},
		{"a limit's own message", oversized.refuse(0, 0), nil, `{"error":{"message":"{\"9\"} is over 4","type":"invalid_request_error","code":"batch"}}`},
		{"the least room, floored, with the reset rounded up", allowed(t, single+"}"), headers{"x-Left": "burst 7 1767225602"}, ""},
		{"a named limit", allowed(t, single+", describe: budget}"), headers{"x-Left": "budget 39.75 1767225602"}, ""},
		{"the refusing limit", allowed(t, single+", bodies: [{body: {}}]}").refuse(0, 0), headers{"x-Left": "rpm 0 1767225602"}, "{}"},
		{"no header about no limit", allowed(t, single+", bodies: [{body: {}}]}").block(policy.ReasonBanned, 403), nil, "{}"},
		{"a lone placeholder keeps its type", allowed(t, shaped).refuse(0, 1500*time.Microsecond), headers{"Retry-After": "1"}, `{"z":100,"a":2,"text":"100 for c1"}`},
		{"money is a string", allowed(t, shaped).refuse(2, 0), nil, `{"z":"50","a":null,"text":"50 for c1"}`},
		{"a body by reason", allowed(t, shaped).block(policy.ReasonBanned, 403), nil, `[1.50,null,true,"",null,null,false]`},
		{
			"no body matches", allowed(t, shaped).block(policy.ReasonStale, 503), nil,
			`{"error":{"message":"Limits cannot be checked at the moment. Try again shortly.","type":"server_error","code":"cache_stale"}}`,
		},
		{
			"IETF headers", allowed(t, "responses: {ietf: true}"),
			headers{"RateLimit-Policy": `"rpm";q=100;w=60, "burst";q=10;w=1`, "RateLimit": `"rpm";r=95;t=1, "burst";r=7;t=1`}, "",
		},
	} {
		if headers, body := Render(c.outcome); !maps.Equal(headers, c.headers) || string(body) != c.body {
			t.Errorf("%s:\n got %v %s\nwant %v %s", c.name, headers, body, c.headers, c.body)
		}
	}
}

func TestDefaultStanding(t *testing.T) {
	o := allowed(t, "")
	o.Readings = o.Readings[1:2]
	o.Readings[0].Used, o.Readings[0].Remaining = fixed.MustParse("9.5"), fixed.MustParse("0.5")
	want := `{"plan":"free","limits":[{"name":"burst","kind":"bucket","scope":"account","meter":"requests","window":"second",` +
		`"max":10,"used":10,"remaining":0,"exceeded":true,"reset_at":"2026-01-01T00:00:02Z"}],"timestamp":"2026-01-01T00:00:00.250Z"}`
	if got := string(Standing(o)); got != want {
		t.Errorf("\n got %s\nwant %s", got, want)
	}
}

// The policy package keeps a list of its own, since it cannot import this one.
func TestPoliciesMayNameEveryReason(t *testing.T) {
	for reason := range reasonMessages {
		if reason == policy.ReasonTooManyHolds || reason == policy.ReasonTooManyValues {
			continue // nodes of the first release would drop a policy that named it
		}
		o := allowed(t, `responses: {bodies: [{reason: `+reason+`, body: "{reason}"}]}`).block(reason, 503)
		if _, body := Render(o); strings.Trim(string(body), `"`) != reason {
			t.Errorf("%s gave %s", reason, body)
		}
	}
}
