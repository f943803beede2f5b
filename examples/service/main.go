// Command service is a small API that is metered and limited with the SDK.
//
// With `make run` going in another terminal:
//
//	set -a; . .data/connect.env; set +a
//	go run ./examples/service &
//	curl -i -H "Authorization: Bearer $(tallygate key issue example first)" 127.0.0.1:8080/v1/shout -d 'hello there'
package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/producer"
	"github.com/tallygate/tallygate/schema"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := run(ctx); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) (err error) {
	gate, err := enforcer.New(enforcer.Config{
		NATS: os.Getenv("TALLYGATE_NATS_NODE"),
		Producer: producer.Config{
			Brokers:  strings.Split(os.Getenv("TALLYGATE_KAFKA"), ","),
			SpoolDir: cmp.Or(os.Getenv("SPOOL"), ".data/example-spool"),
		},
	})
	if err != nil {
		return err
	}
	finishing, cancel := context.WithCancel(context.Background())
	defer cancel()
	context.AfterFunc(ctx, func() { time.AfterFunc(10*time.Second, cancel) })
	defer func() { err = errors.Join(err, gate.Close(finishing)) }()
	if err := gate.WaitReady(ctx); err != nil {
		return err
	}

	server := &http.Server{Addr: cmp.Or(os.Getenv("LISTEN"), "127.0.0.1:8080"), Handler: routes(gate), ReadHeaderTimeout: 10 * time.Second}
	failed := make(chan error, 1)
	go func() { failed <- server.ListenAndServe() }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		return server.Shutdown(finishing) // before Close, so that the last calls are billed
	}
}

func routes(gate *enforcer.Enforcer) http.Handler {
	who := enforcer.HTTPConfig{Identify: func(r *http.Request, check *schema.Check) error {
		check.Model, check.Estimate = "demo", schema.Usage{InputTokens: 1000, OutputTokens: 1000}
		return gate.IdentifyByKey(r, check) // its error answers 401
	}}
	mux := http.NewServeMux()
	mux.Handle("POST /v1/shout", gate.Middleware(who)(http.HandlerFunc(shout)))
	mux.Handle("GET /v1/rate/limits", gate.LimitsHandler(who))
	return mux
}

// shout is the product: it bills a token for each word.
func shout(w http.ResponseWriter, r *http.Request) {
	text, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 64<<10))
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	words := int64(len(strings.Fields(string(text))))
	enforcer.CallOf(r.Context()).Report("", schema.Usage{InputTokens: words, OutputTokens: words}, false)
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = io.WriteString(w, strings.ToUpper(string(text))+"\n")
}
