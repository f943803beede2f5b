package report_test

import (
	"encoding/json"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/tallygate/tallygate/internal/books/report"
	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/testenv/stack"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/schema"
)

func TestCookbook(t *testing.T) {
	s := stack.Start(t, strings.NewReplacer(
		"free: {}", `free: {limits: [{name: budget, scope: account, meter: cost, kind: calendar, window: month, max: "10"}]}`,
		`output_tokens: "10"`, `output_tokens: "10", cache_read_tokens: "0"`).Replace(prices))
	s.Command("acme", `{"type":"add_credits","amount":"20"}`)
	s.Emit(`
		{"id":"e1","account":"acme","model":"demo","labels":{"team":"search"},"usage":{"input_tokens":1000000,"cache_read_tokens":3000000}}
		{"id":"e2","account":"acme","model":"demo","labels":{"team":"ads"},"usage":{"output_tokens":600000}}
		{"id":"e3","account":"spender","model":"demo","usage":{"output_tokens":1200000}}
		{"id":"e4","account":"small","model":"video","usage":{"gpu_seconds":1.5}}
		{"id":"e5","account":"acme","model":"demo","time":"2026-01-02T04:59:59Z","usage":{"output_tokens":1000}}
		{"id":"e6","account":"acme","model":"demo","time":"2026-01-02T05:00:00Z","usage":{"output_tokens":2000}}`)
	s.Command("acme", `{"type":"refund","amount":"0.25"}`)
	node := s.Enforcer(t)
	s.Settle(node)
	for range 2 {
		_, err := node.Check(t.Context(), schema.Check{Account: "spender"})
		testkit.Must(t, err)
	}
	s.Settle(node)

	want := map[string]string{
		"Top spenders this month":                                      "spender 12; acme 8.25; small 0",
		"One account's days in its own time zone":                      "2026-01-01 1 0.01; 2026-01-02 1 0.02",
		"Spend by team":                                                "ads 6; search 2.5",
		"Share of each model's prompt tokens that came from the cache": "demo 75 4000000",
		"Accounts near their spend limit":                              "spender 12 10; acme 8.25 10",
		"Why an account is blocked":                                    "suspended budget event e3 TIME",
		"Which limits refuse the most":                                 "spender budget 2",
		"Usage that still has no price":                                "video 1 1",
		"The costliest calls of the last day":                          "e3 spender demo 12; e2 acme demo 6; e1 acme demo 2.5",
		"Totals of your own meters":                                    "gpu_seconds 1.5",
		"Credits and refunds given":                                    "acme add_credits 20; acme refund 0.25",
	}
	reader, err := store.Open(store.Config{DSN: s.ClickHouse.ReaderDSN()})
	testkit.Must(t, err)
	defer reader.Close()
	page, err := os.ReadFile("../../../docs/reference/sql.md")
	testkit.Must(t, err)
	_, cookbook, _ := strings.Cut(string(page), "## Cookbook\n")
	recipes := regexp.MustCompile("## (.+)\n(?s:.*?)```sql\n([^`]+)```").FindAllStringSubmatch(cookbook, -1)
	if len(recipes) != len(want) || strings.Count(cookbook, "```sql") != len(want) {
		t.Errorf("the page has %d queries, and the test %d", len(recipes), len(want))
	}
	for _, recipe := range recipes {
		result, err := report.SQL(t.Context(), reader, recipe[2], false)
		var rows []string
		for _, row := range result.Rows {
			rows = append(rows, regexp.MustCompile(`\S+T\S+Z`).ReplaceAllString(strings.Join(row, " "), "TIME"))
		}
		if got := strings.Join(rows, "; "); err != nil || got != want[recipe[1]] {
			t.Errorf("%s: %v\n got %s\nwant %s", recipe[1], err, got, want[recipe[1]])
		}
	}

	result, err := report.SQL(t.Context(), reader, `SELECT toDecimal128('1234567890123.000000000001', 12) AS d, NULL AS n, toInt128(-5) AS i, [1, 2] AS a,
		map('k', '<') AS m, 0 / 0 AS f, true AS b, toDateTime(0, 'UTC') AS t, (1, 'x') AS p;`, false)
	testkit.Must(t, err)
	if got, _ := json.Marshal(result); string(got) != `{"rows":[{"d":"1234567890123.000000000001","n":null,"i":-5,"a":[1,2],"m":{"k":"\u003c"},"f":"NaN","b":true,"t":"1970-01-01T00:00:00Z","p":[1,"x"]}]}` {
		t.Error(string(got))
	}
	for restrain, books := range map[bool]*store.Store{false: reader, true: s.Books.Store} {
		if _, err := report.SQL(t.Context(), books, "TRUNCATE TABLE tg_entries", restrain); err == nil || !strings.Contains(err.Error(), "readonly") {
			t.Errorf("a write, with restrain %t: %v", restrain, err)
		}
	}
	if got := s.SQL("SELECT count() FROM events"); got != "6" {
		t.Errorf("%s events are left", got)
	}
}
