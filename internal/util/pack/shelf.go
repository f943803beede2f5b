package pack

import (
	"math/rand/v2"
	"slices"

	"github.com/zeebo/xxh3"
)

// Shelf keeps encoded values by name. Encoded, a value takes a fraction of the memory that its
// structures would. Most are kept in slots within large blocks: with a pointer to each of millions,
// the collector would take a third of the time. The zero value is empty.
type Shelf struct {
	places map[Name]place
	// sizes has the slots of each size, and large has the values that fit none.
	sizes [largestSlot/slotStep + 1]slots
	large map[Name][]byte
	bytes int
}

const (
	slotStep, largestSlot = 16, 1024
	slotsInBlock          = 256
	// overhead is about what a value takes beyond its own bytes.
	overhead = 48
	// idleSlack is free memory that is never worth moving the values for.
	idleSlack = 1 << 20
)

type place struct{ slot, length uint32 }

type slots struct {
	blocks [][]byte
	// used is how many have ever had a value, and free has those that no longer do.
	used uint32
	free []uint32
}

// Name stands for the strings that name a value. It is 128 bits wide and its seed is
// secret, so two values do not share one, by chance or by design.
type Name = xxh3.Uint128

var seed = rand.Uint64()

// NameOf returns the Name of a value of some kind, within a group.
func NameOf(kind uint8, group, id string) Name {
	outer := xxh3.HashString128Seed(group, seed+uint64(kind))
	name := xxh3.HashString128Seed(id, outer.Lo)
	name.Hi ^= outer.Hi
	return name
}

func steps(length uint32) int { return int(length+slotStep-1) / slotStep }

func (s *Shelf) at(name Name, p place) []byte {
	if p.length > largestSlot {
		return s.large[name]
	}
	size := steps(p.length)
	return s.sizes[size].blocks[p.slot/slotsInBlock][int(p.slot%slotsInBlock)*size*slotStep:][:p.length]
}

// Get returns a value, and whether there is one. It is good until the next Put or Trim.
func (s *Shelf) Get(name Name) ([]byte, bool) {
	p, found := s.places[name]
	if !found {
		return nil, false
	}
	return s.at(name, p), true
}

// Put keeps a copy of a value, in place of any with that name.
func (s *Shelf) Put(name Name, value []byte) {
	if s.places == nil {
		s.places, s.large = map[Name]place{}, map[Name][]byte{}
	}
	if former, found := s.places[name]; found {
		s.release(name, former)
	}
	p := place{length: uint32(len(value))}
	if p.length > largestSlot {
		s.large[name] = slices.Clone(value)
	} else {
		p.slot = s.sizes[steps(p.length)].take(steps(p.length) * slotStep)
		copy(s.at(name, p), value)
	}
	s.places[name] = p
	s.bytes += overhead + len(value)
}

func (s *Shelf) release(name Name, p place) {
	s.bytes -= overhead + int(p.length)
	if p.length > largestSlot {
		delete(s.large, name)
		return
	}
	size := &s.sizes[steps(p.length)]
	size.free = append(size.free, p.slot)
}

func (s *slots) take(size int) uint32 {
	if last := len(s.free) - 1; last >= 0 {
		slot := s.free[last]
		s.free = s.free[:last]
		return slot
	}
	if s.used%slotsInBlock == 0 {
		s.blocks = append(s.blocks, make([]byte, slotsInBlock*size))
	}
	s.used++
	return s.used - 1
}

// Trim drops values, chosen at random, until the rest take at most so many bytes. It calls dropped with each.
func (s *Shelf) Trim(most int, dropped func(value []byte)) {
	for name, p := range s.places {
		if s.bytes <= most {
			break
		}
		dropped(s.at(name, p))
		s.release(name, p)
		delete(s.places, name)
	}
	if s.idle() > s.bytes/2+idleSlack {
		s.compact()
	}
}

// idle is the memory in free slots. Values that grow leave those behind, where only smaller ones fit.
func (s *Shelf) idle() (bytes int) {
	for size := range s.sizes {
		bytes += len(s.sizes[size].free) * size * slotStep
	}
	return bytes
}

func (s *Shelf) compact() {
	former := *s
	clear(s.sizes[:])
	for name, p := range s.places {
		if p.length <= largestSlot {
			moved := place{s.sizes[steps(p.length)].take(steps(p.length) * slotStep), p.length}
			copy(s.at(name, moved), former.at(name, p))
			s.places[name] = moved
		}
	}
}
