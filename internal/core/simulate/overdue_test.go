package simulate_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/schema"
)

// idle lets time pass with no calls. Each time that the account is due, a new owner wakes it.
func (f *fleet) idle(d time.Duration) {
	end, account := f.now.Add(d), wire.Subject{Account: "acme"}
	for wakes := 0; ; wakes++ {
		f.save()
		f.changeOwner()
		row, stored := f.books.subjects[account]
		if !stored || row.Due > end.UnixNano() {
			f.now = end
			return
		}
		if wakes > 10 {
			f.Fatal("the account is due again and again")
		}
		f.now = time.Unix(0, max(row.Due, f.now.UnixNano()))
		f.append([]byte(`{"v":1,"wake":{"scope":"account","account":"acme"}}`))
	}
}

// unreported lists the count and the estimate of each decision that flags calls.
func (f *fleet) unreported() string {
	f.save()
	var flags []string
	for _, d := range f.books.decisions {
		if d.Type == ledger.CallsUnreported {
			flags = append(flags, fmt.Sprintf("%s for $%s", d.Detail["count"], d.Detail["estimate"]))
		}
	}
	return strings.Join(flags, ", ")
}

func TestACallThatNeverReportsItsUsageIsFlagged(t *testing.T) {
	// A hold lasts ten minutes. Records reach the log only at "send", and "wait" is eleven minutes.
	for steps, want := range map[string]string{
		"check send":                                       "1 for $0.3",
		"check check check settle send":                    "2 for $0.6",
		"check send wait wait wait check send":             "1 for $0.3, 1 for $0.3",
		"check send settle send":                           "",
		"check send cancel send":                           "",
		"check send wait settle send":                      "",
		"check send wait cancel send":                      "",
		"check send wait renew send":                       "1 for $0.3",
		"check send wait renew send wait wait settle send": "",
		"check send wait wait wait settle send":            "1 for $0.3",
		"check wait wait wait send":                        "1 for $0.3",
		"check settle wait wait wait send":                 "",
		"check elsewhere wait send":                        "",
		"free send":                                        "",
	} {
		for _, limit := range []string{budget("100"), "name: rpm, kind: sliding, window: 1m, max: 99"} {
			f := newFleet(t, 2, limit)
			m, other := f.nodes[0], f.nodes[1]
			var v schema.Verdict
			for step := range strings.FieldsSeq(steps) {
				switch step {
				case "check":
					v = f.check(m, estimated(30))
				case "free":
					v = f.check(m, schema.Check{Model: "no price", Estimate: cents(30)})
				case "settle":
					f.settle(m, v, 10)
				case "elsewhere":
					f.settle(other, v, 10)
					f.sync(other)
				case "cancel", "renew":
					testkit.Must(f, m.MoveHold(v.Admission, step == "cancel", 0, f.clock(m)))
				case "send":
					f.sync(m)
				case "wait":
					f.idle(11 * time.Minute)
				}
			}
			f.idle(time.Hour)
			same(t, steps, f.unreported(), want)
			same(t, steps+": the next wake", f.books.subjects[wire.Subject{Account: "acme"}].Due, counter.Never)
		}
	}
}

func TestTooManyOverdueCallsAreFlaggedAtOnce(t *testing.T) {
	f, m := solo(t, budget("100"))
	call := estimated(1)
	call.HoldFor = time.Millisecond
	for range 10_002 {
		f.check(m, call)
		f.deliver(m, 1)
		f.wait(time.Millisecond)
	}
	same(t, "the flags", f.unreported(), "10001 for $100.01")
}
