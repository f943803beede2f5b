package enforcer

import (
	"context"
	"math"
	"time"

	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/chans"
	"github.com/tallygate/tallygate/internal/util/printable"
)

const (
	reportEvery = 15 * time.Second
	reportWait  = time.Second
)

// keepReporting tells the books how this node is, from when its cache loads. A node
// whose cache does not load reports that.
func (e *Enforcer) keepReporting() {
	select {
	case <-e.ready:
	case <-time.After(reportEvery):
	case <-e.running.Done():
		return
	}
	for running := true; running; running = chans.Sleep(e.running, reportEvery) {
		e.markAlive()
		e.report(e.running, false)
	}
}

// report bypasses the spool: a report that cannot be sent now is of no use later, and
// the silence is what tells of the outage.
func (e *Enforcer) report(ctx context.Context, stopped bool) {
	if e.outbox.Stats().Err != nil {
		return
	}
	stats := e.Stats()
	r := &wire.Report{Name: e.cfg.Name, SpoolRecords: stats.SpoolRecords, SpoolBytes: stats.SpoolBytes, Policy: stats.PolicyVersion, Reads: policy.Level, Stopped: stopped}
	r.ClockAheadMS = stats.ClockAhead.Milliseconds()
	if e.cfg.Trouble != nil {
		if err := e.cfg.Trouble(); err != nil {
			r.Trouble = printable.Line(err.Error(), 500)
		}
	}
	if stats.CacheAge != math.MaxInt64 {
		r.CacheAgeMS = new(max(stats.CacheAge.Milliseconds(), 0))
	}
	ctx, cancel := context.WithTimeout(ctx, reportWait)
	defer cancel()
	if err := e.outbox.Topic().Send(ctx, &wire.Record{Kind: wire.KindReport, Report: r}); err != nil {
		e.log.Debug().Err(err).Msg("the node's report was not sent")
	}
}
