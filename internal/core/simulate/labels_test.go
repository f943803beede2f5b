package simulate_test

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/core/node"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/simulate"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/schema"
)

func labelBudget(label, dollars string) string {
	return fmt.Sprintf("name: %s, scope: label.%[1]s, kind: calendar, window: month, meter: cost, max: %s", label, dollars)
}

// labelsOf reads labels such as "team=red project=x".
func labelsOf(text string) map[string]string {
	labels := map[string]string{}
	for label := range strings.FieldsSeq(text) {
		name, value, _ := strings.Cut(label, "=")
		labels[name] = value
	}
	return labels
}

func labelled(labels string, n int64) schema.Check {
	return schema.Check{Model: "m", Estimate: cents(n), Labels: labelsOf(labels)}
}

func (f *fleet) spendAs(labels, id string, n int64) {
	f.emit(f.nodes[0], schema.Event{ID: id, Model: "m", Usage: cents(n), Labels: labelsOf(labels)})
	f.sync()
}

// hasLeft checks on each node that a call of so many cents fits, and one of a cent more is refused for a reason.
func (f *fleet) hasLeft(labels string, n int64, reason string) {
	f.Helper()
	for _, m := range f.nodes {
		f.expect(m, labelled(labels, n+1), reason)
		if n > 0 {
			v := f.expect(m, labelled(labels, n), "")
			testkit.Must(f, m.MoveHold(v.Admission, true, 0, f.clock(m)))
			f.sync()
		}
	}
}

func TestTwoLabelsAreCountedAtOnce(t *testing.T) {
	f := newFleet(t, 2, labelBudget("team", "1"), labelBudget("project", "1.5"))
	f.spendAs("team=red project=x", "", 70)
	f.spendAs("team=blue project=x", "", 60)
	f.changeOwner()
	f.nodes = append(f.nodes, f.start())
	f.hasLeft("team=red", 30, "team")
	f.hasLeft("team=blue project=y", 40, "team")
	f.hasLeft("team=red project=x", 20, "project")
	f.hasLeft("team=x project=red", 100, "team")

	f.spendAs("team=red", "", 30)
	f.hasLeft("team=red", 0, "team")
	f.expect(f.nodes[0], estimated(1000), "")
	f.expect(f.nodes[0], schema.Check{Account: "other", Model: "m", Estimate: cents(100), Labels: labelsOf("team=red")}, "")
	same(t, "the account", fmt.Sprint(f.account(f.nodes[1]).Status, " ", f.account(f.nodes[1]).MonthSpend), "active 1.6")
}

func TestHoldOnLabelsEndsAtAnotherNodeByItsAdmission(t *testing.T) {
	f := newFleet(t, 2, labelBudget("team", "1"), labelBudget("project", "2"))
	first, second := f.nodes[0], f.nodes[1]
	left := func(team, project int64) {
		t.Helper()
		f.sync()
		f.hasLeft("team=red", team, "team")
		f.hasLeft("project=x", project, "project")
	}
	v := f.expect(first, labelled("team=red project=x", 80), "")
	left(20, 120)
	f.settle(second, v, 25)
	left(75, 175)

	v = f.expect(first, labelled("team=red project=x", 50), "")
	testkit.Must(t, second.MoveHold(v.Admission, false, time.Hour, f.clock(second)))
	f.sync()
	f.wait(30 * time.Minute)
	left(25, 125)
	testkit.Must(t, second.MoveHold(v.Admission, true, 0, f.clock(second)))
	left(75, 175)

	// An event cannot move its cost to a team that was never asked.
	v = f.expect(first, labelled("team=red project=x", 50), "")
	f.emit(second, schema.Event{Admission: v.Admission, Usage: cents(5), Labels: labelsOf("team=blue")})
	left(70, 170)
	f.hasLeft("team=blue", 100, "team")

	f.settle(second, f.expect(first, labelled("team=red project=x", 0), ""), 10)
	left(60, 160)
}

func TestStrictLimitsOnLabelsAreNeverPassed(t *testing.T) {
	for seed := range uint64(15) {
		f := newFleet(t, 3, labelBudget("team", "1")+", strict: true", labelBudget("project", "1.2")+", strict: true")
		r, spent := rand.New(rand.NewPCG(seed, 0)), map[string]int64{}
		for range 400 {
			team, project, n := "team="+strconv.Itoa(r.IntN(2)), "project="+strconv.Itoa(r.IntN(2)), 1+r.Int64N(9)
			if v := f.check(f.nodes[r.IntN(3)], labelled(team+" "+project, n)); v.Allowed {
				f.settle(f.nodes[r.IntN(3)], v, n)
				spent[team] += n
				spent[project] += n
			}
			for range 6 {
				f.stumble(r)
			}
			f.wait(50 * time.Millisecond)
		}
		f.heal()
		total := spent["team=0"] + spent["team=1"]
		if max(spent["team=0"], spent["team=1"]) > 100 || max(spent["project=0"], spent["project=1"]) > 120 || total < 100 {
			t.Errorf("seed %d: spent %v", seed, spent)
		}
		want, err := schema.ParseMoney(fmt.Sprintf("%d.%02d", total/100, total%100))
		testkit.Must(t, err)
		same(t, "the month's spend", f.account(f.nodes[0]).MonthSpend, want)
	}
}

func TestOverrideResetAndVoidTouchOneValue(t *testing.T) {
	f := newFleet(t, 2, labelBudget("team", "1"), budget("100"))
	f.spendAs("team=red", "first", 60)
	f.spendAs("team=red", "second", 10)
	f.spendAs("team=blue", "third", 60)
	left := func(red, blue int64) {
		t.Helper()
		f.hasLeft("team=red", red, "team")
		f.hasLeft("team=blue", blue, "team")
	}
	f.obey(`{"type": "override_limit", "limit": "team", "label": "team=red", "max": "3"}`)
	left(230, 40)
	f.obey(`{"type": "override_limit", "limit": "team", "max": "2"}`)
	left(230, 140)
	f.obey(`{"type": "clear_override", "limit": "team", "label": "team=red"}`)
	left(130, 140)
	f.save()
	f.changeOwner() // which must load the event's labels
	f.obey(`{"type": "void_event", "event": "first"}`)
	left(190, 140)
	f.obey(`{"type": "reset_limit", "limit": "team", "label": "team=blue"}`)
	left(190, 200)
	f.spendAs("team=blue", "fourth", 5)
	f.obey(`{"type": "void_event", "event": "third"}`) // the reset has already taken it out
	left(190, 195)

	for command, want := range map[string]string{
		`{"type": "override_limit", "limit": "team", "label": "project=red", "max": "3"}`: "counts by label.team",
		`{"type": "override_limit", "limit": "budget", "label": "team=red", "max": "3"}`:  "counts by account",
		`{"type": "override_limit", "limit": "team", "key": "k", "max": "3"}`:             "counts by label.team",
		`{"type": "reset_limit", "limit": "team"}`:                                        "give the label",
		`{"type": "reset_limit", "limit": "team", "label": "project=red"}`:                "give the label",
		`{"type": "reset_limit", "limit": "team", "label": "team=green"}`:                 "never counted",
		`{"type": "reset_limit", "limit": "budget", "label": "team=red"}`:                 "whole account",
	} {
		if got := f.command(command); !strings.Contains(got, want) {
			t.Errorf("%s gives %q, want %q", command, got, want)
		}
	}
}

func TestRetiredLimitOnALabelGoesOnCounting(t *testing.T) {
	f := newFleet(t, 2, labelBudget("team", "1"))
	apply := func(version int64, limit string) {
		record, err := simulate.PolicyRecord(parse(t, limit), version)
		testkit.Must(t, err)
		f.append(record)
		f.sync()
	}
	f.spendAs("team=red", "", 30)
	apply(2, labelBudget("project", "1"))
	f.save()
	f.changeOwner()
	f.settle(f.nodes[1], f.expect(f.nodes[0], labelled("team=red", 500), ""), 45)
	f.sync()
	apply(3, labelBudget("team", "1"))
	f.hasLeft("team=red", 25, "team")
}

func TestValuesOfLabelsAreBounded(t *testing.T) {
	f := newFleet(t, 1, "name: team, scope: label.team, kind: calendar, window: day, max: 5")
	m := f.nodes[0]
	for i := range node.MaxLabelValues {
		if v := f.check(m, labelled("team="+strconv.Itoa(i), 0)); !v.Allowed {
			t.Fatalf("value %d is refused: %s", i, v.Reason)
		}
	}
	same(t, "status", f.expect(m, labelled("team=new", 0), policy.ReasonTooManyValues).Status, 429)
	f.expect(f.start(), labelled("team=new", 0), policy.ReasonTooManyValues)
	f.expect(m, labelled("team=7", 0), "")
	f.expect(m, schema.Check{Account: "other", Labels: labelsOf("team=new")}, "")
	f.spendAs("team=reported", "", 7)
	same(t, "spend", f.account(m).MonthSpend.String(), "0.07")
	f.wait(49 * time.Hour)
	m.Sweep(f.clock(m))
	f.expect(m, labelled("team=new", 0), "")
}

func TestSimulateCountsLabels(t *testing.T) {
	lines := []string{
		`"command": {"account": "a", "type": "issue_key", "key": "k", "issue": {"fingerprint": "` + fingerprint(1) + `", "labels": {"team": "red"}}}}`,
		`"check": {"account": "a", "key": "k", "model": "m", "estimate": {"input_tokens": 90}, "admission": "first"}}`,
		`"command": {"account": "a", "type": "rotate_key", "key": "k", "issue": {"fingerprint": "` + fingerprint(2) + `", "labels": {"team": "blue"}}}}`,
		`"event": {"admission": "first", "usage": {"input_tokens": 100}}}`,
		`"check": {"account": "a", "labels": {"team": "red"}}}`,
		`"check": {"account": "a", "key": "k"}}`,
	}
	var out bytes.Buffer
	testkit.Must(t, simulate.Run(parse(t, labelBudget("team", "1")), strings.NewReader(at+strings.Join(lines, "\n"+at)), &out, io.Discard))
	answers := strings.Split(out.String(), "\n")
	for i, want := range []string{"", `"held":true`, "", `"month_spend":"1"`, `"reason":"team"`, `"allowed":true`} {
		if !strings.Contains(answers[i], cmp.Or(want, `"status":"active"`)) {
			t.Errorf("%s gives %s, want %s", lines[i], answers[i], want)
		}
	}
}

func TestBadScopesOfLabelsAreNamed(t *testing.T) {
	limit := func(name, scope string) string {
		return "{name: " + name + ", kind: sliding, window: 1m, max: 1, scope: " + scope + "}"
	}
	var five []string
	for _, name := range []string{"a", "b", "c", "d", "e"} {
		five = append(five, limit(name, "label."+name))
	}
	for limits, want := range map[string]string{
		limit("a", "label"):      "label.NAME",
		limit("a", "label."):     "scope",
		limit("a", "label.a=b"):  "scope",
		strings.Join(five, ", "): "at most 4 different labels",
	} {
		if _, _, err := policy.Parse([]byte("plans: {only: {limits: [" + limits + "]}}")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %q", limits, err, want)
		}
	}
}

func TestAnEventFromAPlainProducerCountsForItsKeysTeam(t *testing.T) {
	f := newFleet(t, 1, labelBudget("team", "1"))
	event := func(id string, n int64) []byte {
		return (&wire.Record{Kind: wire.KindEvent, Event: schema.Event{ID: id, Account: "acme", Key: "k", Model: "m", Usage: cents(n)}}).Append(nil)
	}
	command := func(c schema.Command) []byte {
		c.Account = "acme"
		return (&wire.Record{Kind: wire.KindCommand, Command: &c}).Append(nil)
	}
	issue := &schema.KeyIssue{Fingerprint: "key_" + strings.Repeat("0", 32), Labels: labelsOf("team=red")}
	f.append(event("before", 5), command(schema.Command{Type: schema.IssueKey, Key: "k", Issue: issue}), event("with", 30))
	f.sync()
	f.save()
	f.changeOwner() // which has to look the key up, and then its team
	f.append(event("later", 40), event("mistaken", 20), command(schema.Command{Type: schema.VoidEvent, Event: "mistaken"}))
	f.sync()
	f.hasLeft("team=red", 30, "team")
}
