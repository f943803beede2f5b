package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// chats returns a request of 3.5 KB for each account's key.
func chats(stream bool) (requests [][]byte) {
	text := strings.Repeat(`Here is a line of what was said so far, with a \"quotation\" in it.\n`, 12)
	var messages []string
	for _, role := range []string{"system", "user", "assistant", "user"} {
		messages = append(messages, fmt.Sprintf(`{"role":%q,"content":"%s"}`, role, text))
	}
	body := fmt.Appendf(nil, `{"model":"small","max_tokens":500,"stream":%t,"messages":[%s]}`, stream, strings.Join(messages, ","))
	for account := range skewedAccounts {
		requests = append(requests, post("/v1/chat/completions", secretOf(account), body))
	}
	return requests
}

func secretOf(account int) string { return fmt.Sprintf("sk-bench-%024d", account) }

func measureProxy(r *rig) {
	p, upstream := r.running(metered), r.peer("--chat")
	keys := []byte("key,account\n")
	for account := range skewedAccounts {
		keys = fmt.Appendf(keys, "%s,account-%d\n", secretOf(account), account)
	}
	keyFile := filepath.Join(r.dir, r.unique("keys"))
	must(os.WriteFile(keyFile, keys, 0o600))
	proxy := p.role("proxy", p.flags("--data", filepath.Join(p.dir, p.unique("proxy")), "--upstream", upstream.url, "--keys", keyFile)...)

	calls := chats(false)
	ours := &target{name: fmt.Sprintf("chat calls of %d bytes through the proxy", len(calls[0])), url: proxy.url, requests: calls, answer: "Hello", settle: p.settle}
	plain := &target{name: "through httputil.ReverseProxy", url: r.peer("--relay", upstream.url).url, requests: calls, answer: "Hello"}
	r.compareOverHTTP(ours, plain)
	ratio("proxy_vs_plain", ours.rate, plain.rate)

	direct := &target{name: "the upstream", url: upstream.url, answer: "Hello"}
	streams := chats(true)
	least := r.firstByte(direct, streams)
	show("delay added to a stream's first byte: the proxy, p50", "µs", r.firstByte(ours, streams)-least)
	show("  httputil.ReverseProxy", "µs", r.firstByte(plain, streams)-least)

	proxy.stop()
	p.drain()
	upstream.expectCount(ours.sent + plain.sent + direct.sent)
	p.expectTotal("requests", ours.sent)
	p.expectTotal("cost * 1000000", ours.sent*meteredCost)
}

// firstByte returns the median microseconds to the first byte of a stream, at 200 a second.
func (r *rig) firstByte(t *target, streams [][]byte) float64 {
	t.requests = streams
	l := t.dial()
	defer l.Close()
	var micros sample
	pace(200, func(i int) bool {
		first, _ := l.ask()
		t.sent++
		micros.add(float64(first) / float64(time.Microsecond))
		return i < r.size(500)
	})
	return micros.median()
}
