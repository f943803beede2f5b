package aggregator

import (
	"time"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/transport/feed"
)

// What is urgent is pushed at once. The rest is paced, since every node decodes every
// push, and since a subject that waits takes its further changes along for nothing.
const (
	// An instance's routine pushes get this much time for each message and each state:
	// at most 1,000 messages or 25,000 states a second.
	messageCost = time.Millisecond
	stateCost   = 40 * time.Microsecond
	minGap      = 2 * time.Millisecond
	// routineStates is the most in one round of an instance's partitions.
	routineStates = 2048

	// Minor changes wait for a push of everything. That gets more time for each state,
	// but comes within longestGap, or once an instance has mostWaiting.
	minorStateCost = 200 * time.Microsecond
	longestGap     = 1500 * time.Millisecond
	mostWaiting    = 60_000
	// While such pushes are further apart than this, states are brief.
	briefGap = 250 * time.Millisecond

	// heldStates is the most that an instance's partitions keep for NATS while it is away. Past
	// that they are dropped, and nodes wait for a snapshot.
	heldStates = 200_000
	stalledGap = 20 * time.Millisecond
)

// pusher decides when a partition's changes go to nodes. The partition's mutex guards it.
type pusher struct {
	partition *partition
	// owner is nil until the term runs.
	owner *feed.Owner
	timer *time.Timer
	// alarm is when the timer fires, or zero.
	alarm  time.Time
	closed bool
	// next is the earliest time for a routine push, and nextAll for a push of everything.
	next, nextAll time.Time
	brief         bool
	// drained is the position of the last push that left nothing behind.
	drained wire.Position
}

func (u *pusher) start(owner *feed.Owner) {
	p := u.partition
	u.owner = owner
	u.timer = time.AfterFunc(time.Hour, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		u.alarm = time.Time{}
		u.afterFold()
	})
	u.push(0) // gives heartbeats their position
}

// hurry lets minor changes go with the next routine push, because a reader is waiting.
func (u *pusher) hurry() { u.nextAll = u.next }

func (u *pusher) afterFold() {
	p := u.partition
	if u.owner == nil || u.closed || p.spoiled || p.fold.Position() == u.drained {
		return
	}
	now := time.Now()
	u.pushWhatIsDue(now)
	if p.fold.Position() == u.drained {
		return
	}
	due := u.nextAll
	if u.owner.Stalled() {
		due = now.Add(stalledGap)
	} else if p.fold.Unpushed().Routine > 0 {
		due = u.next
	}
	if u.alarm.IsZero() || due.Before(u.alarm) && now.Add(minGap).Before(u.alarm) {
		wait := max(due.Sub(now), minGap)
		u.alarm = now.Add(wait)
		u.timer.Reset(wait)
	}
}

func (u *pusher) pushWhatIsDue(now time.Time) {
	waiting, partitions := u.partition.fold.Unpushed(), len(u.partition.term.partitions)
	gap := func(states int, cost time.Duration) time.Duration {
		return max(minGap, time.Duration(partitions)*(messageCost+time.Duration(states)*cost))
	}
	free := waiting.Urgent || !u.owner.Busy()
	switch {
	case u.owner.Stalled():
		// In the fold, a subject's changes make one state, however long they wait.
		if waiting.Subjects >= heldStates/partitions {
			u.push(waiting.Subjects / 2)
		}
	case free && (!now.Before(u.nextAll) || waiting.Subjects >= mostWaiting/partitions):
		wait := min(gap(u.push(waiting.Subjects), minorStateCost), longestGap)
		u.next, u.nextAll, u.brief = now.Add(gap(0, 0)), now.Add(wait), wait > briefGap
	case free && waiting.Routine > 0 && !now.Before(u.next):
		u.next = now.Add(gap(u.push(min(waiting.Routine, max(routineStates/partitions, 64))), stateCost))
	case waiting.Urgent:
		// A few more cost little, and may leave nothing for another message.
		u.push(min(waiting.Subjects, max(waiting.Routine, 4), 16))
	}
}

// push returns the number of states that it sent.
func (u *pusher) push(most int) int {
	b := u.partition.fold.TakePush(most, u.brief)
	if b.Drained {
		u.drained = b.Through
	}
	states := len(b.States)
	u.partition.fit(b, false)
	u.owner.Push(b)
	return states
}

// close sends what it can. The next owner's snapshot has the rest.
func (u *pusher) close() {
	p := u.partition
	p.mu.Lock()
	u.closed = true
	if !p.spoiled && p.fold.Position() != u.drained {
		u.push(mostWaiting)
	}
	u.timer.Stop()
	p.mu.Unlock()
	u.owner.Close()
}
