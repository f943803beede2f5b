package reply

import (
	"fmt"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/core/policy"
)

var reasonMessages = map[string]string{
	policy.ReasonBanned:        "This account or key is banned.",
	policy.ReasonRisk:          "This key is blocked until an operator has reviewed it.",
	policy.ReasonInvoiceFailed: "The account is suspended until its failed invoice is paid.",
	policy.ReasonLeasePending:  "The remaining quota could not be confirmed in time. Try again shortly.",
	policy.ReasonStale:         "Limits cannot be checked at the moment. Try again shortly.",
	policy.ReasonTooManyValues: "This account uses too many different values of its labels.",
	policy.ReasonTooManyHolds:  "Too many calls are in flight. Try again when some have ended.",
	policy.ReasonSpoolFull:     "Usage cannot be recorded at the moment. Try again shortly.",
}

// message is the prose for a refusal: the limit's own, or else one made from its numbers.
func (v *view) message() string {
	if text, ok := reasonMessages[v.Reason]; ok && (v.Cause == nil || v.Cause.Limit.Reason != v.Reason) {
		return text
	}
	if v.Cause == nil {
		return "The request was refused: " + v.Reason + "."
	}
	l := v.Cause.Limit
	if l.Message != nil {
		about := view{Outcome: v.Outcome, subject: v.Cause}
		text, _ := about.text(l.Message)
		if l.Meter.Cost && v.smallerWouldFit() {
			return text + " " + v.sizeAdvice()
		}
		return text
	}
	var text string
	switch {
	case v.smallerWouldFit():
		return strings.TrimSpace(v.sizeAdvice() + " " + v.upgrade())
	case l.Kind == policy.Credit:
		return "The account has no payment method and not enough credit. Add either to go on."
	case l.Kind == policy.Size:
		text = fmt.Sprintf("The request is too large: %s is %s, and the maximum is %s.", l.Meter.Name, v.Cause.Used, v.Cause.max())
	case l.Meter.Cost:
		text = "Spend limit reached: " + v.exceeded() + "."
	default:
		text = "Rate limit exceeded: " + v.exceeded() + "."
	}
	if v.RetryAfter > 0 {
		text += " " + v.retryAdvice()
	}
	return strings.TrimSpace(text + " " + v.upgrade())
}

// smallerWouldFit reports whether the call is refused only for its estimate, and a short
// wait would not help. To say that the limit is reached would then send the caller the wrong way.
func (v *view) smallerWouldFit() bool {
	for i := range v.Readings {
		r := &v.Readings[i]
		hasRoom := r.Estimate.Positive() && r.Need.Sub(r.Estimate).Less(r.remaining())
		if r.Exceeded && !hasRoom {
			return false
		}
	}
	return v.Cause.Limit.Meter.Cost || !worthWaiting(v.RetryAfter)
}

func (v *view) sizeAdvice() string {
	r := v.Cause
	text := fmt.Sprintf("This call may use %s, and %s is left of %s.", r.Need, r.remaining(), r.quota())
	switch {
	case r.Limit.Kind == policy.Credit:
		text = fmt.Sprintf("This call may cost $%s, and $%s of credit is left.", r.Need, r.remaining())
	case r.Limit.Meter.Cost:
		text = fmt.Sprintf("This call may cost $%s, and $%s is left of %s.", r.Need, r.remaining(), r.quota())
	}
	if v.HoldsOutput {
		return text + " Lower max_tokens, or send a smaller request."
	}
	return text + " Send a smaller request."
}

func (v *view) retryAdvice() string {
	seconds := roundUp(v.RetryAfter, time.Second)
	switch {
	case seconds == 1:
		return "Try again in 1 second."
	case seconds <= 3600:
		return fmt.Sprintf("Try again in %d seconds.", seconds)
	}
	return "Try again at " + v.Now.Add(v.RetryAfter+time.Second-1).UTC().Format(time.RFC3339) + "."
}

// exceeded lists every limit that refuses the check.
func (v *view) exceeded() string {
	var quotas []string
	for i := range v.Readings {
		if r := &v.Readings[i]; r.Exceeded {
			quotas = append(quotas, r.quota())
		}
	}
	return strings.Join(quotas, " and ")
}

// quota describes the limit, with its name if that adds anything.
func (r *Reading) quota() string {
	text := r.Limit.Quota(r.max())
	if r.Limit.Name != r.Limit.WindowName() && r.Limit.Name != r.Limit.Meter.Name {
		text += " (" + r.Limit.Name + ")"
	}
	return text
}

// upgrade offers the plan's upgrade, if that raises any limit that refuses the check.
func (v *view) upgrade() string {
	plan := v.Plan.Upgrade
	if plan == nil {
		return ""
	}
	var quotas []string
	for i := range v.Readings {
		r := &v.Readings[i]
		if better := plan.Limit(r.Limit.Name); r.Exceeded && better != nil && r.Limit.Max.Less(better.Max) && r.Max.Less(better.Max) {
			quotas = append(quotas, better.Quota(better.Max))
		}
	}
	if quotas == nil {
		return ""
	}
	return "Upgrade to " + plan.Name + " for " + strings.Join(quotas, " and ") + "."
}
