package api

import (
	"math"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/web/keyfile"
)

func (s *Server) registerMetrics(metrics promauto.Factory) {
	checks := metrics.NewCounterVec(prometheus.CounterOpts{Name: "tallygate_http_checks_total", Help: "Checks answered over HTTP."}, []string{"verdict"})
	s.allowed, s.refused = checks.WithLabelValues("allowed"), checks.WithLabelValues("refused")
	s.events = metrics.NewCounter(prometheus.CounterOpts{Name: "tallygate_http_events_total", Help: "Events accepted over HTTP."})
	s.failures = metrics.NewCounterVec(prometheus.CounterOpts{Name: "tallygate_http_errors_total", Help: "Requests answered with an error."}, []string{"route", "code"})
	NodeMetrics(metrics, s.Enforcer, s.Keys)
}

// NodeMetrics registers the health of an enforcer, and of its keys file, which may be nil.
func NodeMetrics(metrics promauto.Factory, e *enforcer.Enforcer, keys *keyfile.File) {
	gauge := func(name, help string, value func(enforcer.Stats) float64) {
		metrics.NewGaugeFunc(prometheus.GaugeOpts{Name: "tallygate_node_" + name, Help: help}, func() float64 { return value(e.Stats()) })
	}
	gauge("cache_age_seconds", "Time since the cache was last known to be current.", func(s enforcer.Stats) float64 {
		if s.CacheAge == time.Duration(math.MaxInt64) {
			return math.Inf(1)
		}
		return s.CacheAge.Seconds()
	})
	gauge("clock_ahead_seconds", "How far the machine's clock is ahead of the pipeline's; negative if it is behind.", func(s enforcer.Stats) float64 {
		return s.ClockAhead.Seconds()
	})
	gauge("keys_file_broken", "1 while an edit of the keys file cannot be loaded, so that its old keys stay in force.", func(enforcer.Stats) float64 {
		if keys.Trouble() != nil {
			return 1
		}
		return 0
	})
	gauge("subjects", "Accounts, keys, users, labels, addresses and origins in the cache.", func(s enforcer.Stats) float64 { return float64(s.Subjects) })
	gauge("spool_bytes", "Bytes that Kafka has not acknowledged.", func(s enforcer.Stats) float64 { return float64(s.SpoolBytes) })
	gauge("spool_records", "Records that Kafka has not acknowledged.", func(s enforcer.Stats) float64 { return float64(s.SpoolRecords) })
	gauge("policy_applied_timestamp_seconds", "When the policy in force was applied.", func(s enforcer.Stats) float64 {
		return time.Duration(s.PolicyVersion).Seconds()
	})
	metrics.NewCounterFunc(prometheus.CounterOpts{Name: "tallygate_node_spool_refused_total", Help: "Records that a full spool turned away."},
		func() float64 { return float64(e.Stats().Refused) })
}
