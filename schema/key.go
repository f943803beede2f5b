package schema

import "time"

// KeyIssue is what a key is given when it is issued or rotated.
type KeyIssue struct {
	// Fingerprint stands for the secret, which Tallygate never stores.
	Fingerprint string `json:"fingerprint"`
	// Labels go on each of the key's calls. A rotation with none keeps those that the key has.
	Labels map[string]string `json:"labels,omitempty"`
}

// Key is an API key that was issued to an account.
type Key struct {
	Account string `json:"account"`
	// Name is what checks, commands and reports call the key.
	Name string `json:"name"`
	// Status is active, expired or revoked.
	Status      string            `json:"status"`
	Fingerprint string            `json:"fingerprint"`
	Labels      map[string]string `json:"labels"`
	// Issued is when the key got its present secret.
	Issued time.Time `json:"issued"`
	// Until is when the key ends or ended, or zero if it has no end.
	Until time.Time `json:"until,omitzero"`
	// FormerUntil is set while the secret from before a rotation still works.
	FormerUntil time.Time `json:"former_until,omitzero"`
}
