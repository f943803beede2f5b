package node

import (
	"net/http"
	"slices"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// pass lets a busy caller that is far from its limits skip them. Weighing a check
// reads a dozen cache lines, and using a pass reads one. It still takes its shard's lock, so it
// can wait for a chunk of a Flush, as any check can.
//
// A pass sets room aside in each subject of its route, and each Flush counts what it has
// let through. It changes no verdict, as long as the rest of the node does two things:
// it calls reviewPasses after it changes a subject, and endPasses before it relies on
// exact counts. No kind of limit knows of passes, and a new one gets none: see passable.
type pass struct {
	// until is when a window or the caller's terms may next change, and at the time of the last use.
	until, at  int64
	left, used int32
	rules      *rules
	allowances map[string]int64
	route      *route
}

// route is whom a pass is for.
type route struct {
	names
	subjects [wire.Scopes]*cachedSubject
}

const (
	// A pass takes at most a share of the room, so that several fit and a caller near a limit gets none.
	passShare, smallestPass, largestPass = 4, 8, 4096
	// busyShard is how many groups of merged checks show that passes will be used before the next Flush.
	busyShard = 16
)

// passable reports whether a limit's verdict on a plain check is known to depend on its room alone.
func passable(l *policy.Limit) bool {
	known := slices.Contains([]policy.Kind{policy.Calendar, policy.Sliding, policy.Bucket, policy.Credit, policy.Size}, l.Kind)
	return known && l.Scope <= wire.ScopeUser && l.Growth == nil && l.RefuseAt.IsZero() && !l.Shadow && l.MinKeys == 0 && (!l.Strict || !l.Meter.Requests)
}

// usePass allows a check that has a pass. Otherwise it returns the id that one would have,
// or zero unless the check is one request and asks for nothing more. The names need no
// validation, since only valid ones were ever given a pass.
func (n *Node) usePass(c *schema.Check, now int64, v *schema.Verdict) (id subjectHash, passed bool) {
	plain := !c.Describe && c.Account != "" && (c.Requests == 1 || c.Requests == 0 && !c.NoRequest) &&
		c.ID == "" && c.Sizes == nil && c.Labels == nil && c.HoldFor == 0 && !c.NoUsage && !hasEstimate(c)
	if !plain || n.doubt.Load() != nil || n.sink.Full() {
		return id, false
	}
	id = hashAccount(c.Account)
	s, rules := n.shardOf(id), n.rules.Load()
	for i, name := range [...]string{c.Key, c.User, c.Model, c.Endpoint, c.Actor, c.IP, c.Origin} {
		if name != "" {
			id = hashWithin(id, wire.ScopeKey+wire.Scope(i), name)
		}
	}
	now = n.pastEdge(rules, now)
	s.Lock()
	defer s.Unlock()
	p := &s.passes.find(id).value
	if p.left == 0 || now >= p.until || p.rules != rules {
		return id, false
	}
	p.left, p.used, p.at = p.left-1, p.used+1, max(p.at, now)
	*v = schema.Verdict{Allowed: true, Status: http.StatusOK, Admission: wire.PlainAdmission, Allowances: p.allowances}
	return id, true
}

// offerPass gives one to a plain check that was just allowed, if it is likely to be used.
func (c *runningCheck) offerPass(id subjectHash) {
	s, newest := c.shard, c.leaf().newestMerged
	if id == (subjectHash{}) || c.holds || len(c.event.Labels) > 0 || !c.cost.IsZero() || c.caller.Key.RiskAt(c.now) != policy.Normal ||
		newest < s.firstMerged || len(s.merged) < busyShard && s.merged[newest-s.firstMerged].requests < 2 {
		return
	}
	size := int64(largestPass)
	for i := range s.limits {
		it := &s.limits[i]
		if !passable(it.limit) {
			return
		}
		if it.count != nil && it.limit.Meter.Requests {
			spare, _ := it.count.Spare(it.limit, it.terms).Split()
			size = min(size, (spare-it.cached.reserved)/passShare)
		}
	}
	if size < smallestPass {
		return
	}
	if old := s.passes.find(id); old.empty() {
		s.passes.add(id, pass{})
	} else {
		c.node.countPass(s, &old.value, true, c.now)
	}
	var r *route
	if last := len(s.spareRoutes) - 1; last < 0 {
		r = new(route)
	} else {
		r, s.spareRoutes = s.spareRoutes[last], s.spareRoutes[:last]
	}
	r.subjects = c.subjects
	r.set(&c.event)
	r.reserve(size)
	until := min(c.now-c.now%c.rules.span+c.rules.span, c.caller.NextChange(c.now))
	if account := c.caller.Account; account != nil {
		until = min(until, account.Funds.Next(c.now))
	}
	s.passes.find(id).value = pass{until, c.now, int32(size), 0, c.rules, c.caller.Plan.Allowances, r}
}

func (r *route) reserve(requests int64) {
	for _, e := range &r.subjects {
		if e != nil {
			e.reserved += requests
		}
	}
}

// countPass counts what a pass has let through. If the pass ends, it frees the rest of its room.
func (n *Node) countPass(s *shard, p *pass, ends bool, now int64) {
	r, requests := p.route, int64(p.used)
	if ends {
		r.reserve(-int64(p.left))
		s.spareRoutes = append(s.spareRoutes, r)
	}
	if requests == 0 {
		return
	}
	c := lockedCall{node: n, rules: n.rules.Load(), now: p.at, shard: s, subjects: r.subjects}
	c.identify()
	event := r.event()
	var selection policy.Selection
	for _, l := range c.caller.Plan.Limits {
		e := r.subjects[l.Scope]
		countsRequests := l.Meter.Requests && l.Kind.HasCounter() && l.Kind != policy.Concurrent
		if selection.Applies(l, &event) && e != nil && countsRequests {
			e.addUnsent(&c.caller, subject.Change{Limit: l, Stamp: wire.Stamp{Node: n.id}, At: p.at, Used: fixed.Int(requests), Admitted: true}, max(now, p.at))
		}
	}
	c.merge(c.leaf(), &r.names, requests)
	c.touch()
	r.reserve(-requests)
	p.used = 0
}

// countPasses counts all of a shard's, and ends those that are idle or out of time, or all.
func (n *Node) countPasses(s *shard, endAll bool, now int64, pause func()) {
	s.passes.filter(func(p *pass) bool {
		ends := endAll || p.used == 0 || p.until <= now
		n.countPass(s, p, ends, now)
		return !ends
	}, pause)
}

func (s *shard) hasPasses() bool { return s.passes.count > 0 }

// trimPasses frees the spare routes that a burst left behind.
func (s *shard) trimPasses() {
	s.spareRoutes = slices.Clone(s.spareRoutes[:min(len(s.spareRoutes), fewestCells)])
}

// endPasses makes the counters of the call's account include every check so far, and
// reports whether that may have changed them.
func (c *lockedCall) endPasses() bool {
	had := c.subjects[wire.ScopeAccount].reserved > 0
	if had {
		c.node.countPasses(c.shard, true, c.now, func() {})
	}
	return had
}

// meetsPasses reports whether a check that has been weighed depends on what passes
// have let through, or needs the room that they have set aside.
func (c *runningCheck) meetsPasses(check *schema.Check) bool {
	if c.subjects[wire.ScopeAccount].reserved == 0 {
		return false
	}
	block, _ := c.blocked()
	return check.Describe || c.refused || block != "" || slices.ContainsFunc(c.shard.limits, func(it appliedLimit) bool {
		return it.count != nil && it.cached.reserved > 0 && it.limit.Meter.Requests &&
			(!passable(it.limit) || !it.count.Fits(it.limit, it.terms, it.need.Add(fixed.Int(it.cached.reserved))))
	})
}

// reviewPasses ends a shard's passes if a subject no longer has room for what is reserved in it,
// or if anything but room has changed since its standing was before.
func (n *Node) reviewPasses(s *shard, e *cachedSubject, before *subject.Standing, caller *subject.Caller, now int64) {
	if e.reserved == 0 {
		return
	}
	ends := !before.SameRules(e.state.Standing)
	for _, l := range caller.Plan.Limits {
		if l.Scope == e.scope && l.Kind.HasCounter() && passable(l) {
			count := e.state.Find(l.Counter)
			if count == nil {
				count = &counter.Counter{}
			}
			ends = ends || !count.Fits(l, caller.Advance(l, count, now), l.Meter.Amount(&schema.Usage{Requests: e.reserved}, fixed.Dec{}))
		}
	}
	if ends {
		n.countPasses(s, true, now, func() {})
	}
}
