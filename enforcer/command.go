package enforcer

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tallygate/tallygate/internal/core/apikey"
	"github.com/tallygate/tallygate/internal/core/push"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/producer"
	"github.com/tallygate/tallygate/schema"
)

// RefusedError is the answer to a command that does not fit its account's state,
// such as a spend limit above the plan's, or a held quota that is used up.
type RefusedError struct{ Reason string }

func (e *RefusedError) Error() string { return e.Reason }

// askAgain is how often a command is resent while no answer comes. An answer is
// pushed only once, and an outage of NATS can lose it; the id makes resending safe.
const askAgain = 2 * time.Second

// Command sends a command through the log, waits until it has been applied, and
// returns the account. This node's checks reflect it from then on.
//
// The error is a *schema.FieldError or a *RefusedError if nothing changed. After
// any other, the command may still be applied: send it again with the same ID.
func (e *Enforcer) Command(ctx context.Context, command schema.Command) (schema.Account, error) {
	if command.ID == "" {
		command.ID = wire.NewID()
	}
	if err := e.refuseSecret(ctx, &command); err != nil {
		return schema.Account{}, err
	}
	if err := wire.CheckCommand(&command); err != nil {
		return schema.Account{}, err
	}
	answer := e.answers.expect(&command)
	defer e.answers.forget(answer)
	if err := e.node.Command(&command); err != nil {
		return schema.Account{}, err
	}
	for {
		select {
		case refusal := <-answer.refusal:
			if refusal != "" {
				return schema.Account{}, &RefusedError{refusal}
			}
			return e.Account(command.Account), nil
		case <-time.After(askAgain):
			_ = e.node.Command(&command) // the first copy is queued, whatever becomes of this one
		case <-e.running.Done():
			return schema.Account{}, producer.ErrClosed
		case <-ctx.Done():
			return schema.Account{}, fmt.Errorf("command %q is queued but not yet confirmed: %w", command.ID, context.Cause(ctx))
		}
	}
}

// refuseSecret keeps a key's secret out of the log. A command on it would change no key.
func (e *Enforcer) refuseSecret(ctx context.Context, c *schema.Command) error {
	if key, err := e.knownKey(c.Key); err == nil {
		return apikey.SecretError(key.Name)
	}
	if c.Key == "" || apikey.Vouched(ctx) || e.node.Knows(c.Account, c.Key) {
		return nil
	}
	if name := Fingerprint(strings.TrimPrefix(c.Key, "Bearer ")); e.node.Knows(c.Account, name) || apikey.LooksSecret(c.Key) {
		return apikey.SecretError(name)
	}
	return nil
}

// Acquire takes count of a held quota for a resource, such as a deployment. The
// fleet never exceeds the quota: past it, the error is a *RefusedError. A resource
// that already holds some has its count set, so a retry takes no more.
func (e *Enforcer) Acquire(ctx context.Context, account, quota, resource string, count int64) error {
	_, err := e.Command(ctx, schema.Command{Type: schema.Acquire, Account: account, Limit: quota, Resource: resource, Count: count})
	return err
}

// Release gives back what a resource holds of a quota, if anything. Account lists what is held.
func (e *Enforcer) Release(ctx context.Context, account, quota, resource string) error {
	_, err := e.Command(ctx, schema.Command{Type: schema.Release, Account: account, Limit: quota, Resource: resource})
	return err
}

// answers has the commands that are being waited for.
type answers struct {
	sync.Mutex
	waiting map[commandID][]*answer
}

type commandID struct{ account, id string }

type answer struct {
	to      commandID
	digest  uint64
	refusal chan string
}

func (a *answers) expect(c *schema.Command) *answer {
	a.Lock()
	defer a.Unlock()
	if a.waiting == nil {
		a.waiting = map[commandID][]*answer{}
	}
	w := &answer{commandID{c.Account, c.ID}, wire.CommandDigest(c), make(chan string, 1)}
	a.waiting[w.to] = append(a.waiting[w.to], w)
	return w
}

func (a *answers) forget(w *answer) {
	a.Lock()
	defer a.Unlock()
	if a.waiting[w.to] = slices.DeleteFunc(a.waiting[w.to], func(other *answer) bool { return other == w }); len(a.waiting[w.to]) == 0 {
		delete(a.waiting, w.to)
	}
}

func (a *answers) deliver(results []push.Result) {
	a.Lock()
	defer a.Unlock()
	for _, result := range results {
		id := commandID{result.Account, result.ID}
		for _, w := range a.waiting[id] {
			// Another command under the same id has an answer of its own.
			if len(w.refusal) == 0 && (result.Digest == 0 || result.Digest == w.digest) {
				w.refusal <- result.Refusal
			}
		}
	}
}
