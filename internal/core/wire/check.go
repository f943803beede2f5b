package wire

import (
	"fmt"
	"time"

	"github.com/tallygate/tallygate/schema"
)

// PlainAdmission is the admission of a check that has no hold and was not asked to
// describe itself. It says only that the request has been counted.
const PlainAdmission = "a1"

// MaxHold is the longest that a hold may last without being renewed.
const MaxHold = 24 * time.Hour

// CheckJSON is a check as the HTTP API and simulate take it.
type CheckJSON struct {
	schema.Check
	Requests *int64 `json:"requests"`
	HoldMS   int64  `json:"hold_ms"`
}

// ToCheck returns the check, which asks to be described.
func (j *CheckJSON) ToCheck() schema.Check {
	check := j.Check
	check.Describe, check.HoldFor = true, HoldFor(j.HoldMS)
	if j.Requests != nil {
		check.Requests, check.NoRequest = *j.Requests, *j.Requests == 0
	}
	return check
}

// HoldFor converts hold_ms, keeping a value that is out of range so.
func HoldFor(ms int64) time.Duration {
	return time.Duration(min(max(ms, -1), MaxHold.Milliseconds()+1)) * time.Millisecond
}

// CheckHoldFor checks the length of a hold.
func CheckHoldFor(d time.Duration) error {
	if d < 0 || d > MaxHold {
		return bad("hold_ms", "must be from 0 to a day")
	}
	return nil
}

// CheckAmounts checks all of a check but its names.
func CheckAmounts(c *schema.Check) error {
	switch {
	case c.Account == "" && c.IP == "":
		return bad("account", "is required, unless ip is given")
	case c.Requests < 0 || c.Requests > 1e9:
		return bad("requests", "must be from 0 to 1e9")
	}
	if len(c.Sizes) > 0 {
		for name, size := range c.Sizes {
			if size < 0 {
				return bad(fmt.Sprintf("sizes.%.64s", name), "is negative")
			}
		}
	}
	if len(c.Labels) > 0 {
		if err := CheckLabels(c.Labels); err != nil {
			return err
		}
	}
	if err := CheckHoldFor(c.HoldFor); err != nil {
		return err
	}
	return CheckUsage("estimate", &c.Estimate)
}
