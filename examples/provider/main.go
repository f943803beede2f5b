// Command provider stands in for an LLM provider, so that the proxy can be tried at no cost.
// It answers each chat call in OpenAI's form, with 1,000 tokens of input and 500 of output.
package main

import (
	"flag"
	"io"
	"log"
	"net/http"
	"time"
)

const reply = `{"id": "chat-1", "object": "chat.completion", "model": "demo",
 "choices": [{"index": 0, "message": {"role": "assistant", "content": "Hello"}, "finish_reason": "stop"}],
 "usage": {"prompt_tokens": 1000, "completion_tokens": 500, "total_tokens": 1500}}
`

func main() {
	listen := flag.String("listen", "127.0.0.1:8081", "the address to serve on")
	flag.Parse()
	http.HandleFunc("POST /v1/chat/completions", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = io.WriteString(w, reply) // a client that has gone needs no answer
	})
	server := &http.Server{Addr: *listen, ReadHeaderTimeout: 10 * time.Second}
	log.Fatal(server.ListenAndServe())
}
