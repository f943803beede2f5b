package enforcer

import (
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/core/apikey"
	"github.com/tallygate/tallygate/internal/core/node"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// A key that another node has just issued may still be on its way to this one.
const newKeyWait, newKeyPoll = 250 * time.Millisecond, 5 * time.Millisecond

// Authenticate returns the key that Tallygate issued with this secret. It reads local memory.
// If the secret looks like an issued one and is not known, it waits up to 250 ms for the key to arrive.
// Its error is worded for the caller who sent the secret. Answer that with 401, but with 503
// if Stats says that the enforcer is not ready.
func (e *Enforcer) Authenticate(secret string) (schema.Key, error) {
	for waited := time.Duration(0); ; waited += newKeyPoll {
		key, err := e.knownKey(secret)
		mayArrive := errors.Is(err, node.ErrUnknownKey) && strings.HasPrefix(secret, wire.SecretPrefix)
		if !mayArrive || waited >= newKeyWait {
			return key, err
		}
		time.Sleep(newKeyPoll)
	}
}

func (e *Enforcer) knownKey(secret string) (schema.Key, error) {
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
