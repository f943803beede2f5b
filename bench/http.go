package main

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"sync"
	"time"
)

const connections = 16

// hammer posts bodies on several connections, and returns each request's milliseconds.
func (r *rig) hammer(url string, length time.Duration, answer string, body func() []byte) (millis sample, took time.Duration) {
	client := http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: connections}, Timeout: time.Minute}
	defer client.CloseIdleConnections()
	var mu sync.Mutex
	var posting sync.WaitGroup
	began := time.Now()
	for range connections {
		posting.Go(func() {
			for time.Since(began) < length {
				req := get(http.NewRequest(http.MethodPost, url, bytes.NewReader(body())))
				req.Header.Set("Authorization", "Bearer "+r.secret)
				sent := time.Now()
				res := get(client.Do(req))
				text := get(io.ReadAll(res.Body))
				must(res.Body.Close())
				expect(bytes.Contains(text, []byte(answer)), "%s answered %s: %s", url, res.Status, text)
				mu.Lock()
				millis.add(float64(time.Since(sent)) / 1e6)
				mu.Unlock()
			}
		})
	}
	posting.Wait()
	return millis, time.Since(began)
}

func measureHTTP(r *rig) {
	p := r.running(threeLimits)
	node := p.node()
	requests := 0
	for _, route := range []struct {
		label, path, answer, fields string
		items                       int
	}{
		{"POST /v1/check", "/v1/check", `"allowed":true`, "", 1},
		{"POST /v1/events, one event", "/v1/events", `"accepted":1`, `,"model":"small","usage":{"input_tokens":1200}`, 1},
		{"POST /v1/events, 100 events", "/v1/events", `"accepted":100`, `,"model":"small","usage":{"input_tokens":1200}`, 100},
	} {
		var rate, p50, p99 sample
		for range r.rounds(3) {
			millis, took := r.hammer(node.url+route.path, r.span(1500*time.Millisecond), route.answer, func() (body []byte) {
				for range route.items {
					body = fmt.Appendf(body, `{"account":"account-%d","key":"key"%s}`+"\n", rand.IntN(skewedAccounts), route.fields)
				}
				return body
			})
			requests += len(millis) * route.items
			rate.add(float64(len(millis)) / took.Seconds())
			p50.add(millis.median())
			p99.add(millis.quantile(0.99))
			must(p.Settle(ctx))
		}
		show(fmt.Sprintf("%s, on %d connections", route.label, connections), "requests/s", rate...)
		show("  p50", "ms", p50...)
		show("  p99", "ms", p99...)
	}
	node.stop()
	p.drain()
	p.expectTotal("requests", int64(requests))
}
