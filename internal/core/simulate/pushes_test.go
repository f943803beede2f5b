package simulate_test

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/core/simulate"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// use folds one event of acme's, and pushes nothing.
func (f *fleet) use(e schema.Event) {
	e.Account, e.Model = "acme", "m"
	m := f.nodes[0]
	testkit.Must(f, m.Emit([]schema.Event{e}, f.clock(m)))
	f.deliver(m, 1)
}

func (f *fleet) expectMinor(minor bool, what string) {
	f.Helper()
	if waiting := f.fold.Unpushed(); (waiting.Routine == 0 && !waiting.Urgent) != minor || waiting.Subjects == 0 {
		f.Errorf("%s: %+v waits, and minor should be %t", what, waiting, minor)
	}
}

func TestOnlySmallUseFarFromALimitIsMinor(t *testing.T) {
	f := newFleet(t, 1, "name: budget, meter: cost, kind: calendar, window: month, max: 100")
	f.push()
	f.use(schema.Event{Usage: cents(60)})
	f.expectMinor(true, "0.6% of the budget")
	f.use(schema.Event{Usage: cents(60)})
	f.expectMinor(false, "1.2% that nodes have not been told of")
	f.push()
	f.use(schema.Event{Usage: cents(60)})
	f.expectMinor(true, "0.6% since the last push")
	f.use(schema.Event{Usage: cents(8900)})
	f.push()
	f.use(schema.Event{Usage: cents(1)})
	f.expectMinor(false, "a cent of a budget that is nearly spent")
}

func TestTheEndOfALargeHoldIsNotMinor(t *testing.T) {
	f := newFleet(t, 1, "name: budget, meter: cost, kind: calendar, window: month, max: 100")
	m, check := f.nodes[0], estimated(5000)
	check.Account = "acme"
	var v schema.Verdict
	_, err := m.Check(&check, f.clock(m), false, &v)
	testkit.Must(t, err)
	f.sync()
	f.use(schema.Event{Admission: v.Admission, Usage: cents(1)})
	f.expectMinor(false, "half of the budget coming free")
}

// At any later time a brief window has no less in use than the whole one, and at most 1% of its maximum more.
func TestBriefWindowsAreNeverEarlyAndLittleLate(t *testing.T) {
	const most = 100_000
	f := newFleet(t, 1, "name: tokens, scope: key, meter: input_tokens, kind: sliding, window: 1m, max: 100000")
	random, key := rand.New(rand.NewPCG(1, 2)), wire.Subject{Scope: wire.ScopeKey, Account: "acme", ID: "k"}
	pushed := func(brief bool) (state subject.State, size int) {
		f.use(schema.Event{Key: "k", Usage: schema.Usage{}})
		for _, s := range f.fold.TakePush(math.MaxInt, brief).States {
			if s.Subject == key {
				decoded, err := subject.DecodeForNode(s.Data)
				testkit.Must(t, err)
				state, size = decoded, len(s.Data)
			}
		}
		return state, size
	}
	for range 500 {
		f.wait(time.Duration(random.Int64N(int64(200 * time.Millisecond))))
		f.use(schema.Event{Key: "k", Usage: cents(1 + random.Int64N(100))})
	}
	whole, wholeSize := pushed(false)
	brief, briefSize := pushed(true)
	if briefSize > wholeSize/5 {
		t.Errorf("the brief state has %d bytes, and the whole one %d", briefSize, wholeSize)
	}
	caller := subject.NewCaller(f.fold.Policy(), nil, nil)
	for later := time.Duration(0); later < 62*time.Second; later += 50 * time.Millisecond {
		at := f.now.Add(later).UnixNano()
		excess := fixed.Dec(brief.Limits(caller, wire.ScopeKey, at)[0].Used).Sub(fixed.Dec(whole.Limits(caller, wire.ScopeKey, at)[0].Used))
		if excess.Negative() || fixed.Int(most/100).Less(excess) || later == 0 && !excess.IsZero() {
			t.Fatalf("after %v the brief window has %s more in use", later, excess)
		}
	}

	f.use(schema.Event{Key: "k", Usage: cents(most / 2)})
	_, wholeSize = pushed(false)
	if _, briefSize = pushed(true); briefSize != wholeSize {
		t.Errorf("a window that is over half full was cut from %d bytes to %d", wholeSize, briefSize)
	}
}

func TestALoweredLimitIsNotJudgedByABriefWindow(t *testing.T) {
	for _, window := range []time.Duration{time.Minute, 24 * time.Hour} {
		limit := "name: calls, scope: key, kind: sliding, window: " + window.String() + ", max: "
		f := newFleet(t, 1, limit+"100000")
		m := f.nodes[0]
		for range 200 {
			f.wait(window / 250)
			f.use(schema.Event{Key: "k"})
		}
		f.apply(m, f.fold.TakePush(math.MaxInt, true))
		lowered, err := simulate.PolicyRecord(parse(t, limit+"150"), 2)
		testkit.Must(t, err)
		f.append(lowered)
		var v schema.Verdict
		for range 2 { // the first refusal brings the whole window
			f.apply(m, f.fold.TakePush(math.MaxInt, true))
			_, err = m.Check(&schema.Check{Account: "acme", Key: "k"}, f.clock(m), false, &v)
			testkit.Must(t, err)
			m.Flush(f.clock(m))
			f.deliver(m, 1)
		}
		// The 51st call is a window old after 101 more steps.
		if want := window / 250 * 101; v.Allowed || v.RetryAfter < want || v.RetryAfter > want+window/1000 {
			t.Errorf("under a window of %v, the wait is %v, want %v", window, v.RetryAfter, want)
		}
	}
}
