package node

import (
	"net/http"
	"slices"

	"github.com/tallygate/tallygate/internal/counter"
	"github.com/tallygate/tallygate/internal/fixed"
	"github.com/tallygate/tallygate/internal/policy"
	"github.com/tallygate/tallygate/internal/subject"
	"github.com/tallygate/tallygate/internal/wire"
	"github.com/tallygate/tallygate/schema"
)

// pass lets a busy caller that is far from its limits skip them. Weighing a check
// reads a dozen cache lines, and using a pass reads one.
//
// A pass sets room aside in every limit of its route, and each Flush moves what it
// has let through into the counters and a tally. It changes no verdict: each entry
// always has room for all that is reserved in it, and whatever would break that, or
// needs exact counts, first revokes the shard's passes.
type pass struct {
	// until is when a window or the caller's terms may next change, and at the time of the last use.
	until, at    int64
	left, passed int32
	rules        *rules
	allowances   map[string]int64
	route        *route
}

// route is whom a pass is for.
type route struct {
	names
	entries [wire.Scopes]*entry
}

const (
	// A pass takes at most this share of the room, so that several fit and a caller
	// near a limit gets none.
	passShare    = 4
	smallestPass = 8
	largestPass  = 4096
	// busyShard is how many open tallies show that passes will be used before the next Flush.
	busyShard = 16
)

// isPlain reports whether a check is one request, and asks for nothing more.
func isPlain(c *schema.Check) bool {
	return !c.Describe && c.Account != "" && (c.Requests == 1 || c.Requests == 0 && !c.NoRequest) &&
		c.ID == "" && c.Sizes == nil && c.Labels == nil && c.HoldFor == 0 && !hasEstimate(c)
}

// usePass allows a plain check if it has a pass, and returns the id that one would have.
// The names need no validation, since only valid ones were ever given a pass.
func (n *Node) usePass(c *schema.Check, now int64, v *schema.Verdict) (id subjectHash, passed bool) {
	id = hashAccount(c.Account)
	s := n.shardOf(id)
	for i, name := range [...]string{c.Key, c.User, c.Model, c.Endpoint, c.Actor, c.IP, c.Origin} {
		if name != "" {
			id = hashWithin(id, wire.ScopeKey+wire.Scope(i), name)
		}
	}
	rules := n.rules.Load()
	if now = n.pastEdge(rules, now); Trust(n.trust.Load()) != Trusted || n.sink.Full() {
		return subjectHash{}, false
	}
	s.passing.Lock()
	p := &s.passes.find(id).value
	if passed = p.left > 0 && now < p.until && p.rules == rules; passed {
		p.left, p.passed, p.at = p.left-1, p.passed+1, max(p.at, now)
		*v = schema.Verdict{Allowed: true, Status: http.StatusOK, Admission: wire.PlainAdmission, Allowances: p.allowances}
	}
	s.passing.Unlock()
	return id, passed
}

// passable reports whether a limit's verdict on a plain check depends on its room alone.
func passable(l *policy.Limit) bool {
	return !l.Scope.Shared() && l.Kind != policy.Concurrent && l.Growth == nil && l.RefuseAt.IsZero() &&
		!l.Shadow && l.MinKeys == 0 && (!l.Strict || !l.Meter.Requests)
}

// givePass gives one to a plain check that was just allowed, if it is likely to be used.
func (c *checking) givePass(id subjectHash) {
	s, leaf := c.shard, c.leaf()
	if c.holds || !c.cost.IsZero() || c.caller.Key.RiskAt(c.now) != policy.Normal || leaf.tally < s.firstTally ||
		len(s.tallies) < busyShard && s.tallies[leaf.tally-s.firstTally].requests < 2 {
		return
	}
	size := int64(largestPass)
	for i := range s.items {
		if it := &s.items[i]; !passable(it.limit) {
			return
		} else if it.count != nil && it.limit.Meter.Requests {
			spare, _ := it.count.Spare(it.limit, it.terms).Split()
			size = min(size, (spare-it.entry.reserved)/passShare)
		}
	}
	if size < smallestPass {
		return
	}
	s.passing.Lock()
	defer s.passing.Unlock()
	if old := s.passes.find(id); old.empty() {
		s.passes.add(id, pass{})
	} else {
		s.taken = append(s.taken, takenPass{old.value, true})
		c.node.collect(s, len(s.taken), c.now)
	}
	var r *route
	if last := len(s.spareRoutes) - 1; last < 0 {
		r = new(route)
	} else {
		r, s.spareRoutes = s.spareRoutes[last], s.spareRoutes[:last]
	}
	r.set(&c.event)
	r.entries = c.entries
	r.reserve(size)
	until := min(c.now-c.now%c.rules.span+c.rules.span, c.caller.NextChange(c.now))
	s.passes.find(id).value = pass{until, c.now, int32(size), 0, c.rules, c.caller.Plan.Allowances, r}
}

func (r *route) reserve(requests int64) {
	for _, e := range &r.entries {
		if e != nil {
			e.reserved += requests
		}
	}
}

// takenPass is a copy of a pass, whose uses are still to be counted.
type takenPass struct {
	pass
	ended bool
}

// takePasses copies out what the passes have let through. It ends all of them, or
// else those that have run out of time or had no use since they were last taken.
func (s *shard) takePasses(all bool, now int64) {
	s.passing.Lock()
	defer s.passing.Unlock()
	s.passes.filter(func(p *pass) bool {
		ended := all || p.passed == 0 || p.until <= now
		s.taken, p.passed = append(s.taken, takenPass{*p, ended}), 0
		return !ended
	}, func() {})
}

// collect counts the oldest few of the taken passes.
func (n *Node) collect(s *shard, most int, now int64) {
	for ; most > 0 && s.collected < len(s.taken); most, s.collected = most-1, s.collected+1 {
		p := &s.taken[s.collected]
		if p.passed > 0 {
			n.countPassed(s, &p.pass, now)
		}
		if p.ended {
			p.route.reserve(-int64(p.left))
			s.spareRoutes = append(s.spareRoutes, p.route)
		}
	}
	if s.collected == len(s.taken) {
		s.taken, s.collected = s.taken[:0], 0
	}
}

// countPassed counts and tallies what a pass has let through.
func (n *Node) countPassed(s *shard, p *pass, now int64) {
	r, requests := p.route, int64(p.passed)
	c := call{node: n, rules: n.rules.Load(), now: p.at, shard: s, entries: r.entries}
	c.identify()
	event := r.event()
	var selection policy.Selection
	for _, l := range c.caller.Plan.Limits {
		if e := r.entries[l.Scope]; selection.Applies(l, &event) && e != nil && l.Meter.Requests && l.Kind.HasCounter() && l.Kind != policy.Concurrent {
			checks := subject.Change{Limit: l, Stamp: wire.Stamp{Node: n.id}, At: p.at, Used: fixed.Int(requests), Admitted: true}
			e.addUnsent(&c.caller, checks, max(now, p.at))
		}
	}
	c.add(c.leaf(), &r.names, requests)
	c.touch()
	r.reserve(-requests)
}

// collectPasses lets go of the shard's lock between chunks.
func (n *Node) collectPasses(s *shard, now int64) {
	s.takePasses(false, now)
	for n.collect(s, sealChunk, now); len(s.taken) > 0; n.collect(s, sealChunk, now) {
		s.yield()
	}
}

func (n *Node) revokePasses(s *shard, now int64) {
	s.takePasses(true, now)
	n.collect(s, len(s.taken), now)
}

// exact makes the counters of the call's account include every check so far.
func (c *call) exact() {
	if c.entries[wire.ScopeAccount].reserved > 0 {
		c.node.revokePasses(c.shard, c.now)
	}
}

// meetsPasses reports whether a check that has been weighed depends on what passes
// have let through, or needs the room that they have set aside.
func (c *checking) meetsPasses(check *schema.Check) bool {
	if c.entries[wire.ScopeAccount].reserved == 0 {
		return false
	}
	if block, _ := c.blocked(); check.Describe || c.refused || block != "" {
		return true
	}
	for i := range c.shard.items {
		if it := &c.shard.items[i]; it.count != nil && it.entry.reserved > 0 && it.limit.Meter.Requests &&
			(!passable(it.limit) || !it.count.Fits(it.limit, it.terms, it.need.Add(fixed.Int(it.entry.reserved)))) {
			return true
		}
	}
	return false
}

// coversPasses reports whether each limit of an entry still has room for what is reserved in it.
func (e *entry) coversPasses(caller *subject.Caller, now int64) bool {
	if e.reserved == 0 {
		return true
	}
	for _, l := range caller.Plan.Limits {
		if l.Scope != e.scope || !l.Kind.HasCounter() || !passable(l) {
			continue
		}
		var unused counter.Counter
		count := e.state.Find(l.Counter)
		if count == nil {
			count = &unused
		}
		var need fixed.Dec
		if l.Meter.Requests {
			need = fixed.Int(e.reserved)
		}
		if !count.Fits(l, caller.Advance(l, count, now), need) {
			return false
		}
	}
	return true
}

// sameRules reports whether two standings agree on all that a pass relies on, other than room.
func sameRules(a, b *subject.Standing) bool {
	var none subject.Standing
	if a == nil {
		a = &none
	}
	if b == nil {
		b = &none
	}
	return a.Plan == b.Plan && a.BannedUntil == b.BannedUntil && a.Risk == b.Risk && a.RiskUntil == b.RiskUntil &&
		len(a.FailedInvoices) == len(b.FailedInvoices) && slices.Equal(a.Overrides, b.Overrides)
}
