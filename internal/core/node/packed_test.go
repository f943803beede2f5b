package node_test

import (
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// An account's subjects share a shard, so one with this many keys has them packed.
const packedKeys = 6000

func TestPackedSubjectsKeepTheirCountsAndStanding(t *testing.T) {
	r := newRig(t, 1, `
      - {name: minute, scope: key, kind: sliding, window: 1m, max: 2}`)
	check := func(i int, now int64) schema.Verdict {
		_, key := names(i)
		return r.check(schema.Check{Account: "acme", Key: key}, now)
	}
	for round, want := range []bool{true, true, false} {
		for i := range packedKeys {
			if v := check(i, start); v.Allowed != want {
				t.Fatalf("check %d of key %d: %+v", round+1, i, v)
			}
		}
		r.sync(start)
		if kept := r.Sweep(start); kept < packedKeys {
			t.Fatalf("the sweep has left %d subjects", kept)
		}
	}

	_, banned := names(7)
	if err := r.Append(&wire.Record{Kind: wire.KindCommand, Command: &schema.Command{Type: schema.Ban, Account: "acme", Key: banned}}); err != nil {
		t.Fatal(err)
	}
	r.sync(start)
	later := start + int64(time.Hour)
	if kept := r.Sweep(later); kept > 2 {
		t.Errorf("%d subjects outlast their windows", kept)
	}
	if check(7, later).Reason != "banned" || !check(8, later).Allowed {
		t.Error("an hour later, only the banned key should be refused")
	}
}
