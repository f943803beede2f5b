package ledger

import (
	"errors"
	"fmt"

	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// changeKey issues, rotates, expires or revokes a key. A name keeps its usage, bans and overrides through all of them.
func (f *Fold) changeKey(c *schema.Command, key *tracked) error {
	now, issued := f.current.Arrived, key.state.Standing.Issued()
	switch {
	case c.Type == schema.IssueKey && issued.Active(now):
		return fmt.Errorf("key: the account already has a key named %q: rotate it, or choose another name", c.Key)
	case c.Issue != nil && issued.End(c.Issue.Fingerprint) != 0:
		return errors.New("issue.fingerprint: the key has had this secret already")
	case c.Type == schema.IssueKey:
		f.stand(key).Credential = &subject.Credential{Fingerprint: c.Issue.Fingerprint, Labels: c.Issue.Labels, Issued: now, Until: endOf(c)}
	case issued == nil:
		return fmt.Errorf("key: no key named %q was issued to the account; one in a keys file ends when its row is removed", c.Key)
	case c.Type == schema.RevokeKey:
		issued.Revoked, issued.Until = true, min(issued.Until, now)
	case !issued.Active(now):
		return fmt.Errorf("key: %q ended at %s: issue it again", c.Key, formatTime(issued.Until))
	case c.Type == schema.ExpireKey:
		issued.Until = endOf(c)
	default:
		rotate(issued, c, now)
	}
	return nil
}

func rotate(key *subject.Credential, c *schema.Command, now int64) {
	key.Former, key.FormerUntil = key.Fingerprint, now
	if !c.Until.IsZero() {
		key.FormerUntil = c.Until.UnixNano()
	}
	key.Fingerprint, key.Issued = c.Issue.Fingerprint, now
	if len(c.Issue.Labels) > 0 {
		key.Labels = c.Issue.Labels
	}
}

// labelByKey gives a call the labels of its key that it lacks, and reports whether it lacked any. A node
// has done so already, but a plain producer and a node of the first release know no keys.
func labelByKey(in *Input) bool {
	r, key := &in.Record, in.subjects[wire.ScopeKey]
	if key == nil || !r.Kind.HasEvent() || r.Kind == wire.KindCorrection {
		return false
	}
	lacked := false
	for name, value := range key.state.Standing.KeyLabels() {
		if r.Event.Labels[name] != "" {
			continue
		}
		if r.Event.Labels == nil {
			r.Event.Labels = map[string]string{}
		}
		r.Event.Labels[name], lacked = value, true
	}
	return lacked
}

// endsStretch reports whether a record changes what those after it need.
func endsStretch(r *wire.Record) bool {
	return r.Kind == wire.KindPolicy || r.Kind == wire.KindCommand && r.Command != nil && r.Command.Issue != nil
}
