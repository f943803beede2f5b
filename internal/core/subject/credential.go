package subject

import (
	"maps"
	"slices"
	"time"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/util/pack"
	"github.com/tallygate/tallygate/schema"
)

// Credential is what makes a key one that Tallygate has issued. Its Labels are never changed in place.
type Credential struct {
	Fingerprint string
	Labels      map[string]string
	// Until is when it expires or was revoked, or counter.Never.
	Issued, Until int64
	Revoked       bool
	// Former is the fingerprint from before a rotation, which works until FormerUntil.
	Former      string
	FormerUntil int64
}

// Issued returns the credential of a key's standing, or nil. It accepts a nil Standing.
func (s *Standing) Issued() *Credential {
	if s == nil {
		return nil
	}
	return s.Credential
}

// KeyLabels returns the labels of an issued key. It accepts a nil Standing.
func (s *Standing) KeyLabels() map[string]string {
	if c := s.Issued(); c != nil {
		return c.Labels
	}
	return nil
}

// Active reports whether the key works. It accepts a nil Credential.
func (c *Credential) Active(now int64) bool { return c != nil && !c.Revoked && now < c.Until }

// KeepUntil returns when nodes may forget the key. They never forget a revoked one, or a row in a keys file would bring it back.
func (c *Credential) KeepUntil() int64 {
	if c.Revoked {
		return counter.Never
	}
	return c.Until
}

// End returns when the secret with a fingerprint stops working, or zero if it is not the key's.
func (c *Credential) End(fingerprint string) int64 {
	switch {
	case c == nil:
		return 0
	case fingerprint == c.Fingerprint:
		return c.Until
	case fingerprint == c.Former:
		return min(c.Until, c.FormerUntil)
	}
	return 0
}

// Describe returns the key as it is at now.
func (c *Credential) Describe(account, name string, now int64) schema.Key {
	key := schema.Key{Account: account, Name: name, Status: "active", Fingerprint: c.Fingerprint, Labels: map[string]string{}, Issued: time.Unix(0, c.Issued).UTC()}
	maps.Copy(key.Labels, c.Labels)
	if c.Until != counter.Never {
		key.Until = time.Unix(0, c.Until).UTC()
	}
	switch {
	case c.Revoked:
		key.Status = "revoked"
	case !c.Active(now):
		key.Status = "expired"
	case now < c.FormerUntil:
		key.FormerUntil = time.Unix(0, c.End(c.Former)).UTC()
	}
	return key
}

func (c *Credential) write(w *pack.Writer) {
	w.String(c.Fingerprint)
	w.Int(c.Issued)
	w.Int(c.Until)
	w.Bool(c.Revoked)
	w.String(c.Former)
	w.Int(c.FormerUntil)
	w.Len(len(c.Labels))
	for _, name := range slices.Sorted(maps.Keys(c.Labels)) {
		w.String(name)
		w.String(c.Labels[name])
	}
}

func readCredential(r *pack.Reader) *Credential {
	c := &Credential{Fingerprint: r.String(), Issued: r.Int(), Until: r.Int(), Revoked: r.Bool(), Former: r.String(), FormerUntil: r.Int()}
	for range r.Len() {
		if c.Labels == nil {
			c.Labels = map[string]string{}
		}
		name := r.String()
		c.Labels[name] = r.String()
	}
	return c
}
