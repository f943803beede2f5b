// Command peer is the plain net/http servers that the benchmark compares Tallygate with, and
// a stand-in for an LLM provider. GET /count says how many requests it has answered.
package main

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"
	"sync/atomic"
)

func main() {
	listen := flag.String("listen", "127.0.0.1:0", "the address to serve on")
	check := flag.Bool("check", false, "decode checks, and allow them")
	chat := flag.Bool("chat", false, "answer chat completions")
	upstream := flag.String("relay", "", "pass requests on to this URL")
	flag.Parse()

	var handler http.Handler
	switch {
	case *check:
		handler = http.HandlerFunc(allow)
	case *chat:
		handler = http.HandlerFunc(complete)
	default:
		handler = relayTo(*upstream)
	}
	var count atomic.Int64
	log.Fatal(http.ListenAndServe(*listen, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/count" {
			fmt.Fprint(w, count.Load())
			return
		}
		count.Add(1)
		handler.ServeHTTP(w, r)
	})))
}

func allow(w http.ResponseWriter, r *http.Request) {
	var check struct{ Account, Key string }
	if err := json.NewDecoder(r.Body).Decode(&check); err != nil || check.Account == "" {
		http.Error(w, "that is no check", http.StatusBadRequest)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = io.WriteString(w, `{"allowed":true}`)
}

const (
	usage = `"usage":{"prompt_tokens":1000,"completion_tokens":200,"total_tokens":1200}`
	head  = `{"id":"chatcmpl-1","created":1767225600,"model":"small",`
)

var (
	reply = fmt.Appendf(nil, head+`"object":"chat.completion","choices":[{"index":0,"message":{"role":"assistant","content":"%s"},"finish_reason":"stop"}],`+usage+`}`,
		bytes.Repeat([]byte("Hello again. "), 60))
	chunks = []string{
		head + `"object":"chat.completion.chunk","choices":[{"index":0,"delta":{"role":"assistant","content":"Hello"}}]}`,
		head + `"object":"chat.completion.chunk","choices":[{"index":0,"delta":{},"finish_reason":"stop"}]}`,
		head + `"object":"chat.completion.chunk","choices":[],` + usage + `}`,
		"[DONE]",
	}
)

// complete does as little as it can, so that the proxies' own work is what differs.
func complete(w http.ResponseWriter, r *http.Request) {
	body := make([]byte, r.ContentLength)
	if _, err := io.ReadFull(r.Body, body); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	if !bytes.Contains(body, []byte(`"stream":true`)) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(reply)
		return
	}
	w.Header().Set("Content-Type", "text/event-stream")
	for _, chunk := range chunks {
		fmt.Fprintf(w, "data: %s\n\n", chunk)
		_ = http.NewResponseController(w).Flush()
	}
}

// relayTo keeps connections open and reuses buffers, as a well-set ReverseProxy does.
func relayTo(upstream string) http.Handler {
	target, err := url.Parse(upstream)
	if err != nil {
		log.Fatal(err)
	}
	relay := &httputil.ReverseProxy{
		Rewrite:    func(r *httputil.ProxyRequest) { r.SetURL(target) },
		Transport:  &http.Transport{MaxIdleConnsPerHost: 512, DisableCompression: true},
		BufferPool: make(buffers, 64),
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// Otherwise a stream's first flush closes the request's body, which the transport may still be reading.
		_ = http.NewResponseController(w).EnableFullDuplex()
		relay.ServeHTTP(w, r)
	})
}

type buffers chan []byte

func (b buffers) Get() []byte {
	select {
	case spare := <-b:
		return spare
	default:
		return make([]byte, 32<<10)
	}
}

func (b buffers) Put(spare []byte) {
	select {
	case b <- spare:
	default:
	}
}
