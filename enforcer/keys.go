package enforcer

import (
	"net/http"

	"github.com/tallygate/tallygate/internal/core/apikey"
	"github.com/tallygate/tallygate/schema"
)

// Authenticate returns the key that Tallygate issued with this secret. It reads local memory.
// Its error is worded for the caller who sent the secret. Answer that with 401, but with 503
// if Stats says that the enforcer is not ready.
func (e *Enforcer) Authenticate(secret string) (schema.Key, error) {
	if secret == "" {
		return schema.Key{}, apikey.ErrMissing
	}
	select {
	case <-e.ready:
		return e.node.Key(Fingerprint(secret), e.clock.Now())
	default:
		return schema.Key{}, apikey.ErrNotLoaded
	}
}

// IdentifyByKey is an HTTPConfig's Identify for callers whose keys Tallygate issued.
func (e *Enforcer) IdentifyByKey(r *http.Request, check *schema.Check) error {
	key, err := e.Authenticate(APIKey(r))
	check.Account, check.Key = key.Account, key.Name
	return err
}

// KeyLimits describes the limits that count one key of an account, and those that count the key's labels.
func (e *Enforcer) KeyLimits(account, key string) []schema.LimitUse {
	return e.node.KeyLimits(account, key, e.clock.Now())
}
