// Command bench measures Tallygate beside its alternatives, on servers that it starts
// on loopback. `make bench` builds and runs it, and docs/operations/performance.md has the method.
// It reads /proc, so it needs Linux.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"runtime/pprof"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

type row struct {
	name string
	run  func(*rig)
	// light is set on a row that leaves the cores nearly idle, and extra on one that runs only if it is named.
	light, extra bool
}

// The rows that write gigabytes come last, so that the disk is quiet for the others.
var rows = []row{
	{name: "sliding", run: measureSliding, light: true},
	{name: "up", run: measureUp, light: true},
	{name: "strict", run: measureStrict, light: true},
	{name: "check", run: measureCheck},
	{name: "call", run: measureCall},
	{name: "http", run: measureHTTP},
	{name: "proxy", run: measureProxy},
	{name: "propagation", run: measurePropagation},
	{name: "ingest", run: measureIngest},
	{name: "history", run: measureHistory},
	{name: "accounts", run: measureAccounts},
	{name: "reports", run: measureReports},
	{name: "random-ids", run: measureRandomIDs, extra: true},
}

func main() {
	var names, usual []string
	for _, row := range rows {
		if names = append(names, row.name); !row.extra {
			usual = append(usual, row.name)
		}
	}
	chosen := flag.String("rows", strings.Join(usual, ","), "the rows to run, from "+strings.Join(names, ", "))
	quick := flag.Bool("quick", false, "run at a fiftieth of the size, to test the harness; the figures then mean nothing")
	profile := flag.String("cpuprofile", "", "write a CPU profile of this process, which holds the enforcers, to this file")
	flag.Parse()
	for name := range strings.SplitSeq(*chosen, ",") {
		expect(slices.Contains(names, name), "there is no row %q: choose from %s", name, strings.Join(names, ", "))
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() { must(fmt.Errorf("stopped by %v", <-signals)) }()

	began := time.Now()
	r := newRig(*quick)
	if *profile != "" {
		must(pprof.StartCPUProfile(get(os.Create(*profile))))
	}
	for _, row := range rows {
		if slices.Contains(strings.Split(*chosen, ","), row.name) {
			if !row.light {
				r.finishAside()
			}
			fmt.Printf("\n# %s (at %s)\n", row.name, time.Since(began).Round(time.Second))
			r.scope(func() { row.run(r) })
			debug.FreeOSMemory()
		}
	}
	r.finishAside()
	pprof.StopCPUProfile()
	r.unwind(0)
	fmt.Printf("\n# done in %s\n", time.Since(began).Round(time.Second))
}

// ctx is never cancelled: a failure or a signal ends the process.
var ctx = context.Background()

// abort clears up after a failure.
var (
	abort    = func() {}
	aborting sync.Mutex
)

// must ends the run on an error, from any goroutine. No figure is worth having after one.
func must(err error) {
	if err != nil {
		aborting.Lock()
		fmt.Fprintln(os.Stderr, "bench:", err)
		abort()
		os.Exit(1)
	}
}

func get[T any](value T, err error) T {
	must(err)
	return value
}

func expect(ok bool, format string, args ...any) {
	if !ok {
		must(fmt.Errorf(format, args...))
	}
}
