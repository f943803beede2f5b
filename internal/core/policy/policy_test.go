package policy

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

func names(limits []*Limit) string {
	var list []string
	for _, l := range limits {
		list = append(list, l.Name)
	}
	return strings.Join(list, " ")
}

func TestMonthSpend(t *testing.T) {
	const budget = "kind: calendar, meter: cost, window: month, max: 5, name: "
	for _, c := range []struct{ limit, counts, lowered string }{
		{budget + "b", "b", "b"},
		{budget + "b, timezone: UTC, anchor_day: 1, strict: true", "b", "b"},
		{budget + "b, anchor_day: 15", "spend_limit", "b"},
		{budget + "b, timezone: Asia/Tokyo", "spend_limit", "b"},
		{budget + "spend_limit, except_models: [free]", "month_spend", "spend_limit"},
		{budget + "b, models: [big]", "spend_limit", "spend_limit"},
		{budget + "b, scope: user", "spend_limit", "spend_limit"},
		{budget + "b, shadow: true", "spend_limit", "spend_limit"},
		{budget + "b, soft: true", "spend_limit", "spend_limit"},
		{budget + "b, group: g", "spend_limit", "spend_limit"},
	} {
		p := mustParse(t, withLimits(c.limit))
		counts := p.Counters[MonthSpend]
		if counts.Name != c.counts || p.Default.SpendLimit.Name != c.lowered || !counts.Suspends || counts.Status != 402 ||
			(counts.Max == Unlimited) != (c.counts != "b") {
			t.Errorf("%s: counted by %+v, and %s is lowered", c.limit, counts, p.Default.SpendLimit.Name)
		}
	}
}

func TestPlansShareAndCarryCounters(t *testing.T) {
	p := mustParse(t, `
default_plan: a
plans:
  a:
    reached_at: 10
    limits:
      - {name: tpm, kind: bucket, window: 1m, meter: [input_tokens, output_tokens], max: 60, burst: 10}
      - {name: daily, scope: key, kind: calendar, window: day, max: 5}
  b:
    reached_at: 0
    limits:
      - {name: tpm, kind: bucket, window: 60s, meter: [output_tokens, input_tokens], max: 120, burst: 240}
`)
	a, b := p.Plans["a"], p.Plans["b"]
	if id := a.Limit("tpm").Counter; id != b.Limit("tpm").Counter || p.Counters[id].Fill != 2*time.Minute {
		t.Errorf("the buckets must share a counter that has the longer fill: %+v", p.Counters[id])
	}
	if names(a.Carried) != "" || names(b.Carried) != "daily" {
		t.Errorf("carried: %q and %q", names(a.Carried), names(b.Carried))
	}
	if !slices.Equal(p.Ladder, []*Plan{b, a}) || p.Counted != [wire.Scopes]bool{true, true} {
		t.Errorf("ladder %v, counted %v", p.Ladder, p.Counted)
	}
}

// Counter ids are stored. If this fails, an upgrade would reset every count.
func TestCounterIDsNeverChange(t *testing.T) {
	p := mustParse(t, withLimits("name: m, scope: key, kind: calendar, window: month, timezone: Asia/Tokyo, anchor_day: 5, max: 1"))
	if got := p.Default.Limit("m").Counter; got != 2210074656 {
		t.Fatalf("the id is %d", got)
	}
}

func TestGroupMembersStandTogether(t *testing.T) {
	const size = "kind: size, max: 1, name: "
	p := mustParse(t, withLimits(size+"a, group: g, models: [m]", size+"b", size+"c, group: g"))
	if got := names(p.Default.Limits); got != "a c b spend_limit" {
		t.Fatalf("order: %s", got)
	}
}

func TestPolicyWideShadow(t *testing.T) {
	p := mustParse(t, withLimits(rpm+", strict: true", "name: b, kind: size, max: 1, shadow: false")+"shadow: true\n")
	if a, b := p.Default.Limit("a"), p.Default.Limit("b"); !a.Shadow || a.Strict || b.Shadow {
		t.Fatalf("a = %+v, b = %+v", a, b)
	}
}

func TestFilter(t *testing.T) {
	for _, c := range []struct {
		filter string
		event  schema.Event
		want   bool
	}{
		{`endpoints: "*.search"`, schema.Event{Endpoint: "vectors.search"}, true},
		{`endpoints: "*.search"`, schema.Event{Endpoint: "vectors.searches"}, false},
		{`endpoints: "*.search"`, schema.Event{}, false},
		{`endpoints: /run`, schema.Event{Endpoint: "PUT /run"}, true},
		{`endpoints: "POST /s/{id}/media"`, schema.Event{Endpoint: "POST /s/7/media"}, true},
		{`endpoints: "POST /s/{id}/media"`, schema.Event{Endpoint: "/s/7/media"}, true},
		{`endpoints: "POST /s/{id}/media"`, schema.Event{Endpoint: "GET /s/7/media"}, false},
		{`endpoints: "POST /s/{id}/media"`, schema.Event{Endpoint: "POST /s/7/8/media"}, false},
		{`models: "gpt-*", except_models: gpt-mini`, schema.Event{Model: "gpt-4"}, true},
		{`models: "gpt-*", except_models: gpt-mini`, schema.Event{Model: "gpt-mini"}, false},
		{`except_actors: [internal]`, schema.Event{}, true},
		{`except_actors: [internal]`, schema.Event{Actor: "internal"}, false},
		{`keyless: true`, schema.Event{}, true},
		{`keyless: true`, schema.Event{Key: "k"}, false},
	} {
		f := mustParse(t, withLimits(rpm+", "+c.filter)).Default.Limit("a").Filter
		var got bool
		if allocs := testing.AllocsPerRun(100, func() { got = f.Matches(&c.event) }); got != c.want || allocs != 0 {
			t.Errorf("%s on %+v = %v, with %v allocations", c.filter, c.event, got, allocs)
		}
	}
}

func TestEmptyHasTheDefaults(t *testing.T) {
	p := Empty()
	if p.Default.Name != "default" || p.HoldTTL != 10*time.Minute || p.DedupeWindow != 35*24*time.Hour || p.Capacity.For("m") != fixed.One ||
		!slices.Equal(p.Default.SpendLimit.Thresholds, []int{50, 80, 100}) {
		t.Errorf("%+v", p)
	}
	if _, priced := p.Cost(p.Default, "m", time.Now(), &schema.Usage{InputTokens: 1e6}); priced {
		t.Error("tokens with no price must be flagged")
	}
}

func TestLoad(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.Mkdir("demo", 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile("fixed-window", []byte(withPlan("bad: 1")), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, _, err := Load("demo"); err != nil {
		t.Errorf("a folder must not hide a preset: %v", err)
	}
	if _, _, err := Load("fixed-window"); err == nil || !strings.Contains(err.Error(), "line 2") {
		t.Errorf("a file must win over a preset: %v", err)
	}
	if _, _, err := Load("spend-tier"); err == nil || !strings.Contains(err.Error(), "spend-tiers") {
		t.Errorf("the error must list the presets: %v", err)
	}
}

func TestPresetsSurviveARecord(t *testing.T) {
	if len(Presets()) != 6 {
		t.Fatalf("presets: %v", Presets())
	}
	for _, name := range Presets() {
		p, warnings, err := Load(name)
		if err != nil {
			t.Fatal(err)
		}
		if want := name == "sliding-plans"; (len(warnings) == 1) != want || len(warnings) > 1 {
			t.Errorf("%s warns: %v", name, warnings)
		}
		record, err := p.Record(7)
		if err != nil {
			t.Fatal(err)
		}
		if back, err := FromRecord(record); err != nil || back.Version != 7 || !bytes.Equal(back.Source, p.Source) {
			t.Errorf("%s came back as %+v, %v", name, back, err)
		}
	}
}

func TestRecordsAreBounded(t *testing.T) {
	noise := make([]byte, 700_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	if _, err := mustParse(t, withPlan("# "+base64.StdEncoding.EncodeToString(noise))).Record(1); err == nil || !strings.Contains(err.Error(), "900 KB") {
		t.Errorf("a large policy gave %v", err)
	}
	var packed bytes.Buffer
	zip := gzip.NewWriter(&packed)
	if _, err := zip.Write(bytes.Repeat([]byte("\n"), 2*maxSource)); err != nil || zip.Close() != nil {
		t.Fatal(err)
	}
	if _, err := FromRecord(&wire.Policy{Gzip: packed.Bytes()}); err == nil || !strings.Contains(err.Error(), "larger than") {
		t.Errorf("a record that unpacks too far gave %v", err)
	}
}

// An example is a whole policy, some top-level keys, or some limits.
func TestExamplesInTheDocsParse(t *testing.T) {
	var kinds []string
	for _, page := range []string{"policy", "prices", "presets"} {
		text, err := os.ReadFile("../../../docs/reference/" + page + ".md")
		if err != nil {
			t.Fatal(err)
		}
		for _, match := range regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(string(text), -1) {
			example := "\n" + match[1]
			if strings.HasPrefix(example, "\n- ") {
				example = "\nplans:\n  p:\n    limits:" + strings.ReplaceAll(example, "\n", "\n      ") + "\n"
			}
			if !strings.Contains(example, "\nplans:") {
				example += withLimits("name: rpm, scope: key, kind: sliding, window: 1m, max: 5")
				example = strings.TrimSuffix(example, demoPrice)
			}
			if !strings.Contains(example, "\nprices:") {
				example += demoPrice
			}
			path, _ := writeFiles(t, example, listedPrices)
			p, warnings, err := Load(path)
			if err != nil || len(warnings) > 0 {
				t.Errorf("%s.md: %v %v in\n%s", page, err, warnings, example)
				continue
			}
			for _, l := range p.Default.Limits {
				if l.Max != Unlimited {
					kinds = append(kinds, l.Kind.String())
				}
			}
		}
	}
	for _, kind := range KindNames {
		if !slices.Contains(kinds, kind) {
			t.Errorf("the docs have no example of a %s limit", kind)
		}
	}
}

func TestChangesNameWhatAccountsPay(t *testing.T) {
	const before = `{default_plan: a, prices: [{model: "x-*", per_request: 1}, {model: "*-y", per_request: 9}], plans: {a: {credits: {amount: 20, every: month}}}}`
	for want, edit := range map[string][2]string{
		"included credit comes every day and expires with it (it came every month": {"every: month", "every: day"},
		"included credit comes every month and never expires":                      {"month", "month, rollover: true"},
		"at a lifetime spend of $1, where accounts pay 0.1 times":                  {"plans: {", "plans: {t: {reached_at: 1, discount: 90%}, "},
		"equally specific change their order":                                      {`"x-*", per_request: 1}, {model: "*-y", per_request: 9`, `"*-y", per_request: 9}, {model: "x-*", per_request: 1`},
		"requests $2 each (was $1 each), and a call that is under way":             {"per_request: 1", "per_request: 2"},
	} {
		previous, _, badPrevious := Parse([]byte(before))
		next, _, badNext := Parse([]byte(strings.Replace(before, edit[0], edit[1], 1)))
		if badPrevious != nil || badNext != nil {
			t.Fatal(badPrevious, badNext)
		}
		previous.Version = 1
		if got := strings.Join(next.Changes(previous, 0), "\n"); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
