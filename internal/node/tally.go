package node

import (
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/fixed"
	"github.com/tallygate/tallygate/internal/wire"
	"github.com/tallygate/tallygate/schema"
)

// tally is checks with the same names and verdict, which one record will carry.
//
// The record has the time of the last of them. They all lie within one span of
// the rules, so no calendar window or rollup can tell the difference; a sliding
// window or a bucket frees their room late by at most the time between flushes.
type tally struct {
	requests int64
	at       int64
	// spanEnd is the time from which checks need another tally.
	spanEnd int64
	// previous is the serial number of the leaf's tally before this one.
	previous uint64
	entries  [wire.Scopes]*entry
	names
}

type names struct {
	account, key, user, model, endpoint, actor, ip, origin string
	// reason is set on refusals.
	reason string
	shadow bool
}

// same compares the names of two tallies that have the same entries, which stand for an account and its key.
func (n *names) same(m *names) bool {
	return n.model == m.model && n.endpoint == m.endpoint && n.user == m.user && n.actor == m.actor &&
		n.ip == m.ip && n.origin == m.origin && n.reason == m.reason && n.shadow == m.shadow && (n.account != "" || n.key == m.key)
}

// searchDepth bounds the search for a tally to join. Past it, a check starts another.
const searchDepth = 8

// add counts requests in the leaf's tally with these names.
func (c *call) add(leaf *entry, key *names, requests int64) {
	s := c.shard
	open := s.firstTally + uint64(s.sealed)
	serial := leaf.tally
	for range searchDepth {
		if serial < open {
			break
		}
		t := &s.tallies[serial-s.firstTally]
		if c.now < t.spanEnd && c.now >= t.spanEnd-c.rules.span && t.entries == c.entries && t.same(key) {
			t.requests, t.at = t.requests+requests, max(t.at, c.now)
			return
		}
		serial = t.previous
	}
	spanEnd := c.now - c.now%c.rules.span + c.rules.span
	s.tallies = append(s.tallies, tally{requests, c.now, spanEnd, leaf.tally, c.entries, *key})
	leaf.tally = s.firstTally + uint64(len(s.tallies)-1)
	for _, e := range c.entries {
		if e != nil {
			e.open++
		}
	}
	c.node.wake(s)
}

// leaf returns the entry that a check's tally is found by: the one with the fewest tallies.
func (c *call) leaf() *entry {
	for _, scope := range [...]wire.Scope{wire.ScopeUser, wire.ScopeKey} {
		if c.entries[scope] != nil {
			return c.entries[scope]
		}
	}
	return c.entries[wire.ScopeAccount]
}

func (n *names) set(e *schema.Event) {
	n.account, n.key, n.user, n.model, n.endpoint, n.actor = e.Account, e.Key, e.User, e.Model, e.Endpoint, e.Actor
}

func (n *names) event() schema.Event {
	return schema.Event{Account: n.account, Key: n.key, User: n.user, Model: n.model, Endpoint: n.endpoint, Actor: n.actor, IP: n.ip, Origin: n.origin}
}

func (c *checking) tallyCheck() {
	var key names
	key.set(&c.event)
	leaf := c.leaf()
	// An address or origin that no limit counts would only split the tally.
	if ip := c.entries[wire.ScopeIP]; ip != nil {
		if key.ip = c.event.IP; key.account == "" {
			leaf = ip
		}
	}
	if c.entries[wire.ScopeOrigin] != nil {
		key.origin = c.event.Origin
	}
	if key.account == "" && key.ip == "" && key.origin == "" {
		return
	}
	c.add(leaf, &key, c.event.Usage.Requests)
	c.touch()
}

func (c *call) touch() {
	for _, e := range &c.entries {
		if e != nil {
			e.touched = max(e.touched, c.now)
		}
	}
}

func (c *checking) tallyDenial(reason string, shadow bool) {
	key := names{reason: reason, shadow: shadow}
	key.set(&c.event)
	if c.entries[wire.ScopeOrigin] != nil {
		key.origin = c.event.Origin // for the audit
	}
	if key.account == "" {
		key = names{reason: reason, shadow: shadow} // a flood from many addresses stays one tally
	}
	refusal := c.call
	refusal.entries[wire.ScopeIP], refusal.entries[wire.ScopeOrigin] = nil, nil
	refusal.add(refusal.leaf(), &key, 1)
}

// sealChunk is how many tallies Flush turns into records before it lets checks in.
const sealChunk = 64

// Flush sends the open tallies, then gives back the leases that are due. It returns
// the number of tallies, and whether it should be called again soon. Only one
// goroutine may call it at a time.
func (n *Node) Flush(now int64) (sent int, more bool) {
	for i := range n.shards {
		s := &n.shards[i]
		if !s.dirty.Load() {
			continue
		}
		s.Lock()
		s.freezeReturns(now)
		n.collectPasses(s, now)
		sealed, complete := n.seal(s, now)
		if complete {
			n.returnFrozen(s, now)
		}
		unfinished := len(s.tallies)+len(s.returning)+s.passes.count > 0
		s.dirty.Store(unfinished)
		s.Unlock()
		sent, more = sent+sealed, more || unfinished
	}
	return sent, more
}

// yield gives waiting checks a turn at the shard's lock.
func (s *shard) yield() {
	s.Unlock()
	s.Lock()
}

// trimTallies frees the room for tallies and passes that a burst left behind.
func (n *Node) trimTallies() {
	for i := range n.shards {
		s := &n.shards[i]
		s.Lock()
		if len(s.tallies) == 0 {
			s.tallies = nil
		}
		if s.passes.count == 0 && len(s.taken) == 0 && len(s.spareRoutes) > fewestCells {
			s.spareRoutes, s.taken = slices.Clone(s.spareRoutes[:fewestCells]), make([]takenPass, 0, 1)
		}
		s.Unlock()
	}
}

// seal sends the tallies that were open when it began, and reports whether the
// sink took them all. It lets go of the shard's lock between chunks.
func (n *Node) seal(s *shard, now int64) (sealed int, complete bool) {
	out := newOutgoing()
	defer out.free()
	end := len(s.tallies)
	for s.sealed < end && n.sealOne(s, &s.tallies[s.sealed], out, now) == nil {
		if s.sealed++; s.sealed%sealChunk == 0 {
			s.yield()
		}
	}
	sealed = s.sealed
	rest := copy(s.tallies, s.tallies[sealed:])
	clear(s.tallies[rest:])
	s.tallies, s.firstTally, s.sealed = s.tallies[:rest], s.firstTally+uint64(sealed), 0
	return sealed, sealed == end
}

func (n *Node) sealOne(s *shard, t *tally, out *outgoing, now int64) error {
	c := call{node: n, rules: n.rules.Load(), now: now, shard: s, entries: t.entries}
	c.identify()
	if t.entries[wire.ScopeIP] != nil || t.entries[wire.ScopeOrigin] != nil {
		c.lockShared()
	}
	defer c.unlockShared()
	r := wire.Record{Kind: wire.KindCheck, Event: t.event()}
	r.Event.ID, r.Event.Time, r.Event.Usage.Requests = wire.NewID(), time.Unix(0, t.at), t.requests
	if c.entries[wire.ScopeUser] == nil {
		c.account = hashAccount(t.account) // in case a new policy counts users
	}
	out.reset()
	var cost fixed.Dec
	if t.reason != "" {
		r.Kind, r.Denial = wire.KindDenial, &wire.Denial{Reason: t.reason, Shadow: t.shadow}
		out.records = append(out.records, r)
	} else {
		if c.rules.chargesRequests {
			cost, _ = c.rules.Cost(c.caller.Plan, t.model, r.Event.Time, &r.Event.Usage)
		}
		c.addWithCopies(out, &r, cost)
	}
	if err := out.send(n); err != nil {
		return err
	}
	for i := range out.records {
		if t.reason == "" {
			c.track(&out.records[i], cost, alreadyApplied)
		}
	}
	for _, e := range t.entries {
		if e == nil {
			continue
		}
		// NoteSent goes by today's plan, which may not be the one that the check was noted under.
		if e.open--; e.open == 0 {
			for i := range e.state.Counters {
				e.state.Counters[i].MarkSent()
			}
		}
	}
	return nil
}
