package main

import (
	"bufio"
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"
)

const connections = 16

// target is one side of a comparison over HTTP. Its requests are written out beforehand and sent
// on plain connections, since net/http's client would take as much of the cores as the server does.
type target struct {
	name, url string
	requests  [][]byte
	// answer is in the body of each right answer.
	answer string
	// settle, if set, finishes the work that a round has left behind.
	settle func()

	sent           int64
	rate, p50, p99 sample
}

// post returns a request as it goes on the wire.
func post(path, token string, body []byte) []byte {
	const head = "POST %s HTTP/1.1\r\nHost: bench\r\nAuthorization: Bearer %s\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s"
	return fmt.Appendf(nil, head, path, token, len(body), body)
}

// line is one connection to a target.
type line struct {
	net.Conn
	*target
	reader *bufio.Reader
	body   bytes.Buffer
}

func (t *target) dial() *line {
	conn := get(net.Dial("tcp", strings.TrimPrefix(t.url, "http://")))
	must(conn.SetDeadline(time.Now().Add(time.Minute)))
	return &line{Conn: conn, target: t, reader: bufio.NewReader(conn)}
}

// ask sends any one of the requests, and returns the times to the first byte of the answer's body and to its last.
func (l *line) ask() (first, last time.Duration) {
	began := time.Now()
	get(l.Write(l.requests[rand.IntN(len(l.requests))]))
	res := get(http.ReadResponse(l.reader, nil))
	get(l.reader.Peek(1))
	first = time.Since(began)
	l.body.Reset()
	get(l.body.ReadFrom(res.Body))
	must(res.Body.Close())
	if !bytes.Contains(l.body.Bytes(), []byte(l.answer)) {
		must(fmt.Errorf("%s answered %s: %s", l.name, res.Status, &l.body))
	}
	return first, time.Since(began)
}

// hammer keeps every connection busy, and returns each request's milliseconds and the rate.
func (t *target) hammer(length time.Duration) (millis sample, perSecond float64) {
	var mu sync.Mutex
	var posting sync.WaitGroup
	began := time.Now()
	for range connections {
		posting.Go(func() {
			l := t.dial()
			defer l.Close()
			var own sample
			for time.Since(began) < length {
				_, took := l.ask()
				own.add(float64(took) / 1e6)
			}
			mu.Lock()
			defer mu.Unlock()
			millis = append(millis, own...)
		})
	}
	posting.Wait()
	t.sent += int64(len(millis))
	return millis, float64(len(millis)) / time.Since(began).Seconds()
}

// compareOverHTTP has the targets take turns. Each round follows a lead-in with no pause, and spans
// several flushes, so that it pays for the pipeline's work on as many requests as it makes.
func (r *rig) compareOverHTTP(targets ...*target) {
	for _, t := range targets {
		t.hammer(r.span(4 * time.Second)) // for Kafka's JIT, and the first call of each account
	}
	for range r.rounds(3) {
		for _, t := range targets {
			t.hammer(r.span(1500 * time.Millisecond))
			millis, rate := t.hammer(r.span(3 * time.Second))
			t.rate.add(rate)
			t.p50.add(millis.median())
			t.p99.add(millis.quantile(0.99))
			if t.settle != nil {
				t.settle()
			}
		}
	}
	for _, t := range targets {
		show(fmt.Sprintf("%s, on %d connections", t.name, connections), "requests/s", t.rate...)
		show("  p50", "ms", t.p50...)
		show("  p99", "ms", t.p99...)
	}
}
