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

func TestValuesThatGrowLeaveLittleMemoryBehind(t *testing.T) {
	var s Shelf
	name := func(i int) Name { return NameOf(0, "", fmt.Sprint(i)) }
	for size := 100; size <= 1000; size += 10 {
		for i := range 2000 {
			s.Put(name(i), bytes.Repeat([]byte{byte(i)}, size))
		}
		s.Trim(8<<20, func([]byte) { t.Fatal("a value was dropped") })
		for i := range 2000 {
			if got, _ := s.Get(name(i)); !bytes.Equal(got, bytes.Repeat([]byte{byte(i)}, size)) {
				t.Fatalf("value %d of %d bytes is damaged", i, size)
			}
		}
	}
	allocated := 0
	for _, size := range s.sizes {
		for _, block := range size.blocks {
			allocated += len(block)
		}
	}
	if allocated > 5<<20 {
		t.Errorf("2 MB of values take %d bytes", allocated)
	}
}
