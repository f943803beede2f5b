package node

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// The errors of Key, which are worded for the caller that sent the secret.
var (
	ErrUnknownKey = errors.New("the API key is not known")
	ErrEndedKey   = errors.New("the API key no longer works")
)

// keyIndex says which key to ask about a fingerprint. Only that key's state says whether the
// secret works, so a node that has missed a revocation is put right as it is for an unban.
type keyIndex struct {
	sync.RWMutex
	holders map[string][]keyHolder
	// labelled is set once any key has had labels.
	labelled atomic.Bool
}

type keyHolder struct {
	account, name string
	// keepUntil is when the secret may be forgotten, as of the last push.
	keepUntil int64
}

// note takes in a key's pushed credential.
func (x *keyIndex) note(id wire.Subject, c *subject.Credential) {
	if len(c.Labels) > 0 {
		x.labelled.Store(true)
	}
	x.Lock()
	defer x.Unlock()
	if x.holders == nil {
		x.holders = map[string][]keyHolder{}
	}
	for _, fingerprint := range [...]string{c.Fingerprint, c.Former} {
		holder := keyHolder{id.Account, id.ID, c.End(fingerprint)}
		if c.Revoked {
			holder.keepUntil = c.KeepUntil()
		}
		if fingerprint == "" || slices.Contains(x.holders[fingerprint], holder) {
			continue
		}
		// A copy, since a reader may be going through the list.
		others := slices.DeleteFunc(slices.Clone(x.holders[fingerprint]), func(h keyHolder) bool { return h.account == id.Account && h.name == id.ID })
		x.holders[fingerprint] = append(others, holder)
	}
}

func (x *keyIndex) find(fingerprint string) []keyHolder {
	x.RLock()
	defer x.RUnlock()
	return x.holders[fingerprint]
}

// sweep drops the secrets that ended a while ago.
func (x *keyIndex) sweep(now int64) {
	x.Lock()
	defer x.Unlock()
	visited := 0
	for fingerprint, holders := range x.holders {
		if !slices.ContainsFunc(holders, func(h keyHolder) bool { return h.keepUntil > now-subject.KeepEmptied }) {
			delete(x.holders, fingerprint)
		}
		visited++
		if visited%256 == 0 { // lets callers in
			x.Unlock()
			x.Lock()
		}
	}
}

// Key returns the issued key whose secret has a fingerprint, if that secret works.
func (n *Node) Key(fingerprint string, now int64) (key schema.Key, err error) {
	err = ErrUnknownKey
	for _, holder := range n.keys.find(fingerprint) {
		issued := n.credential(holder.account, holder.name)
		switch end := issued.End(fingerprint); {
		case end == 0:
		case now < end && issued.Active(now) && err == nil:
			return schema.Key{}, fmt.Errorf("%w: its secret was issued twice, so it is not known whom to bill", ErrEndedKey)
		case now < end && issued.Active(now):
			key, err = issued.Describe(holder.account, holder.name, now), nil
		case err != nil:
			err = fmt.Errorf("%w: it has expired, or was rotated or revoked", ErrEndedKey)
		}
	}
	return key, err
}

// credential returns that of an issued key, or nil. A node never changes one.
func (n *Node) credential(account, name string) *subject.Credential {
	hash := hashAccount(account)
	s := n.shardOf(hash)
	s.Lock()
	defer s.Unlock()
	e := s.subjects.get(hashWithin(hash, wire.ScopeKey, name))
	if e == nil {
		return nil
	}
	e.unpack()
	return e.state.Standing.Issued()
}

// KeyLabels returns the labels of an issued key, which the caller must not change.
func (n *Node) KeyLabels(account, name string) map[string]string {
	if issued := n.credential(account, name); issued != nil {
		return issued.Labels
	}
	return nil
}

// labelByKey puts the labels of a prepared event's key on it. Those of its whole admission
// stand, so that a call in flight settles where it is held, though its key has moved to another team.
func (n *Node) labelByKey(e *schema.Event, admission string) (err error) {
	if e.Key == "" || !n.keys.labelled.Load() {
		return nil
	}
	labels := maps.Clone(n.KeyLabels(e.Account, e.Key))
	if len(labels) == 0 {
		return nil
	}
	maps.Copy(labels, wire.AdmittedLabels(admission))
	e.Labels, err = withKeyLabels(e.Labels, labels)
	return err
}

// KeyLimits describes the limits that count a key, and those that count its labels.
func (n *Node) KeyLimits(account, key string, now int64) []schema.LimitUse {
	var c lockedCall
	e := schema.Event{Account: account, Key: key}
	c.begin(n, &e, now)
	defer c.end()
	if c.subjects[wire.ScopeKey] == nil {
		return []schema.LimitUse{}
	}
	c.endPasses()
	e.Labels = c.caller.Key.KeyLabels()
	uses := c.subjects[wire.ScopeKey].state.LimitsOf(wire.Subject{Scope: wire.ScopeKey, ID: key}, c.rules.Policy, c.caller.Account, now)
	for _, name := range c.rules.Labels {
		if label := c.lookUpLabel(&e, name); label != nil {
			uses = append(uses, label.state.LimitsOf(wire.LabelSubject(account, name, e.Labels[name]), c.rules.Policy, c.caller.Account, now)...)
		}
	}
	return uses
}
