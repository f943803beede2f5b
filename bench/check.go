package main

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tallygate/tallygate/schema"
)

type caller struct{ account, key string }

// The lengths of a caller's names.
const (
	accountBytes = len("account-000000")
	callerBytes  = accountBytes + len("key-00000000")
)

// arrivals is the names of callers, drawn at random, one after another. Read in turn they
// are in the processor's cache, as those of a request are. Picking each from a table would
// add two cache misses of the harness's own to every side's time.
type arrivals string

func draw(callers []caller) arrivals {
	var names strings.Builder
	random := rand.New(rand.NewPCG(1, 2))
	for range 40 * len(callers) {
		c := callers[random.IntN(len(callers))]
		names.WriteString(c.account)
		names.WriteString(c.key)
	}
	return arrivals(names.String())
}

// limiter is one side of the comparison of checks.
type limiter struct {
	name string
	// round is how long it is timed for in each round, after a leadIn that is timed apart.
	round, leadIn time.Duration
	// check asks to count some requests, and reports whether they were allowed.
	check func(c *caller, requests int64) bool
	// counted asks the limiter's own store how many requests it has counted.
	counted func() int64
	// drain, if set, finishes work that checks have left behind.
	drain func()

	calls            atomic.Int64
	nanos, coldNanos sample
}

// run checks callers on some goroutines, and returns the nanoseconds for each check.
func (l *limiter) run(order arrivals, goroutines int, length time.Duration) float64 {
	const stride = 256 // checks between looks at the clock
	before, began := l.calls.Load(), time.Now()
	var running sync.WaitGroup
	for range goroutines {
		running.Go(func() {
			var c caller
			at := rand.IntN(len(order)/callerBytes) * callerBytes
			for time.Since(began) < length {
				for range stride {
					c = caller{string(order[at : at+accountBytes]), string(order[at+accountBytes : at+callerBytes])}
					if at += callerBytes; at == len(order) {
						at = 0
					}
					if !l.check(&c, 1) {
						must(fmt.Errorf("%s refused a check that is within its limits", l.name))
					}
				}
				l.calls.Add(stride)
			}
		})
	}
	running.Wait()
	return float64(time.Since(began)) / float64(l.calls.Load()-before)
}

func (l *limiter) settle() {
	if l.drain != nil {
		l.drain()
	}
}

// warm makes every key known, so that no round pays for creating one.
func (l *limiter) warm(callers []caller) {
	const goroutines = 16
	var running sync.WaitGroup
	for g := range goroutines {
		running.Go(func() {
			for i := g; i < len(callers); i += goroutines {
				expect(l.check(&callers[i], 1), "%s refused a first check", l.name)
			}
		})
	}
	running.Wait()
	l.calls.Add(int64(len(callers)))
	l.settle()
}

func (l *limiter) verify(callers []caller) {
	counted := l.counted()
	expect(counted == l.calls.Load(), "%s counted %d of %d checks", l.name, counted, l.calls.Load())
	expect(!l.check(&callers[0], most+1), "%s allowed a check that is over its limits", l.name)
}

// newCallers returns 100,000 keys, ten to an account.
func (r *rig) newCallers() []caller {
	callers := make([]caller, r.size(100_000))
	for i := range callers {
		callers[i] = caller{fmt.Sprintf("account-%06d", i/10), fmt.Sprintf("key-%08d", i)}
	}
	return callers
}

func measureCheck(r *rig) {
	callers := r.newCallers()
	p := r.running(threeLimits)
	e := p.enforcers(1)[0]
	ours := &limiter{
		// An enforcer merges more checks into a record the longer it has been busy. A round
		// spans two of its longest pauses, so that it pays for sending its checks on.
		name: "Tallygate", leadIn: 2 * time.Second, round: 5 * time.Second,
		check: func(c *caller, requests int64) bool {
			verdict, err := e.Check(ctx, schema.Check{Account: c.account, Key: c.key, Requests: requests})
			return err == nil && verdict.Allowed
		},
		counted: func() int64 { return r.count("SELECT sum(requests) FROM %s.usage_month", p.name) },
		drain:   func() { p.drain(e); r.rest() },
	}
	all, hot := draw(callers), draw(callers[:10])
	r.scope(func() { compareChecks(r, callers, all, ours) })

	for _, load := range []struct {
		name       string
		order      arrivals
		goroutines int
		length     time.Duration
	}{
		{"all keys, 2 goroutines", all, 2, 2500 * time.Millisecond},
		{"one hot account, 1 goroutine", hot, 1, 500 * time.Millisecond},
		{"one hot account, 2 goroutines", hot, 2, 500 * time.Millisecond},
	} {
		// One unbroken stretch, after a lead-in as long as a round.
		var nanos, allocations sample
		length := r.span(load.length)
		ours.run(load.order, load.goroutines, length)
		for range r.rounds(3) {
			calls, before := ours.calls.Load(), mallocs()
			nanos.add(ours.run(load.order, load.goroutines, length))
			allocations.add(float64(mallocs()-before) / float64(ours.calls.Load()-calls))
		}
		ours.settle()
		show("Check, "+load.name, "ns", nanos...)
		show("  allocations in the whole process, upkeep included", "a call", allocations...)
	}
	p.expectTotal("requests", ours.calls.Load())
}

func compareChecks(r *rig, callers []caller, order arrivals, ours *limiter) {
	inRedis, inGubernator, inMap := redisLimiter(r, callers), gubernatorLimiter(r, callers), rateLimiter()
	all := []*limiter{ours, inMap, inRedis, inGubernator}
	for _, l := range all {
		l.warm(callers)
	}
	for range r.rounds(3) {
		for _, l := range all {
			if runtime.GC(); l.leadIn > 0 {
				l.coldNanos.add(l.run(order, 1, r.span(l.leadIn)))
			}
			l.nanos.add(l.run(order, 1, r.span(l.round)))
			l.settle()
		}
	}
	for _, l := range all {
		l.verify(callers)
		show(fmt.Sprintf("check, %d keys: %s", len(callers), l.name), "ns", l.nanos...)
	}
	show("Tallygate, in the first seconds after idling", "ns", ours.coldNanos...)
	ratio("check_vs_redis", inRedis.nanos, ours.nanos)
	ratio("check_vs_gubernator", inGubernator.nanos, ours.nanos)
	ratio("check_vs_xrate", inMap.nanos, ours.nanos)
}

func mallocs() uint64 {
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return stats.Mallocs
}
