package main

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/schema"
)

// Each node is offered this many calls a second, and each call costs a cent.
const callRate = 1000

var callUsage = schema.Usage{InputTokens: 10_000}

// watched tells whether a check waited, since only a wait looks at its context.
type watched struct {
	context.Context
	looked atomic.Bool
}

func (w *watched) Done() <-chan struct{} {
	w.looked.Store(true)
	return w.Context.Done()
}

// spending has the rounds of one mode.
type spending struct {
	p     *pipeline
	nodes []*enforcer.Enforcer
	// budget is in calls, and admitted counts those of all rounds.
	budget, admitted int64

	overshoot, spentFirst, local, p50, p99, slowest sample
}

func newSpending(r *rig, strict bool) *spending {
	budget := r.size(15_000)
	p := r.running(fmt.Sprintf(`%s
      - {name: budget, meter: cost, kind: calendar, window: month, max: "%d", strict: %t}`, prices, budget/100, strict))
	return &spending{p: p, nodes: p.enforcers(3), budget: int64(budget)}
}

// round spends a new account's budget, until every node has refused it for a while.
func (s *spending) round(account string) {
	var admitted, beforeRefusal atomic.Int64
	var mu sync.Mutex
	var micros sample
	var local int
	var calling sync.WaitGroup
	for _, e := range s.nodes {
		var refused atomic.Int64
		call := func() {
			waited, began := &watched{Context: ctx}, time.Now()
			verdict := get(e.Check(waited, schema.Check{Account: account, Model: "small", Estimate: callUsage}))
			took := time.Since(began)
			if !verdict.Allowed {
				expect(verdict.Reason == "budget", "a check was refused with %s", verdict.Reason)
				beforeRefusal.CompareAndSwap(0, admitted.Load())
				refused.Add(1)
				return
			}
			admitted.Add(1)
			must(e.Emit(schema.Event{Admission: verdict.Admission, Usage: callUsage}))
			mu.Lock()
			defer mu.Unlock()
			if micros.add(float64(took) / 1e3); !waited.looked.Load() {
				local++
			}
		}
		calling.Go(func() {
			pace(callRate, func(int) bool {
				calling.Go(call)
				return refused.Load() < callRate/5
			})
		})
	}
	calling.Wait()
	s.admitted += admitted.Load()
	s.p.drain(s.nodes...)
	s.p.expectTotal("cost * 100", s.admitted)
	s.overshoot.add(float64(admitted.Load() - s.budget))
	s.spentFirst.add(percent(beforeRefusal.Load(), s.budget))
	s.local.add(percent(local, len(micros)))
	s.p50.add(micros.median())
	s.p99.add(micros.quantile(0.99))
	s.slowest.add(micros.quantile(1))
}

func measureStrict(r *rig) {
	pushed, strict := newSpending(r, false), newSpending(r, true)
	for round := range r.rounds(3) {
		pushed.round(fmt.Sprint("account-", round))
		strict.round(fmt.Sprint("account-", round))
	}
	for i, s := range []*spending{pushed, strict} {
		show(fmt.Sprintf("%s budget of %d calls, three nodes: overshoot", [...]string{"pushed", "strict"}[i], s.budget), "calls", s.overshoot...)
		show("  spent before the first refusal", "%", s.spentFirst...)
		show("  allowed checks that waited on no network", "%", s.local...)
		show("  an allowed check with an estimate: p50", "µs", s.p50...)
		show("  p99", "µs", s.p99...)
		show("  slowest", "µs", s.slowest...)
	}
	expect(strict.overshoot.quantile(1) <= 0, "a strict budget was passed")
}

// measureSliding is nearly all waiting, so it goes on beside the other light rows.
func measureSliding(r *rig) {
	aside, results := *r, make(chan func())
	aside.cleanups, aside.serial = nil, 1_000_000
	go func() {
		var report func()
		aside.scope(func() { report = offerTwice(&aside) })
		results <- report
	}()
	r.finishAside = sync.OnceFunc(func() { (<-results)() })
}

// offerTwice offers twice a limit for a window and two thirds, so that it fills, frees and fills again.
func offerTwice(r *rig) (report func()) {
	const perSecond = 100
	window := max(r.span(time.Minute).Truncate(time.Second), time.Second)
	limit := perSecond * int(window.Seconds())
	p := r.running(fmt.Sprintf("%s\n      - {name: rate, kind: sliding, window: %ds, max: %d}", prices, int(window.Seconds()), limit))
	nodes := p.enforcers(3)
	var admitted []time.Time
	pace(2*perSecond, func(i int) bool {
		if get(nodes[i%len(nodes)].Check(ctx, schema.Check{Account: "account"})).Allowed {
			admitted = append(admitted, time.Now())
		}
		return i < 2*limit*5/3
	})
	p.drain(nodes...)
	p.expectTotal("requests", int64(len(admitted)))
	busiest, oldest := 0, 0
	for i, at := range admitted {
		for at.Sub(admitted[oldest]) >= window {
			oldest++
		}
		busiest = max(busiest, i-oldest+1)
	}
	return func() {
		fmt.Println("\n# sliding, continued")
		show(fmt.Sprintf("sliding limit of %d, three nodes: most in any %s", limit, window), "calls", float64(busiest))
		show(fmt.Sprintf("  admitted in all, where an exact limiter admits %d", 2*limit), "calls", float64(len(admitted)))
	}
}
