package node

import (
	"time"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// mergedChecks is checks with the same names and verdict, which one record will carry.
//
// The record has the time of the last of them. They all lie within one span of
// the rules, so no calendar window or rollup can tell the difference; a sliding
// window or a bucket frees their room late by at most the time between flushes.
type mergedChecks struct {
	requests int64
	at       int64
	// spanEnd is the time from which checks need another record.
	spanEnd int64
	// previous is the serial number of the leaf's mergedChecks before these.
	previous uint64
	subjects [wire.Scopes]*cachedSubject
	names
}

type names struct {
	account, key, user, model, endpoint, actor, ip, origin string
	// reason is set on refusals.
	reason string
	shadow bool
}

// same compares the names of two groups of checks that have the same subjects, which stand for an account and its key.
func (n *names) same(m *names) bool {
	return n.model == m.model && n.endpoint == m.endpoint && n.user == m.user && n.actor == m.actor &&
		n.ip == m.ip && n.origin == m.origin && n.reason == m.reason && n.shadow == m.shadow && (n.account != "" || n.key == m.key)
}

// searchDepth bounds the search for checks to merge with. Past it, a check stands alone.
const searchDepth = 8

// merge counts requests with the leaf's other checks of these names.
func (c *lockedCall) merge(leaf *cachedSubject, key *names, requests int64) {
	s := c.shard
	open := s.firstMerged + uint64(s.sealed)
	serial := leaf.newestMerged
	for range searchDepth {
		if serial < open {
			break
		}
		t := &s.merged[serial-s.firstMerged]
		if c.now < t.spanEnd && c.now >= t.spanEnd-c.rules.span && t.subjects == c.subjects && t.same(key) {
			t.requests, t.at = t.requests+requests, max(t.at, c.now)
			return
		}
		serial = t.previous
	}
	spanEnd := c.now - c.now%c.rules.span + c.rules.span
	s.merged = append(s.merged, mergedChecks{requests, c.now, spanEnd, leaf.newestMerged, c.subjects, *key})
	leaf.newestMerged = s.firstMerged + uint64(len(s.merged)-1)
	for _, e := range c.subjects {
		if e != nil {
			e.unsent++
		}
	}
	c.node.wake(s)
}

// leaf returns the subject through which a check finds others to merge with: its narrowest.
func (c *lockedCall) leaf() *cachedSubject {
	for _, scope := range [...]wire.Scope{wire.ScopeUser, wire.ScopeKey} {
		if c.subjects[scope] != nil {
			return c.subjects[scope]
		}
	}
	return c.subjects[wire.ScopeAccount]
}

func (n *names) set(e *schema.Event) {
	n.account, n.key, n.user, n.model, n.endpoint, n.actor = e.Account, e.Key, e.User, e.Model, e.Endpoint, e.Actor
}

func (n *names) event() schema.Event {
	return schema.Event{Account: n.account, Key: n.key, User: n.user, Model: n.model, Endpoint: n.endpoint, Actor: n.actor, IP: n.ip, Origin: n.origin}
}

func (c *runningCheck) mergeCheck() {
	var key names
	key.set(&c.event)
	leaf := c.leaf()
	// An address or origin that no limit counts would only keep checks from merging.
	if ip := c.subjects[wire.ScopeIP]; ip != nil {
		key.ip = c.event.IP
		if key.account == "" {
			leaf = ip
		}
	}
	if c.subjects[wire.ScopeOrigin] != nil {
		key.origin = c.event.Origin
	}
	if key.account == "" && key.ip == "" && key.origin == "" {
		return
	}
	c.merge(leaf, &key, c.event.Usage.Requests)
	c.touch()
}

func (c *lockedCall) touch() {
	for _, e := range &c.subjects {
		if e != nil {
			e.touched = max(e.touched, c.now)
		}
	}
}

func (c *runningCheck) mergeDenial(reason string, shadow bool) {
	key := names{reason: reason, shadow: shadow}
	key.set(&c.event)
	if c.subjects[wire.ScopeOrigin] != nil {
		key.origin = c.event.Origin // for the audit
	}
	if key.account == "" {
		key = names{reason: reason, shadow: shadow} // a flood from many addresses stays one group
	}
	refusal := c.lockedCall
	refusal.subjects[wire.ScopeIP], refusal.subjects[wire.ScopeOrigin] = nil, nil
	refusal.merge(refusal.leaf(), &key, 1)
}

// sealChunk is how many groups of checks Flush turns into records before it lets checks in.
const sealChunk = 64

// Flush sends the merged checks, then gives back the leases that are due. It returns
// the number of their groups, and whether it should be called again soon. Only one
// goroutine may call it at a time.
func (n *Node) Flush(now int64) (sent int, more bool) {
	for i := range n.shards {
		s := &n.shards[i]
		if !s.dirty.Load() {
			continue
		}
		s.Lock()
		s.freezeReturns(now)
		n.countPasses(s, false, now, s.yield)
		sealed, complete := n.seal(s, now)
		if complete {
			n.returnFrozen(s, now)
		}
		unfinished := len(s.merged)+len(s.returning) > 0 || s.hasPasses()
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

// seal sends the merged checks that were open when it began, and reports whether the
// sink took them all. It lets go of the shard's lock between chunks.
func (n *Node) seal(s *shard, now int64) (sealed int, complete bool) {
	out := newOutgoing()
	defer out.free()
	end := len(s.merged)
	for s.sealed < end && n.sealOne(s, &s.merged[s.sealed], out, now) == nil {
		s.sealed++
		if s.sealed%sealChunk == 0 {
			s.yield()
		}
	}
	sealed = s.sealed
	rest := copy(s.merged, s.merged[sealed:])
	clear(s.merged[rest:])
	s.merged, s.firstMerged, s.sealed = s.merged[:rest], s.firstMerged+uint64(sealed), 0
	return sealed, sealed == end
}

func (n *Node) sealOne(s *shard, t *mergedChecks, out *outgoing, now int64) error {
	c := lockedCall{node: n, rules: n.rules.Load(), now: now, shard: s, subjects: t.subjects}
	c.identify()
	if t.subjects[wire.ScopeIP] != nil || t.subjects[wire.ScopeOrigin] != nil {
		c.lockShared()
	}
	defer c.unlockShared()
	r := wire.Record{Kind: wire.KindCheck, Event: t.event()}
	r.Event.ID, r.Event.Time, r.Event.Usage.Requests = wire.NewID(), time.Unix(0, t.at), t.requests
	if c.subjects[wire.ScopeUser] == nil {
		c.account = hashAccount(t.account) // in case a new policy counts users
	}
	out.reset()
	var cost fixed.Dec
	if t.reason != "" {
		r.Kind, r.Denial = wire.KindDenial, &wire.Denial{Reason: t.reason, Shadow: t.shadow}
		r.Event.Labels = c.caller.Key.KeyLabels() // a call's own would split the groups without bound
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
	for _, e := range t.subjects {
		if e == nil {
			continue
		}
		// NoteSent goes by today's plan, which may not be the one that the check was noted under.
		e.unsent--
		if e.unsent == 0 {
			for i := range e.state.Counters {
				e.state.Counters[i].MarkSent()
			}
		}
	}
	return nil
}
