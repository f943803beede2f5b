package outbox

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tallygate/tallygate/internal/util/chans"
)

const (
	// syncPatience is how long Sync gives Kafka before it turns to the disk.
	syncPatience = 25 * time.Millisecond
	// syncInterval bounds what a power cut loses when nobody calls Sync.
	syncInterval = 500 * time.Millisecond
	// Close gives up on a failing Kafka after this long without an
	// acknowledgement. It tries for longer when giving up loses records.
	closePatience       = 2 * time.Second
	closePatienceMemory = 10 * time.Second
)

// Flush waits until Kafka has acknowledged all that was appended before the call.
func (o *Outbox) Flush(ctx context.Context) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.hurry()
	for target := o.appended; o.state.Acked.Records < target; {
		if err := o.wait(ctx, nil); err != nil {
			return err
		}
	}
	return nil
}

// Sync waits until all that was appended before the call is durable: acknowledged
// by Kafka or, if that is slow or down, synced in the spool. Concurrent calls
// share an fsync. With no SpoolDir it is Flush.
func (o *Outbox) Sync(ctx context.Context) error {
	patience := time.NewTimer(syncPatience)
	defer patience.Stop()
	o.mu.Lock()
	defer o.mu.Unlock()
	o.hurry()
	for target, start := o.appended, time.Now(); o.durable() < target; {
		if o.syncWanted < target && (o.failing > 0 || time.Since(start) >= syncPatience-time.Millisecond) {
			o.syncWanted = target
			chans.Nudge(o.wakeSyncer)
		} else if o.syncWanted < target {
			patience.Reset(syncPatience - time.Since(start))
		}
		if err := o.wait(ctx, patience.C); err != nil {
			return err
		}
	}
	return nil
}

// Close refuses further Appends and waits for Kafka to acknowledge the rest. If
// ctx ends first, or Kafka is down, it leaves them synced in the spool for the
// next Open, and its error wraps ErrSpooled. A second call returns ErrClosed.
func (o *Outbox) Close(ctx context.Context) error {
	o.mu.Lock()
	if o.closing {
		o.mu.Unlock()
		return ErrClosed
	}
	o.closing = true
	o.hurry()
	cause := o.drain(ctx)
	o.mu.Unlock()

	o.stop()
	o.workers.Wait()
	o.topic.Close()
	err := o.spool.Close()

	o.mu.Lock()
	defer o.mu.Unlock()
	o.closed = true
	o.announce()
	left := o.appended - o.state.Acked.Records
	switch {
	case left == 0:
		return nil
	case err != nil:
		return fmt.Errorf("up to %d records are lost (%w): %w", left, err, cause)
	}
	o.synced = o.appended
	return fmt.Errorf("%d %w %s, to be sent when it is next opened: %w", left, ErrSpooled, o.dir, cause)
}

func (o *Outbox) drain(ctx context.Context) error {
	patience := closePatience
	if o.dir == "" {
		patience = closePatienceMemory
	}
	tick := time.NewTicker(100 * time.Millisecond)
	defer tick.Stop()
	for start := time.Now(); o.state.Acked.Records < o.appended; {
		if o.failing > 0 && min(time.Since(start), time.Since(o.lastSent)) > patience {
			return o.sendErr
		}
		if err := o.wait(ctx, tick.C); err != nil {
			return err
		}
	}
	return nil
}

func (o *Outbox) durable() int64 { return max(o.synced, o.state.Acked.Records) }

// wait gives up o.mu until there is progress or the timer fires.
func (o *Outbox) wait(ctx context.Context, timer <-chan time.Time) error {
	if o.closed {
		return ErrClosed
	}
	if err := ctx.Err(); err != nil {
		if cause := errors.Join(o.sendErr, o.syncErr); cause != nil {
			return fmt.Errorf("%w: %w", err, cause)
		}
		return fmt.Errorf("waiting for Kafka: %w", err)
	}
	if o.changed == nil {
		o.changed = make(chan struct{})
	}
	changed := o.changed
	o.mu.Unlock()
	defer o.mu.Lock()
	select {
	case <-changed:
	case <-timer:
	case <-ctx.Done():
	}
	return nil
}

func (o *Outbox) announce() {
	if o.changed != nil {
		close(o.changed)
		o.changed = nil
	}
}

// syncSpool runs the fsyncs that Sync asks for, and one for any record that has
// waited a whole interval. While Kafka keeps up there are none.
func (o *Outbox) syncSpool(ctx context.Context) {
	tick := time.NewTicker(syncInterval)
	defer tick.Stop()
	var atLastTick int64
	for {
		ticked := false
		select {
		case <-o.wakeSyncer:
		case <-tick.C:
			ticked = true
		case <-ctx.Done():
			return
		}
		o.mu.Lock()
		if ticked {
			o.syncWanted, atLastTick = max(o.syncWanted, atLastTick), o.appended
		}
		due := min(o.syncWanted, o.state.End.Records) > o.durable() && (ticked || o.syncErr == nil)
		full, failure := o.full.Load(), o.sendErr
		o.mu.Unlock()
		if ticked && full {
			o.loud.Error().AnErr("kafka", failure).Msg("the spool is full; new records are refused")
		}
		if !due {
			continue
		}
		mark, err := o.spool.Sync()
		if err != nil {
			o.loud.Error().Err(err).Msg("cannot sync the spool")
		}
		o.mu.Lock()
		o.synced, o.syncErr = max(o.synced, mark.Records), err
		o.announce()
		o.mu.Unlock()
		o.measure(0)
	}
}
