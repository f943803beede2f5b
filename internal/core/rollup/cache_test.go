package rollup

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

var noon = time.Date(2026, 2, 28, 12, 0, 0, 0, time.UTC)

func entry(position wire.Position, after time.Duration, tokens int64) ledger.Entry {
	return ledger.Entry{Position: position, Kind: ledger.EntryEvent, Account: "acme", Time: noon.Add(after).UnixNano(), Usage: schema.Usage{InputTokens: tokens}}
}

func TestOnlyRowsThatMayBeStoredAreLookedUp(t *testing.T) {
	var horizon Horizon
	for grain := range Grains {
		horizon[grain] = grain.start(noon.Unix())
	}
	c := NewCache(horizon)
	for i, step := range []struct {
		after   time.Duration
		evict   bool
		missing int
	}{
		{time.Minute, false, 3}, // its hour, day and month
		{2 * time.Minute, false, 0},
		{12 * time.Hour, false, 0}, // a new month
		{0, false, 1},
		{12 * time.Hour, true, 4},
	} {
		if step.evict {
			c.Trim(0)
		}
		if missing := c.Stage([]ledger.Entry{entry(wire.Position(i), step.after, 1)}); len(missing) != step.missing {
			t.Errorf("step %d looks up %d rows, want %d", i, len(missing), step.missing)
		}
		c.Apply()
	}
}

func TestRowTakesOnlyWhatIsPastIt(t *testing.T) {
	entries := []ledger.Entry{entry(1, 0, 1), entry(2, 0, 10), entry(3, 0, 100)}
	load := func() (*Cache, *Row) {
		c := NewCache(Horizon{Month: math.MaxInt64})
		month := c.Stage(entries)[0]
		month.Totals = Totals{Position: 2, InputTokens: 1011}
		return c, month
	}
	c, month := load()
	if c.Apply(); month.InputTokens != 1111 || month.Position != 3 {
		t.Errorf("applied: %+v", month.Totals)
	}
	c, month = load()
	for range 2 {
		if c.Retract(50); month.InputTokens != 1000 || month.Position != 50 {
			t.Errorf("retracted: %+v", month.Totals)
		}
		c.Stage(entries)
	}
}

// Whatever the cache keeps or forgets, the stored rows are the sums of the entries.
func TestRowsAreRightAtAnySize(t *testing.T) {
	for _, keepBytes := range []int{0, 600, 1 << 20} {
		random, c := rand.New(rand.NewPCG(1, uint64(keepBytes))), NewCache(Horizon{})
		stored, want := map[Key]Totals{}, map[Key]int64{}
		position, lookups := wire.Position(0), 0
		for round := range 300 {
			var entries []ledger.Entry
			for range 5 {
				position++
				e := entry(position, time.Duration(round)*7*time.Minute, 1+random.Int64N(1000))
				if random.IntN(20) == 0 {
					e.Time += random.Int64N(int64(80*time.Hour)) - int64(60*time.Hour)
				}
				e.Model = fmt.Sprint("model-", random.IntN(6))
				e.Cost = fixed.Int(e.Usage.InputTokens).MulDiv(1, 1000)
				e.Usage.Other = map[string]schema.Quantity{"images": schema.Units(e.Usage.InputTokens)}
				for grain := range Grains {
					want[Key{grain, grain.start(e.Time / 1e9), string(appendNames(nil, &e))}] += e.Usage.InputTokens
				}
				entries = append(entries, e)
			}
			for _, row := range c.Stage(entries) {
				lookups++
				if totals, found := stored[row.Key]; found {
					row.Totals = totals
				}
			}
			for _, row := range c.Apply() {
				stored[row.Key] = row.Totals
			}
			c.Trim(keepBytes)
		}
		for key, tokens := range want {
			if got := stored[key]; got.InputTokens != tokens || got.Other["images"] != fixed.Int(tokens) || got.Cost != fixed.Int(tokens).MulDiv(1, 1000) {
				t.Fatalf("keeping %d bytes: %+v has %+v, want %d tokens", keepBytes, key, got, tokens)
			}
		}
		if forgets := lookups > 3000; forgets != (keepBytes == 0) && keepBytes != 600 {
			t.Errorf("keeping %d bytes: %d rows were looked up", keepBytes, lookups)
		}
	}
}

func TestCountsStopAtTheLargestNumber(t *testing.T) {
	c := NewCache(Horizon{})
	c.Stage([]ledger.Entry{entry(1, 0, math.MaxInt64-1), entry(2, 0, 5)})
	if got := c.Apply()[Month].InputTokens; got != math.MaxInt64 {
		t.Errorf("the month has %d tokens", got)
	}
}
