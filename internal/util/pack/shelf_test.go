package pack

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"
)

func TestShelfGivesBackTheLastValueOrNone(t *testing.T) {
	var s Shelf
	random, want, dropped := rand.New(rand.NewPCG(1, 2)), map[Name][]byte{}, 0
	for i := range 20_000 {
		name := NameOf(0, "group", fmt.Sprint(random.IntN(2000)))
		want[name] = bytes.Repeat([]byte{byte(i)}, random.IntN(2*largestSlot)>>random.IntN(8))
		s.Put(name, want[name])
		s.Trim(300_000, func([]byte) { dropped++ })
	}
	kept := 0
	for name, value := range want {
		got, found := s.Get(name)
		if found && !bytes.Equal(got, value) {
			t.Fatalf("got %d bytes of %v, want %d of %v", len(got), got[:min(len(got), 1)], len(value), value[:min(len(value), 1)])
		}
		if found {
			kept += overhead + len(got)
		}
	}
	if kept > 300_000 || kept < 290_000 || dropped == 0 {
		t.Errorf("it keeps %d bytes, and has dropped %d values", kept, dropped)
	}
}
