package main

import (
	_ "embed"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tallygate/tallygate/schema"
)

const meteredRate = 5000

// What each call holds and then uses. The model "small" makes the second cost meteredCost microdollars.
var (
	meteredEstimate = schema.Usage{InputTokens: 1000, OutputTokens: 500}
	meteredUsage    = schema.Usage{InputTokens: 1000, OutputTokens: 200}
)

const meteredCost = 1400

//go:embed reserve.lua
var reserveScript string

//go:embed settle.lua
var settleScript string

// meter is one side of the comparison of whole calls.
type meter struct {
	name string
	// call checks with an estimate, and then reports the usage.
	call func(caller)
	// spent finishes any work that is left, and returns the microdollars in the side's own store.
	spent func() int64

	calls    int64
	p50, p99 sample
}

// run makes calls at a steady rate, each in a goroutine of its own as a server's are, and returns their microseconds.
func (m *meter) run(perSecond, calls int, next func(i int) caller) sample {
	micros := make(sample, calls)
	var running sync.WaitGroup
	pace(perSecond, func(i int) bool {
		c := next(i)
		running.Go(func() {
			began := time.Now()
			m.call(c)
			micros[i] = float64(time.Since(began)) / 1e3
		})
		return i+1 < calls
	})
	running.Wait()
	m.calls += int64(calls)
	expect(m.spent() == m.calls*meteredCost, "%s has not billed exactly %d calls", m.name, m.calls)
	return micros
}

func measureCall(r *rig) {
	callers := r.newCallers()
	ours, inRedis := tallygateMeter(r), redisMeter(r, callers)
	for _, m := range []*meter{ours, inRedis} {
		m.run(2*meteredRate, len(callers), func(i int) caller { return callers[i] })
	}
	for range r.rounds(3) {
		for _, m := range []*meter{ours, inRedis} {
			micros := m.run(meteredRate, r.size(4*meteredRate), func(int) caller { return callers[rand.IntN(len(callers))] })
			m.p50.add(micros.median())
			m.p99.add(micros.quantile(0.99))
		}
	}
	for _, m := range []*meter{ours, inRedis} {
		show(fmt.Sprintf("a metered call, at %d a second: %s, p50", meteredRate, m.name), "µs", m.p50...)
		show("  p99", "µs", m.p99...)
	}
	ratio("call_vs_redis", inRedis.p50, ours.p50)
}

func tallygateMeter(r *rig) *meter {
	p := r.running(metered)
	e := p.enforcers(1)[0]
	return &meter{
		name: "Tallygate",
		call: func(c caller) {
			verdict, err := e.Check(ctx, schema.Check{Account: c.account, Key: c.key, Model: "small", Estimate: meteredEstimate})
			must(err)
			expect(verdict.Allowed && verdict.Held, "a call within its limits was not held")
			must(e.Emit(schema.Event{Admission: verdict.Admission, Usage: meteredUsage}))
		},
		spent: func() int64 {
			p.drain(e)
			r.rest()
			return r.count("SELECT sum(cost) * 1000000 FROM %s.usage_month", p.name)
		},
	}
}

func redisMeter(r *rig, callers []caller) *meter {
	client := r.redis()
	reserve, settle := get(client.ScriptLoad(ctx, reserveScript).Result()), get(client.ScriptLoad(ctx, settleScript).Result())
	var holds atomic.Int64
	return &meter{
		name: "Redis, two Lua calls",
		call: func(c caller) {
			keys := []string{c.key, c.account, strconv.FormatInt(holds.Add(1), 10)}
			held := get(client.EvalSha(ctx, reserve, keys, time.Now().UnixMilli(), 1500, 2000, 100_000, 200_000_000, 100_000_000_000).Int())
			settled := get(client.EvalSha(ctx, settle, keys, 1200, meteredCost).Int())
			expect(held == 1 && settled == 1, "Redis refused a call that is within its limits")
		},
		spent: func() (total int64) {
			var accounts []string
			for i := 0; i < len(callers); i += 10 {
				accounts = append(accounts, callers[i].account)
			}
			for _, state := range get(client.MGet(ctx, accounts...).Result()) {
				total += int64(math.Float64frombits(binary.NativeEndian.Uint64([]byte(state.(string)))))
			}
			return total
		},
	}
}
