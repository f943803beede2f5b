package main

import (
	"fmt"
	"net/http"
	"syscall"
	"time"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/web/client"
	"github.com/tallygate/tallygate/schema"
)

// steadyRound is how many events a running aggregator is given at a time.
const steadyRound = 600_000

func measureAccounts(r *rig) {
	var few, many ingestion
	r.scope(func() { ingestAccounts(r, &few, r.size(10_000)) })
	r.scope(func() { measureNodeStart(ingestAccounts(r, &many, r.size(1_000_000)), r.size(1_000_000)) })
	ratio("ingest_1m_vs_10k", many.rate, few.rate)
}

// ingestAccounts gives one aggregator an event for each account, and then rounds of skewed
// traffic. Another then takes over, with nothing in memory.
func ingestAccounts(r *rig, steady *ingestion, accounts int) *pipeline {
	p, load := r.newPipeline(r.newLog(metered)), skewed(accounts, wire.NewID)
	var first, restarted ingestion
	load.beginWithAll(accounts)
	load.write(p.Topic, accounts+accounts/50) // the rest makes up for the duplicates
	a := p.catchUp(&first, int(load.sent.events))
	for range r.rounds(3) {
		a.resume(p, steady, load, r.size(steadyRound))
	}
	peak := a.megabytes("VmHWM")
	a.stop()
	load.write(p.Topic, r.size(steadyRound))
	peakAgain := p.catchUp(&restarted, r.size(steadyRound)).megabytes("VmHWM")

	p.verifyView("usage_month", load.unique)
	stored := r.count("SELECT count() FROM %s.accounts", p.name)
	expect(stored == int64(accounts), "the books have %d of %d accounts", stored, accounts)
	first.show(fmt.Sprintf("ingest, %d accounts: each one's first event", accounts))
	steady.show("then skewed traffic")
	show("  its peak memory", "MB", peak)
	restarted.show("the same after a restart")
	show("  its peak memory", "MB", peakAgain)
	return p
}

// resume times a running aggregator until it has stored some more events. It is
// paused while they are written, for less than its session, so that it has the cores to itself.
func (a role) resume(p *pipeline, in *ingestion, load *traffic, events int) {
	p.rest()
	read := int(a.metrics()["records_total"])
	must(a.Signal(syscall.SIGSTOP))
	load.write(p.Topic, events)
	in.time(p.rig, events, func() time.Duration {
		before := a.cpu()
		must(a.Signal(syscall.SIGCONT))
		a.awaitStored(read + events)
		return a.cpu() - before
	})
}

func measureNodeStart(p *pipeline, accounts int) {
	// The node is to find the whole state in NATS, as it does beside a pipeline that keeps up.
	p.scope(func() { p.drain(p.enforcers(1)...) })
	p.rest()
	var seconds, memory sample
	for range p.rounds(3) {
		p.scope(func() {
			node := p.node()
			seconds.add(node.startup.Seconds())
			memory.add(node.megabytes("VmHWM"))
			for _, id := range []string{"account-0", fmt.Sprint("account-", accounts-1)} {
				account := get(client.Call[schema.Account](ctx, &client.Client{URL: node.url, Token: p.secret}, http.MethodGet, client.AccountPath(id), nil))
				want := p.count("SELECT sum(cost) * 1000000 FROM %s.usage_month WHERE account = '%s'", p.name, id)
				expect(account.LifetimeSpend == get(schema.ParseMoney(fmt.Sprintf("%d.%06d", want/1e6, want%1e6))), "a ready node has the wrong spend for %s", id)
			}
		})
	}
	show(fmt.Sprintf("a node's time to ready, %d accounts", accounts), "s", seconds...)
	show("  its peak memory", "MB", memory...)
}
