package node

import (
	"maps"
	"sync"

	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// MaxLabelValues is how many values of its labels an account may have in limits' counts. Past that,
// a check with a new value is refused. Usage that is reported all the same is still counted.
const MaxLabelValues = 10_000

// labelValues counts each account's subjects that are labels. Its lock is taken after a shard's.
type labelValues struct {
	sync.Mutex
	accounts map[*cachedSubject]subjectHash
	counts   map[subjectHash]int
}

func (v *labelValues) add(label *cachedSubject, account subjectHash) {
	v.Lock()
	defer v.Unlock()
	if v.accounts == nil {
		v.accounts, v.counts = map[*cachedSubject]subjectHash{}, map[subjectHash]int{}
	}
	v.accounts[label] = account
	v.counts[account]++
}

func (v *labelValues) remove(label *cachedSubject) {
	v.Lock()
	defer v.Unlock()
	account := v.accounts[label]
	delete(v.accounts, label)
	v.counts[account]--
	if v.counts[account] == 0 {
		delete(v.counts, account)
	}
}

func (v *labelValues) full(account subjectHash) bool {
	v.Lock()
	defer v.Unlock()
	return v.counts[account] >= MaxLabelValues
}

// findLabel returns the subject with an id such as team=red, which may be packed. The caller holds the shard's lock.
func (n *Node) findLabel(s *shard, account subjectHash, id string) *cachedSubject {
	hash := hashWithin(account, wire.ScopeLabel, id)
	e := s.subjects.get(hash)
	if e == nil {
		e = s.find(hash, wire.ScopeLabel)
		n.labelValues.add(e, account)
	}
	return e
}

// lookUpLabel returns the subject that is e's value of a label, or nil if it has none.
func (c *lockedCall) lookUpLabel(e *schema.Event, name string) *cachedSubject {
	if e.Account == "" || e.Labels[name] == "" {
		return nil
	}
	label := c.node.findLabel(c.shard, c.account, wire.LabelSubject("", name, e.Labels[name]).ID)
	label.unpack()
	return label
}

// lookUpFor returns the subject that a limit counts the call for, or nil.
func (c *lockedCall) lookUpFor(e *schema.Event, l *policy.Limit) *cachedSubject {
	if l.Label != "" {
		return c.lookUpLabel(e, l.Label)
	}
	return c.lookUp(e, l.Scope)
}

// hasNoRoomFor reports whether a limit would have to count one value too many for the check.
func (c *runningCheck) hasNoRoomFor(l *policy.Limit) bool {
	id, has := l.SubjectOf(&c.event)
	return has && c.shard.subjects.get(hashWithin(c.account, wire.ScopeLabel, id.ID)) == nil && c.node.labelValues.full(c.account)
}

// withKeyLabels returns a call's labels with those of its key, which win: a caller cannot leave its key's team.
func withKeyLabels(own, key map[string]string) (map[string]string, error) {
	if len(own) == 0 {
		return key, nil
	}
	all := maps.Clone(own)
	maps.Copy(all, key)
	return all, wire.CheckLabels(all)
}

// admission returns that of the check, which carries the labels that limits count.
func (c *runningCheck) admission(stamp wire.Stamp, held bool) string {
	all := c.event.Labels
	c.event.Labels = c.countedLabels()
	if c.rules.chargesRequests {
		c.event.Labels = wire.WithQuote(c.event.Labels, c.cost, c.caller.Plan.Name)
	}
	admission := wire.Admission(&c.event, stamp, held)
	c.event.Labels = all
	return admission
}

func (c *runningCheck) countedLabels() (counted map[string]string) {
	for _, name := range c.rules.Labels {
		if value := c.event.Labels[name]; value != "" {
			if counted == nil {
				counted = map[string]string{}
			}
			counted[name] = value
		}
	}
	return counted
}
