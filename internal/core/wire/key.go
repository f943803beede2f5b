package wire

import (
	"fmt"
	"regexp"

	"github.com/tallygate/tallygate/schema"
)

// SecretPrefix starts the secret of each key that Tallygate issues.
const SecretPrefix = "sk-tg-"

// maxKeyLabels leaves a call room for labels of its own.
const maxKeyLabels = MaxLabels - 2

var isFingerprint = regexp.MustCompile(`^key_[0-9a-f]{32}$`).MatchString

func checkIssue(issue *schema.KeyIssue) error {
	switch {
	case issue == nil:
		return nil
	case !isFingerprint(issue.Fingerprint):
		return bad("issue.fingerprint", "must be key_ and the first 32 hex digits of the secret's SHA-256, in lower case")
	case len(issue.Labels) > maxKeyLabels:
		return bad("labels", fmt.Sprintf("has more than the %d that a key may have", maxKeyLabels))
	}
	for name, value := range issue.Labels {
		if value == "" {
			return bad(fmt.Sprintf("labels.%.64s", name), "is empty")
		}
	}
	return CheckLabels(issue.Labels)
}
