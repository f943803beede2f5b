package enforcer

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/tallygate/tallygate/internal/core/wire"
)

// A node that is killed loses its last checks, and the usage of its calls in progress. So a
// running node keeps a file beside its spool, dated when it was last alive. A start that
// finds the file tells the books.

func (e *Enforcer) runningFile() string { return filepath.Join(e.cfg.Producer.SpoolDir, "running") }

// findKill looks for the file of an earlier run. The spool must be locked.
func (e *Enforcer) findKill() {
	if info, err := os.Stat(e.runningFile()); err == nil {
		e.untoldKill = info.ModTime().UTC()
		e.log.Error().Time("last_alive", e.untoldKill).Msg("this node did not shut down, so its last checks and its calls in progress may not be billed")
	}
}

// markAlive dates the file, but only once any earlier kill is safely in the spool.
func (e *Enforcer) markAlive() {
	err := e.tellKill()
	if err == nil {
		err = touch(e.runningFile(), time.Unix(0, e.clock.Now()))
	}
	if err != nil {
		e.log.Warn().Err(err).Msg("cannot record that this node is running, so the books may not hear of a kill")
	}
}

func (e *Enforcer) tellKill() error {
	if e.untoldKill.IsZero() {
		return nil
	}
	if err := e.node.Report(&wire.Report{Name: e.cfg.Name, KilledAfter: e.untoldKill}); err != nil {
		return err
	}
	e.untoldKill = time.Time{}
	ctx, cancel := context.WithTimeout(context.Background(), reportWait)
	defer cancel()
	return e.outbox.Sync(ctx)
}

// markStopped removes the file, unless the next start must still tell of an earlier kill.
func (e *Enforcer) markStopped() error {
	if !e.untoldKill.IsZero() {
		return nil
	}
	if err := os.Remove(e.runningFile()); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func touch(path string, now time.Time) error {
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		return err
	}
	return os.Chtimes(path, now, now)
}
