package dashboard

import (
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/transport/topic"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

func TestFiguresAreWrittenExactly(t *testing.T) {
	for given, want := range map[string][2]string{
		"0":                    {"$0.00", "0"},
		"100":                  {"$100.00", "100"},
		"1.005":                {"$1.01", "1.01"},
		"0.003849":             {"$0.0038", "0"},
		"0.000000000001":       {"$0.000000000001", "0"},
		"-123456.7":            {"−$123,456.70", "−123,456.7"},
		"2500000":              {"$2,500,000.00", "2.5M"},
		"9007199254740993.994": {"$9,007,199,254,740,993.99", "9,007.2T"},
	} {
		if d := fixed.MustParse(given); [2]string{dollars(d), number(d)} != want {
			t.Errorf("%s is written %s and %s, want %v", given, dollars(d), number(d), want)
		}
	}
}

func TestExactAmountsLoseNothing(t *testing.T) {
	for given, want := range map[string]exactAmount{
		"0": {"$0.00", "00"}, "1234.5": {"$1,234.50", "00"}, "-0.999": {"−$0.99", "90"}, "1.000000000001": {"$1.00", "0000000001"},
	} {
		if got := exactly(fixed.MustParse(given), 4); got != want {
			t.Errorf("%s is written %q, want %q", given, got, want)
		}
	}
}

func TestForecast(t *testing.T) {
	april := func(day int) time.Time { return time.Date(2026, 4, day, 0, 0, 0, 0, time.UTC) }
	account := &schema.Account{MonthSpend: schema.Money(fixed.Int(100)), SpendLimit: new(schema.Money(fixed.Int(250)))}
	if f := forecastOf(account, april(11)); f.Spend.String() != "300" || !f.Limit.Equal(april(26)) {
		t.Errorf("$10 a day gives %+v, want $300 and the limit on the 26th", f)
	}
	if f := forecastOf(account, april(21)); f.Spend.String() != "150" || !f.Limit.IsZero() {
		t.Errorf("$5 a day gives %+v, want $150 and no limit reached", f)
	}
	if f := forecastOf(account, april(1).Add(time.Minute)); f.Known {
		t.Errorf("the month's first minute gives %+v", f)
	}
}

func TestLagIsTimedFromWhenARecordWasSeenWaiting(t *testing.T) {
	var meter lagMeter
	for _, step := range []struct{ second, end, stored, records, delay int64 }{
		{0, 10, 9, 0, 0},
		{3600, 11, 9, 1, 0}, // a first record after a quiet hour
		{3630, 50, 9, 40, 30},
		{3640, 60, 55, 4, 0},
	} {
		checkpoint := ledger.Checkpoint{Position: wire.Position(step.stored)}
		records, delay := meter.measure([]topic.Range{{End: step.end}}, []ledger.Checkpoint{checkpoint}, time.Unix(step.second, 0))
		if records != step.records || delay != time.Duration(step.delay)*time.Second {
			t.Errorf("%+v: %d records and %s", step, records, delay)
		}
	}
}

func TestNodeStates(t *testing.T) {
	now := time.Now()
	applied := now.Add(-time.Hour).UnixNano()
	for want, n := range map[string]node{
		"fresh":       {Reported: now, CacheAgeMS: 900, Policy: applied},
		"stale":       {Reported: now, CacheAgeMS: -1, Policy: applied},
		"silent":      {Reported: now.Add(-time.Minute), Policy: applied},
		"stopped":     {Reported: now.Add(-time.Minute), Stopped: true},
		"wrong clock": {Reported: now, Policy: applied, ClockAheadMS: -60_000},
		"in trouble":  {Reported: now, Policy: applied, Trouble: "keys.csv: line 2"},
		"old policy":  {Reported: now, Policy: applied - 1},
	} {
		if n.assess(applied, now); n.State != want {
			t.Errorf("%+v, want %s", n, want)
		}
	}
}
