package node

import (
	"strconv"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// lockedCall is a check or a record, with its subjects locked.
type lockedCall struct {
	node    *Node
	rules   *rules
	now     int64
	caller  subject.Caller
	shard   *shard
	account subjectHash
	// subjects has the subjects looked up so far. A check by address alone has an
	// subject for the empty account, which only its refusals are merged under.
	subjects    [wire.Scopes]*cachedSubject
	holdsShared bool
	// changed is set once a record has been applied to the subjects.
	changed bool
	// former is set for a record of an earlier run: it is that run's id, and formerTime the record's time.
	former     uint64
	formerTime int64
}

// begin locks the subjects of a call with e's names. The caller must call end.
func (c *lockedCall) begin(n *Node, e *schema.Event, now int64) {
	c.node, c.rules, c.account = n, n.rules.Load(), hashAccount(e.Account)
	c.shard = n.shardOf(c.account)
	if e.Key == "" || e.Account == "" {
		c.shard.Lock()
	} else {
		key := hashWithin(c.account, wire.ScopeKey, e.Key)
		c.shard.Lock()
		c.subjects[wire.ScopeKey] = c.shard.lookUp(key, wire.ScopeKey)
	}
	c.subjects[wire.ScopeAccount] = c.shard.lookUp(c.account, wire.ScopeAccount)
	c.now = n.pastEdge(c.rules, now)
	if account := &c.subjects[wire.ScopeAccount].state; e.Account != "" && account.Behind(c.rules.Policy, c.now) {
		catchUp(account, c.rules.Policy, c.now)
	}
	c.identify()
	c.caller.Labels = e.Labels
}

// catchUp brings the node's copy of an account to a time. Only the fold keeps the journal of that.
func catchUp(account *subject.State, p *policy.Policy, now int64) {
	account.CatchUp(p, now)
	account.Standing.Funds.TakeMoves()
}

// identify sets the caller from the subjects.
func (c *lockedCall) identify() {
	var key *subject.Standing
	if cached := c.subjects[wire.ScopeKey]; cached != nil {
		key = cached.state.Standing
	}
	c.caller = subject.NewCaller(c.rules.Policy, c.subjects[wire.ScopeAccount].state.Standing, key)
}

func (c *lockedCall) end() {
	c.unlockShared()
	for _, e := range c.subjects[:wire.ScopeIP] {
		if c.changed && e != nil {
			c.node.reviewPasses(c.shard, e, e.state.Standing, &c.caller, c.now)
		}
	}
	c.shard.Unlock()
}

func (c *lockedCall) lockShared() {
	if !c.holdsShared {
		c.node.shared.Lock()
		c.holdsShared = true
	}
}

func (c *lockedCall) unlockShared() {
	if c.holdsShared {
		c.node.shared.Unlock()
		c.holdsShared = false
	}
}

// lookUp returns a subject that is ready for use.
func (s *shard) lookUp(hash subjectHash, scope wire.Scope) *cachedSubject {
	e := s.find(hash, scope)
	e.unpack()
	return e
}

// find returns a subject that may be packed.
func (s *shard) find(hash subjectHash, scope wire.Scope) *cachedSubject {
	e := s.subjects.get(hash)
	if e == nil {
		e = &cachedSubject{through: wire.NoPosition, scope: scope}
		s.subjects.add(hash, e)
	}
	return e
}

// lookUp returns the call's subject in a scope, or nil if e names none. It may
// change e's address or origin to an overflow subject.
func (c *lockedCall) lookUp(e *schema.Event, scope wire.Scope) *cachedSubject {
	if scope.Shared() {
		return c.lookUpShared(e, scope)
	}
	if e.Account == "" {
		return nil
	}
	if scope == wire.ScopeUser && e.User != "" && c.subjects[scope] == nil {
		c.subjects[scope] = c.shard.lookUp(hashWithin(c.account, scope, e.User), scope)
	}
	return c.subjects[scope]
}

// Callers choose their own addresses and origins, so a node counts only so many
// apart. Evicting one would forgive it. Instead, each that is new while the node
// is full shares one of a few overflow subjects, the same on every node.
const (
	overflowPrefix   = "overflow-"
	overflowSubjects = 1024
)

func (c *lockedCall) lookUpShared(e *schema.Event, scope wire.Scope) *cachedSubject {
	name := &e.IP
	if scope == wire.ScopeOrigin {
		name = &e.Origin
	}
	if *name == "" {
		return nil
	}
	c.lockShared()
	if c.subjects[scope] == nil {
		c.subjects[scope] = c.node.lookUpShared(scope, *name)
		if c.subjects[scope] == nil {
			*name = overflowPrefix + strconv.FormatUint(xxh3.HashString(*name)%overflowSubjects, 10)
			c.subjects[scope] = c.node.lookUpShared(scope, *name)
		}
	}
	return c.subjects[scope]
}

// lookUpShared returns an address's or origin's subject, or nil if there is no room for it.
func (n *Node) lookUpShared(scope wire.Scope, name string) *cachedSubject {
	hash := hashWithin(noAccount, scope, name)
	e := n.shared.subjects.get(hash)
	if e == nil && (n.shared.count[scope] < n.maxShared || isOverflow(name)) {
		e = &cachedSubject{through: wire.NoPosition, scope: scope}
		n.shared.subjects.add(hash, e)
		n.shared.count[scope]++
	}
	return e
}

func isOverflow(name string) bool {
	number, ok := strings.CutPrefix(name, overflowPrefix)
	i, err := strconv.Atoi(number)
	return ok && err == nil && i >= 0 && i < overflowSubjects && number == strconv.Itoa(i)
}
