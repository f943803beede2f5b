package ledger

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/window"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
)

// A record from a clock far ahead used to move its subjects into the future, and a broker's
// wrong clock still can. A window that is there has lost its count and takes no more, so
// it is brought back when its subject is loaded, and counted again from the books.

// recount is the rewinding of some subjects that have just been loaded. All their entries are stored.
type recount struct {
	policy      *policy.Policy
	now, latest int64
	// windows has what each window that is being counted again had before.
	windows map[subjectCounter]fixed.Dec
	// stuck has the subjects, and months those accounts whose month's spend is being summed again.
	stuck  map[wire.Subject]*tracked
	months map[string]*subject.MonthSpend
	// since is no later than the start of any of those windows.
	since int64
}

type subjectCounter struct {
	subject wire.Subject
	counter policy.CounterID
}

// rewind mends those of the loaded subjects that are ahead of both the log and the reader's clock.
func (f *Fold) rewind(ctx context.Context, loaded map[wire.Subject]*tracked, first *Input) error {
	if first.Present == 0 || len(loaded) == 0 {
		return nil
	}
	r := recount{
		policy: f.policy, now: first.Arrived, latest: max(first.Arrived, first.Present) + slack, since: first.Arrived,
		windows: map[subjectCounter]fixed.Dec{}, stuck: map[wire.Subject]*tracked{}, months: map[string]*subject.MonthSpend{},
	}
	accounts := map[string]bool{}
	for _, t := range loaded {
		r.begin(t)
		if t.rewound && !t.id.Scope.Shared() {
			accounts[t.id.Account] = true
		}
	}
	if len(accounts) > 0 && r.since < r.now {
		err := f.source.Since(ctx, slices.Collect(maps.Keys(accounts)), r.since, func(e *Entry) {
			if e.Position <= f.progress.Position {
				r.add(e)
			}
		})
		if err != nil {
			return fmt.Errorf("counting again what a wrong clock has moved ahead: %w", err)
		}
	}
	r.end()
	return nil
}

func (r *recount) begin(t *tracked) {
	for i := range t.state.Counters {
		count := &t.state.Counters[i]
		l := r.policy.Counters[count.ID]
		if l == nil || !count.Ahead(l, r.latest) {
			continue
		}
		t.rewound, r.stuck[t.id] = true, t
		had := count.Rewind(l, r.now)
		if l.Kind == policy.Calendar || l.Kind == policy.Sliding {
			r.windows[subjectCounter{t.id, count.ID}] = had
			r.since = min(r.since, r.now-int64(l.Window+3*window.Day)) // a calendar's windows vary in length
		}
	}
	st := t.state.Standing
	if st == nil {
		return
	}
	if st.Funds.Clock > r.latest {
		t.rewound = true
		st.Funds.Rewind(&st.PlanIn(r.policy).Credits, r.now)
	}
	if st.Month.End > (subject.MonthSpend{}).At(r.latest).End {
		t.rewound = true
		st.Month = subject.MonthSpend{}.At(r.now)
		r.months[t.id.Account], r.since = &st.Month, min(r.since, r.now-int64(31*window.Day))
	}
}

func (r *recount) add(e *Entry) {
	if month := r.months[e.Account]; month != nil {
		month.Add(e.Time, r.now, e.Cost)
	}
	if e.Kind == EntryRefund {
		return // it names no event, and so no window
	}
	at := e.Time
	if e.Arrived > r.latest || at > r.latest+int64(wire.MaxAhead) {
		at = min(at, r.now) // all that is known is that it has happened
	}
	plan, names := r.policy.Plan(e.Plan), e.names()
	var selection policy.Selection
	for _, l := range slices.Concat(plan.Limits, plan.Carried) {
		id, _ := l.SubjectOf(names)
		_, wanted := r.windows[subjectCounter{id, l.Counter}]
		if selection.Applies(l, names) && wanted && !wasReset(r.stuck[id], l.Counter, e.Position) {
			r.stuck[id].state.Counter(l.Counter).Add(l, counter.Terms{}, at, r.now, l.Meter.Amount(&e.Usage, e.Cost))
		}
	}
}

// end leaves no window with less than it had: the books know nothing of addresses, and
// may no longer have every event.
func (r *recount) end() {
	for id, had := range r.windows {
		count := r.stuck[id.subject].state.Counter(id.counter)
		count.Add(r.policy.Counters[id.counter], counter.Terms{}, r.now, r.now, had.Sub(count.Used).AtLeastZero())
	}
}
