package main

import (
	"context"
	_ "embed"
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/gubernator-io/gubernator/v2"
	"golang.org/x/time/rate"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

//go:embed limits.lua
var limitsScript string

func redisLimiter(r *rig, callers []caller) *limiter {
	client := r.redis()
	script := get(client.ScriptLoad(ctx, limitsScript).Result())
	for _, c := range callers {
		if c.key[len(c.key)-1] == '0' {
			must(client.Set(ctx, c.account, 0, 0).Err())
		}
	}
	// Its own clock starts at a midnight, so that the day's count outlasts the run.
	began := time.Now()
	return &limiter{
		name: "Redis, one Lua call", round: time.Second,
		check: func(c *caller, requests int64) bool {
			return get(client.EvalSha(ctx, script, []string{c.key, c.account}, time.Since(began).Milliseconds(), requests, most).Int()) == 1
		},
		counted: func() (total int64) {
			for chunk := range slices.Chunk(callers, 1000) {
				var keys []string
				for _, c := range chunk {
					keys = append(keys, c.key)
				}
				for _, state := range get(client.MGet(ctx, keys...).Result()) {
					today := []byte(state.(string))[4*8:]
					total += int64(math.Float64frombits(binary.NativeEndian.Uint64(today)))
				}
			}
			return total
		},
	}
}

func gubernatorLimiter(r *rig, callers []caller) *limiter {
	addr := freeAddr()
	// Without the tracing that its own DialV1Server adds.
	conn := get(grpc.NewClient("passthrough:///"+addr, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy()))
	client := gubernator.NewV1Client(conn)
	r.start(func(ctx context.Context) error {
		conn.ResetConnectBackoff()
		health, err := client.HealthCheck(ctx, &gubernator.HealthCheckReq{})
		if err == nil && health.PeerCount == 0 {
			return errors.New("it has no peer yet")
		}
		return err
	}, r.program("gubernator"), "--listen", addr)
	r.later(func() { must(conn.Close()) })

	limit := func(name, key string, hits int64, window time.Duration, algorithm gubernator.Algorithm) *gubernator.RateLimitReq {
		return &gubernator.RateLimitReq{
			Name: name, UniqueKey: key, Hits: hits, Limit: most, Duration: window.Milliseconds(), Algorithm: algorithm,
			Behavior: gubernator.Behavior_NO_BATCHING,
		}
	}
	day := func(c *caller, hits int64) *gubernator.RateLimitReq {
		return limit("day", c.key, hits, 24*time.Hour, gubernator.Algorithm_TOKEN_BUCKET)
	}
	ask := func(limits ...*gubernator.RateLimitReq) []*gubernator.RateLimitResp {
		answers := get(client.GetRateLimits(ctx, &gubernator.GetRateLimitsReq{Requests: limits})).Responses
		for _, answer := range answers {
			if answer.Error != "" {
				must(errors.New(answer.Error))
			}
		}
		return answers
	}
	return &limiter{
		name: "Gubernator, one gRPC call", round: time.Second,
		check: func(c *caller, requests int64) bool {
			return !slices.ContainsFunc(ask(
				limit("minute", c.key, requests, time.Minute, gubernator.Algorithm_TOKEN_BUCKET),
				limit("burst", c.key, requests, time.Minute, gubernator.Algorithm_LEAKY_BUCKET),
				day(c, requests),
				limit("budget", c.account, 0, 30*24*time.Hour, gubernator.Algorithm_TOKEN_BUCKET),
			), func(answer *gubernator.RateLimitResp) bool { return answer.Status != gubernator.Status_UNDER_LIMIT })
		},
		counted: func() (total int64) {
			for chunk := range slices.Chunk(callers, 1000) {
				var limits []*gubernator.RateLimitReq
				for i := range chunk {
					limits = append(limits, day(&chunk[i], 0))
				}
				for _, answer := range ask(limits...) {
					total += most - answer.Remaining
				}
			}
			return total
		},
	}
}

// rateLimiter refills so slowly that the tokens which are gone count its checks.
func rateLimiter() *limiter {
	var lock sync.Mutex
	limiters := map[string]*rate.Limiter{}
	return &limiter{
		name: "a locked map of x/time/rate, one limit", round: time.Second,
		check: func(c *caller, requests int64) bool {
			lock.Lock()
			l := limiters[c.key]
			if l == nil {
				l = rate.NewLimiter(rate.Every(24*time.Hour), most)
				limiters[c.key] = l
			}
			lock.Unlock()
			return l.AllowN(time.Now(), int(requests))
		},
		counted: func() (total int64) {
			for _, l := range limiters {
				total += most - int64(math.Round(l.Tokens()))
			}
			return total
		},
	}
}
