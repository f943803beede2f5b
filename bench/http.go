package main

import (
	"bytes"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"

	"github.com/tallygate/tallygate/integration/servers/child"
)

// eachAccount returns a request for each of the accounts.
func (r *rig) eachAccount(path, bodyFormat string, items int) (requests [][]byte) {
	for first := 0; first < skewedAccounts; first += items {
		var body []byte
		for account := first; account < first+items; account++ {
			body = fmt.Appendf(body, bodyFormat+"\n", account)
		}
		requests = append(requests, post(path, r.secret, bytes.TrimSpace(body)))
	}
	return requests
}

// peer starts one of the plain servers in the program peer.
func (r *rig) peer(flags ...string) role {
	addr := freeAddr()
	return role{r.start(answers("http://"+addr+"/count"), append([]string{r.program("peer"), "--listen", addr}, flags...)...), "http://" + addr}
}

func (peer role) expectCount(want int64) {
	got := get(strconv.ParseInt(string(get(child.Get(ctx, http.DefaultClient, peer.url+"/count"))), 10, 64))
	expect(got == want, "a plain server has answered %d of %d requests", got, want)
}

func (p *pipeline) settle() {
	must(p.Settle(ctx))
	p.rest()
}

func measureHTTP(r *rig) {
	p := r.running(metered)
	node, bare := p.node(), r.peer("--check")
	checks := r.eachAccount("/v1/check", `{"account":"account-%d","key":"key"}`, 1)
	ours := &target{name: "POST /v1/check", url: node.url, requests: checks, answer: `"allowed":true`, settle: p.settle}
	plain := &target{name: "a bare net/http handler", url: bare.url, requests: checks, answer: `"allowed":true`}
	ratelimit, counted := r.ratelimit()
	r.compareOverHTTP(ours, plain, ratelimit)
	bare.expectCount(plain.sent)
	expect(counted() == ratelimit.sent, "ratelimit has counted %d of %d requests", counted(), ratelimit.sent)
	ratio("http_check_vs_bare", ours.rate, plain.rate)
	ratio("http_check_vs_ratelimit", ours.rate, ratelimit.rate)

	const event = `{"account":"account-%d","key":"key","model":"small","usage":{"input_tokens":1200}}`
	one := &target{name: "POST /v1/events, one event", url: node.url, requests: r.eachAccount("/v1/events", event, 1), answer: `"accepted":1`, settle: p.settle}
	many := &target{name: "POST /v1/events, 100 events", url: node.url, requests: r.eachAccount("/v1/events", event, 100), answer: `"accepted":100`, settle: p.settle}
	r.compareOverHTTP(one, many)
	node.stop()
	p.drain()
	p.expectTotal("requests", ours.sent+one.sent+100*many.sent)
}

// ratelimitRules has only the limit on a key's requests, which is the least that the service can do.
const ratelimitRules = `domain: bench
descriptors:
  - {key: key, rate_limit: {unit: hour, requests_per_unit: 1000000000}}
`

// ratelimit starts envoyproxy/ratelimit on a Redis. counted sums what that holds.
func (r *rig) ratelimit() (t *target, counted func() int64) {
	redis, root, addr := r.redis(), filepath.Join(r.dir, r.unique("ratelimit")), freeAddr()
	rules := filepath.Join(root, "ratelimit", "config")
	must(os.MkdirAll(rules, 0o700))
	must(os.WriteFile(filepath.Join(rules, "bench.yaml"), []byte(ratelimitRules), 0o600))
	args := []string{
		"env", "USE_STATSD=false", "LOG_LEVEL=warn", "REDIS_SOCKET_TYPE=tcp", "REDIS_URL=" + redis.Options().Addr,
		"REDIS_POOL_SIZE=" + strconv.Itoa(connections), "RUNTIME_ROOT=" + root, "RUNTIME_SUBDIRECTORY=ratelimit", "RUNTIME_WATCH_ROOT=false",
	}
	// By default it listens on every interface.
	for prefix, listen := range map[string]string{"": addr, "GRPC_": freeAddr(), "DEBUG_": freeAddr()} {
		host, port, _ := net.SplitHostPort(listen)
		args = append(args, prefix+"HOST="+host, prefix+"PORT="+port)
	}
	r.start(answers("http://"+addr+"/healthcheck"), append(args, r.program("service_cmd"))...)
	const body = `{"domain":"bench","descriptors":[{"entries":[{"key":"key","value":"account-%d"}]}]}`
	t = &target{name: "envoyproxy/ratelimit on Redis", url: "http://" + addr, requests: r.eachAccount("/json", body, 1), answer: `"OK"`}
	return t, func() (total int64) {
		for _, count := range get(redis.MGet(ctx, get(redis.Keys(ctx, "*").Result())...).Result()) {
			total += get(strconv.ParseInt(count.(string), 10, 64))
		}
		return total
	}
}
