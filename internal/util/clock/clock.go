// Package clock keeps the pipeline's time on a machine whose own clock may be wrong.
package clock

import (
	"cmp"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// Go programs ignore libfaketime, so tests set these environment variables to a duration, such as -48h.
const (
	// SkewVariable gives a process a wrong clock.
	SkewVariable = "TALLYGATE_TEST_CLOCK_SKEW"
	// PassedVariable lets time pass, by the machine's clock and by the servers' alike.
	PassedVariable = "TALLYGATE_TEST_TIME_PASSED"
)

const (
	// tolerance is how far the machine's clock may be from a server's and still be used.
	tolerance = time.Second
	// An answer that took longer than slowest says too little about when it was given.
	slowest = 2 * time.Second
	// jitter is the least correction worth making.
	jitter = 5 * time.Millisecond
)

// Source is a server that tells the time. A later one in the list overrules an earlier.
type Source uint32

// The broker's time is the log's. The feed's stands in for it until a broker has given its own.
const (
	Feed Source = iota + 1
	Broker
)

// Clock is the machine's clock until a server has told it the time. From then on it
// runs by the monotonic clock, so a jump of the machine's does not move it. It is safe
// for concurrent use.
type Clock struct {
	// A test adds skew to the machine's time, and passed to a server's.
	skew, passed time.Duration
	started      time.Time
	// origin is the pipeline's time at started, in Unix nanoseconds, or zero while that is not known.
	origin atomic.Int64

	mu     sync.Mutex
	source Source
}

// New returns a clock that has not been set.
func New() *Clock {
	passed := durationIn(PassedVariable)
	return &Clock{started: time.Now(), skew: passed + durationIn(SkewVariable), passed: passed}
}

func durationIn(variable string) time.Duration {
	d, err := time.ParseDuration(cmp.Or(os.Getenv(variable), "0"))
	if err != nil {
		panic(fmt.Sprintf("%s: %v", variable, err))
	}
	return d
}

// IsSet reports whether a server has told the time.
func (c *Clock) IsSet() bool { return c.origin.Load() != 0 }

// Machine returns what the machine's own clock says, in Unix nanoseconds.
func (c *Clock) Machine() int64 { return time.Now().UnixNano() + int64(c.skew) }

// Now returns the pipeline's time, as far as it is known, in Unix nanoseconds.
func (c *Clock) Now() int64 {
	origin := c.origin.Load()
	if origin == 0 {
		return c.Machine()
	}
	return origin + int64(time.Since(c.started))
}

// Error returns how far the machine's clock is ahead of the pipeline's, or zero if it is about right.
func (c *Clock) Error() time.Duration {
	ahead := time.Duration(c.Machine() - c.Now())
	if ahead.Abs() < tolerance/2 {
		return 0
	}
	return ahead.Round(100 * time.Millisecond)
}

// IsReading reports whether t comes from time.Now in this process. Only such a time has a monotonic part.
func IsReading(t time.Time) bool { return t != t.Round(0) }

// Correct returns what Now said at the moment of a reading. It returns any other time as it is.
func (c *Clock) Correct(t time.Time) time.Time {
	if !IsReading(t) {
		return t
	}
	origin := c.origin.Load()
	if origin == 0 {
		return t.Add(c.skew)
	}
	wrongBy := time.Duration(t.UnixNano() - origin - int64(t.Sub(c.started)))
	if wrongBy.Abs() < tolerance/2 {
		return t
	}
	return t.Add(-wrongBy)
}

// Set takes the time that a server gave in an answer that has just come. Its request
// left at asked, which is a reading.
func (c *Clock) Set(source Source, asked, told time.Time) {
	now := time.Now()
	took := now.Sub(asked)
	if told.Unix() <= 0 || took > slowest {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if source < c.source {
		return
	}
	c.source = source
	elapsed, doubt := int64(now.Sub(c.started)), tolerance+took/2
	byServer := told.Add(c.passed+took/2).UnixNano() - elapsed
	byMachine := now.UnixNano() + int64(c.skew) - elapsed
	if time.Duration(byMachine-byServer).Abs() <= doubt {
		c.move(byMachine, jitter)
	} else {
		c.move(byServer, tolerance/4+took/2)
	}
}

// move changes the origin, unless it is within margin already.
func (c *Clock) move(origin int64, margin time.Duration) {
	if time.Duration(origin-c.origin.Load()).Abs() > margin {
		c.origin.Store(origin)
	}
}
