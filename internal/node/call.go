package node

import (
	"strconv"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/tallygate/tallygate/internal/subject"
	"github.com/tallygate/tallygate/internal/wire"
	"github.com/tallygate/tallygate/schema"
)

var noNames schema.Event

// call is a check or a record, with its subjects locked.
type call struct {
	node    *Node
	rules   *rules
	now     int64
	caller  subject.Caller
	shard   *shard
	account subjectHash
	// entries has the subjects looked up so far. A check by address alone has an
	// entry for the empty account, which only its refusals are tallied under.
	entries     [wire.Scopes]*entry
	holdsShared bool
	// changed is set once a record has been applied to the entries.
	changed bool
}

// begin locks the subjects of a call with e's names. The caller must call end.
func (c *call) begin(n *Node, e *schema.Event, now int64) {
	c.node, c.rules, c.account = n, n.rules.Load(), hashAccount(e.Account)
	c.shard = n.shardOf(c.account)
	if e.Key == "" || e.Account == "" {
		c.shard.Lock()
	} else {
		key := hashWithin(c.account, wire.ScopeKey, e.Key)
		c.shard.Lock()
		c.entries[wire.ScopeKey] = c.shard.entry(key, wire.ScopeKey)
	}
	c.entries[wire.ScopeAccount] = c.shard.entry(c.account, wire.ScopeAccount)
	c.now = n.pastEdge(c.rules, now)
	c.identify()
}

// identify sets the caller from the entries.
func (c *call) identify() {
	var key *subject.Standing
	if entry := c.entries[wire.ScopeKey]; entry != nil {
		key = entry.state.Standing
	}
	c.caller = subject.NewCaller(c.rules.Policy, c.entries[wire.ScopeAccount].state.Standing, key)
}

func (c *call) end() {
	c.unlockShared()
	for _, e := range c.entries[:wire.ScopeIP] {
		if c.changed && e != nil && !e.coversPasses(&c.caller, c.now) {
			c.node.revokePasses(c.shard, c.now)
		}
	}
	c.shard.Unlock()
}

func (c *call) lockShared() {
	if !c.holdsShared {
		c.node.shared.Lock()
		c.holdsShared = true
	}
}

func (c *call) unlockShared() {
	if c.holdsShared {
		c.node.shared.Unlock()
		c.holdsShared = false
	}
}

func (s *shard) entry(hash subjectHash, scope wire.Scope) *entry {
	e := s.entries.get(hash)
	if e == nil {
		e = &entry{through: wire.NoPosition, scope: scope}
		s.entries.add(hash, e)
	}
	return e
}

// entry returns the call's subject in a scope, or nil if e names none. It may
// change e's address or origin to an overflow subject.
func (c *call) entry(e *schema.Event, scope wire.Scope) *entry {
	if scope.Shared() {
		return c.sharedEntry(e, scope)
	}
	if e.Account == "" {
		return nil
	}
	if scope == wire.ScopeUser && e.User != "" && c.entries[scope] == nil {
		c.entries[scope] = c.shard.entry(hashWithin(c.account, scope, e.User), scope)
	}
	return c.entries[scope]
}

// Callers choose their own addresses and origins, so a node counts only so many
// apart. Evicting one would forgive it. Instead, each that is new while the node
// is full shares one of a few overflow subjects, the same on every node.
const (
	overflowPrefix   = "overflow-"
	overflowSubjects = 1024
)

func (c *call) sharedEntry(e *schema.Event, scope wire.Scope) *entry {
	name := &e.IP
	if scope == wire.ScopeOrigin {
		name = &e.Origin
	}
	if *name == "" {
		return nil
	}
	c.lockShared()
	if c.entries[scope] == nil {
		if c.entries[scope] = c.node.sharedEntry(scope, *name); c.entries[scope] == nil {
			*name = overflowPrefix + strconv.FormatUint(xxh3.HashString(*name)%overflowSubjects, 10)
			c.entries[scope] = c.node.sharedEntry(scope, *name)
		}
	}
	return c.entries[scope]
}

// sharedEntry returns an address's or origin's entry, or nil if there is no room for it.
func (n *Node) sharedEntry(scope wire.Scope, name string) *entry {
	hash := hashWithin(noAccount, scope, name)
	e := n.shared.entries.get(hash)
	if e == nil && (n.shared.count[scope] < n.maxShared || isOverflow(name)) {
		e = &entry{through: wire.NoPosition, scope: scope}
		n.shared.entries.add(hash, e)
		n.shared.count[scope]++
	}
	return e
}

func isOverflow(name string) bool {
	number, ok := strings.CutPrefix(name, overflowPrefix)
	i, err := strconv.Atoi(number)
	return ok && err == nil && i >= 0 && i < overflowSubjects && number == strconv.Itoa(i)
}
