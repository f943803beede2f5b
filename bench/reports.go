package main

import (
	"fmt"
	"time"

	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

var january = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// generateMonth fills January inside ClickHouse. An account's share falls with its
// rank among 10,000, and each has three keys and three of twelve models.
func (p *pipeline) generateMonth(events int) {
	const sums = "sum(requests), sum(input_tokens), sum(output_tokens), sum(cost)"
	insert := "INSERT INTO " + p.name + ".tg_rollups (grain, start, account, key, model, position, requests, input_tokens, output_tokens, cost) "
	for day := range 31 {
		first, start := events*day/31, january.AddDate(0, 0, day).Unix()
		count := events*(day+1)/31 - first
		p.exec(insert+`SELECT grain.1, grain.2, account, key, model, max(number), `+sums+` FROM (
				WITH toUInt32(pow(10001, cityHash64(number) %% 1000000 / 1000000)) AS rank
				SELECT number, toDateTime(%d + intDiv((number - %d) * 86400, %d), 'UTC') AS time, concat('account-', rank) AS account,
					concat('key-', cityHash64(number, 3) %% 3) AS key, concat('model-', (rank + cityHash64(number, 4) %% 3) %% 12) AS model,
					1 AS requests, cityHash64(number, 1) %% 4000 AS input_tokens, cityHash64(number, 2) %% 800 AS output_tokens,
					toDecimal128(input_tokens * 25 + output_tokens * 100, 12) / 10000000 AS cost
				FROM numbers(%[2]d, %[3]d))
			ARRAY JOIN [('minute', toStartOfMinute(time)), ('hour', toStartOfHour(time)), ('day', toStartOfDay(time))] AS grain
			GROUP BY ALL`, start, first, count)
	}
	p.exec(insert+"SELECT 'month', toStartOfMonth(start), account, key, model, max(position), "+sums+" FROM %s.tg_rollups WHERE grain = 'day' GROUP BY ALL", p.name)
	p.rest() // parts stay as the background merges leave them
}

func measureReports(r *rig) {
	p := r.running(metered)
	p.generateMonth(r.size(20_000_000))
	byDay := func(account, zoneName string) sample {
		zone := get(time.LoadLocation(zoneName))
		from := time.Date(2026, 1, 1, 0, 0, 0, 0, zone)
		to := from.AddDate(0, 1, 0)
		want := r.count("SELECT sum(requests) FROM %s.usage_minute WHERE account = '%s' AND start >= %d AND start < %d", p.name, account, from.Unix(), to.Unix())
		millis := p.timeReport(report.Query{From: from, To: to, Window: "day", Zone: zone, Filter: map[string][]string{"account": {account}}}, want)
		show(fmt.Sprintf("a month by day for %s, in %s", account, zoneName), "ms", millis...)
		return millis
	}
	byDay("account-5000", "UTC")
	byDay("account-1", "America/New_York")
	ratio("report_zone_vs_utc", byDay("account-1", "UTC"), byDay("account-1", "Asia/Kolkata"))
	everyone := report.Query{From: january, To: january.AddDate(0, 1, 0), Window: "day"}
	show("a month by day for all accounts, in UTC", "ms", p.timeReport(everyone, int64(r.size(20_000_000)))...)
}

// timeReport returns the milliseconds of several runs of a report, which must have so many requests.
func (p *pipeline) timeReport(q report.Query, requests int64) (millis sample) {
	for range 1 + p.rounds(9) {
		began := time.Now()
		page := get(report.Usage(ctx, p.Store, q))
		millis.add(float64(time.Since(began)) / 1e6)
		var sum fixed.Dec
		for _, row := range page.Rows {
			sum = sum.Add(fixed.Dec(row.Requests))
		}
		expect(sum == fixed.Int(requests), "a report has %s requests, and should have %d", sum, requests)
	}
	return millis[1:]
}
