package node_test

import (
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/core/node"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/simulate"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

var start = time.Date(2026, 1, 10, 0, 0, 1, 0, time.UTC).UnixNano()

// threeLimits has one limit of each common kind on keys, and a budget.
const threeLimits = `
      - {name: minute, scope: key, kind: sliding, window: 1m, max: 1000000000}
      - {name: burst, scope: key, kind: bucket, window: 1m, max: 1000000000}
      - {name: day, scope: key, kind: calendar, window: day, max: 1000000000}
      - {name: budget, meter: cost, kind: calendar, window: month, max: 1000}`

const perAddress = `
      - {name: ip, scope: ip, kind: sliding, window: 1m, max: 2}`

// rig is a node and its log.
type rig struct {
	*node.Node
	t   testing.TB
	log *simulate.Log

	lock  sync.Mutex
	queue simulate.Queue
}

func (r *rig) Full() bool { return false }

func (r *rig) Hurry() {}

func (r *rig) Append(records ...*wire.Record) error {
	r.lock.Lock()
	defer r.lock.Unlock()
	return r.queue.Append(records...)
}

func newRig(t testing.TB, maxShared int, limits string) *rig {
	t.Helper()
	p, _, err := policy.Parse([]byte("prices: [{model: m, per: 100, rates: {input_tokens: 1}}]\nplans:\n  only:\n    limits:" + limits))
	if err != nil {
		t.Fatal(err)
	}
	record, err := simulate.PolicyRecord(p, 1)
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{t: t, log: simulate.NewLog(), queue: simulate.Queue{Records: [][]byte{record}}}
	r.Node = node.New(1, r, maxShared)
	r.sync(start)
	return r
}

// take flushes, and empties the queue.
func (r *rig) take(now int64) (records [][]byte) {
	r.Flush(now)
	r.lock.Lock()
	defer r.lock.Unlock()
	records, r.queue.Records = r.queue.Records, nil
	return records
}

func (r *rig) sync(now int64) {
	batch, _, err := r.log.Append(r.take(now), now)
	if err == nil {
		_, err = r.Apply(batch, now)
	}
	if err != nil {
		r.t.Error(err)
	}
}

func (r *rig) check(c schema.Check, now int64) (v schema.Verdict) {
	if _, err := r.Check(&c, now, false, &v); err != nil {
		r.t.Error(err)
	}
	return v
}

func address(i int) string {
	return netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)}).String()
}

// allocatesNothing fails unless one of three tries from a fresh start allocates nothing. Go counts
// the whole process, so now and then a try includes an allocation of the runtime's own.
func allocatesNothing(t *testing.T, try func(*testing.T) (allocations float64)) {
	t.Helper()
	if least := min(try(t), try(t), try(t)); least != 0 {
		t.Errorf("it made at least %v allocations each time", least)
	}
}

func TestAllowedCheckAllocatesNothing(t *testing.T) { allocatesNothing(t, thousandChecks) }

func thousandChecks(t *testing.T) (allocations float64) {
	r := newRig(t, 10, threeLimits+`
      - {name: ip, scope: ip, kind: sliding, window: 1m, max: 1000000}
      - {name: seat, scope: user, kind: calendar, window: day, max: 1000000, endpoints: ["*.search"]}
      - {name: prompt, kind: size, max: 10}`)
	c := schema.Check{Account: "a", Key: "k", User: "u", Model: "m", Endpoint: "x.search", IP: "192.0.2.1", Sizes: map[string]int64{"prompt": 5}}
	now := start
	return testing.AllocsPerRun(1, func() { // one run, so that no rare allocation is averaged away
		for range 1000 {
			if now += int64(time.Microsecond); !r.check(c, now).Allowed {
				t.Fatal("refused")
			}
		}
	})
}

func TestCheckAfterAPushAllocatesNothing(t *testing.T) { allocatesNothing(t, checkAfterAPush) }

func checkAfterAPush(t *testing.T) (allocations float64) {
	r := newRig(t, 10, `
      - {name: minute, scope: key, kind: sliding, window: 1m, max: 100}`)
	c := schema.Check{Account: "a", Key: "k"}
	if err := r.Emit([]schema.Event{{Account: "a", Key: "k", Model: "m", Usage: schema.Usage{InputTokens: 1}}}, start); err != nil {
		t.Fatal(err)
	}
	r.sync(start)
	r.check(c, start)
	r.sync(start)
	now := start - int64(time.Second)
	// The warm-up call joins the pushed slot, and the measured one needs another.
	return testing.AllocsPerRun(1, func() { now += int64(time.Second); r.check(c, now) })
}

func TestSweepFreesIdleKeysAndForgivesNone(t *testing.T) {
	r := newRig(t, 10, `
      - {name: minute, scope: key, kind: sliding, window: 1m, max: 1, alerts: []}
      - {name: hour, scope: key, kind: bucket, window: 1h, max: 2, alerts: []}
      - {name: day, scope: key, kind: calendar, window: day, max: 3, alerts: []}`)
	const keys = 100
	for _, step := range []struct {
		after  time.Duration
		reason string
	}{
		{0, ""}, {59 * time.Second, "minute"}, {2 * time.Minute, ""}, {29 * time.Minute, "hour"},
		{3 * time.Hour, ""}, {23 * time.Hour, "day"},
	} {
		now := start + int64(step.after)
		r.Sweep(now)
		for i := range keys {
			if v := r.check(schema.Check{Account: "a", Key: fmt.Sprint(i)}, now); v.Reason != step.reason {
				t.Fatalf("after %v, got reason %q; want %q", step.after, v.Reason, step.reason)
			}
		}
		r.sync(now)
	}
	if left := r.Sweep(start + int64(24*time.Hour)); left != 0 {
		t.Errorf("%d idle subjects remain", left)
	}
}

func TestFloodOfAddressesMeetsTheBound(t *testing.T) {
	const bound, overflow = 500, 1024
	r := newRig(t, bound, perAddress)
	known := schema.Check{IP: "192.0.2.1"}
	r.check(known, start)
	r.check(known, start)
	allowed := 0
	for i := range 20_000 {
		if r.check(schema.Check{IP: address(i)}, start).Allowed {
			allowed++
		}
		if i%1000 == 0 {
			r.sync(start)
		}
	}
	r.sync(start)
	if subjects := r.Sweep(start); subjects > bound+overflow || allowed != bound-1+2*overflow {
		t.Errorf("the flood left %d subjects, and %d calls were allowed", subjects, allowed)
	}
	if r.check(known, start).Allowed {
		t.Error("the flood pushed out an address that was at its limit")
	}
	r.sync(start)
	if left := r.Sweep(start + int64(2*time.Minute)); left != 0 {
		t.Errorf("%d subjects remain after the flood", left)
	}
}

func TestCountsStayExactUnderConcurrentUse(t *testing.T) {
	r := newRig(t, 4, threeLimits+`
      - {name: total, kind: calendar, window: day, max: 1500, strict: true}
      - {name: ip, scope: ip, kind: sliding, window: 1m, max: 1000000}`)
	var clock, allowed, spent atomic.Int64
	now := func() int64 { return start + clock.Add(int64(50*time.Microsecond)) }
	var callers, upkeep sync.WaitGroup
	var stop atomic.Bool
	for _, work := range []func(){func() { r.sync(now()) }, func() { r.Sweep(now()) }} {
		upkeep.Go(func() {
			for ; !stop.Load(); time.Sleep(50 * time.Microsecond) {
				work()
			}
		})
	}
	for range 4 {
		callers.Go(func() {
			for i := 0; ; i++ {
				c := schema.Check{Account: "a", Key: fmt.Sprint(i % 5), Model: "m", IP: address(i % 9)}
				c.Estimate.InputTokens = int64(i % 2)
				v := r.check(c, now())
				if v.Reason == "total" {
					return
				} else if !v.Allowed {
					time.Sleep(100 * time.Microsecond)
					continue
				}
				if allowed.Add(1); v.Held {
					spent.Add(1)
					if err := r.Emit([]schema.Event{{Admission: v.Admission, Usage: c.Estimate}}, now()); err != nil {
						t.Error(err)
					}
				}
			}
		})
	}
	callers.Wait()
	stop.Store(true)
	upkeep.Wait()
	r.sync(now())
	limits := r.Account("a", now()).Limits
	got := fmt.Sprint(allowed.Load(), limits[1].Used, limits[0].Held, limits[0].Used)
	if want := fmt.Sprint(1500, 1500, 0, float64(spent.Load())/100); got != want {
		t.Errorf("allowed, counted, held, spent: got %s; want %s", got, want)
	}
}

func TestCheckFindsABadByteAnywhereInAName(t *testing.T) {
	r := newRig(t, 1, threeLimits)
	for at := range 19 {
		for b := range 256 {
			name := []byte("nineteen bytes long")
			name[at] = byte(b)
			_, err := r.Check(&schema.Check{Account: "a", Key: string(name)}, start, false, new(schema.Verdict))
			if bad := b < ' ' || b >= 0x80; bad != (err != nil) {
				t.Fatalf("%q: got %v", name, err)
			}
		}
	}
}
