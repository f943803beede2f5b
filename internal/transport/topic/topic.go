// Package topic is the client of Tallygate's one Kafka topic.
package topic

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/sasl"

	"github.com/tallygate/tallygate/internal/util/clock"
)

const (
	clientID       = "tallygate"
	dialTimeout    = 3 * time.Second
	requestTimeout = 10 * time.Second
	// kafka-go refreshes metadata only on this timer, never on an error, so it
	// is how long a change of leader goes unnoticed. It is also the timeout of
	// the metadata request, so it cannot be much shorter.
	metadataTTL = time.Second
)

// Config says where the topic is.
type Config struct {
	Brokers []string
	// Name is "tallygate" by default.
	Name string
	TLS  *tls.Config
	SASL sasl.Mechanism
}

// Topic is safe for concurrent use.
type Topic struct {
	flushRequests flushRequests

	cfg       Config
	transport *kafka.Transport
	client    *kafka.Client
	clock     *clock.Clock
	// known has the addresses of the brokers.
	known atomic.Pointer[[]string]

	mu        sync.Mutex
	lastReset time.Time
}

// Open returns a client that connects when it is first used.
func Open(cfg Config) *Topic {
	cfg.Name = cmp.Or(cfg.Name, "tallygate")
	cfg.Brokers = slices.Clone(cfg.Brokers)
	transport := &kafka.Transport{
		DialTimeout:    dialTimeout,
		MetadataTTL:    metadataTTL,
		MetadataTopics: []string{cfg.Name},
		ClientID:       clientID,
		TLS:            cfg.TLS,
		SASL:           cfg.SASL,
	}
	t := &Topic{cfg: cfg, transport: transport, clock: clock.New()}
	t.known.Store(&cfg.Brokers)
	t.client = &kafka.Client{Timeout: requestTimeout, Transport: anyBroker{t}}
	if len(cfg.Brokers) > 0 {
		t.client.Addr = kafka.TCP(cfg.Brokers...)
	}
	return t
}

// Close drops the connections, each as soon as its request has ended.
func (t *Topic) Close() { t.transport.CloseIdleConnections() }

// Name returns the topic's name.
func (t *Topic) Name() string { return t.cfg.Name }

// Clock returns the pipeline's time, which each write that the broker stamps keeps true.
func (t *Topic) Clock() *clock.Clock { return t.clock }

// Client returns the shared client. Its metadata covers this topic alone.
func (t *Topic) Client() *kafka.Client { return t.client }

// Dialer returns a new dialer with the topic's credentials, for readers and groups.
func (t *Topic) Dialer() *kafka.Dialer {
	return &kafka.Dialer{ClientID: clientID, Timeout: dialTimeout, TLS: t.cfg.TLS, SASLMechanism: t.cfg.SASL}
}

// Partitions returns the number of partitions. The answer comes from a cache
// that is about a second old at most, but that outlives an outage. The error for
// a missing topic wraps kafka.UnknownTopicOrPartition.
func (t *Topic) Partitions(ctx context.Context) (int, error) {
	partitions, _, err := t.describe(ctx)
	return len(partitions), err
}

// describe returns the topic's partitions, and the number of live brokers even if the topic is missing.
func (t *Topic) describe(ctx context.Context) (partitions []kafka.Partition, brokers int, err error) {
	partitions, brokers, err = t.cachedMetadata(ctx)
	if err != nil && ctx.Err() == nil && t.reset() {
		partitions, brokers, err = t.cachedMetadata(ctx)
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = fmt.Errorf("%w (the broker hung up; if it keeps doing so, check the TLS and SASL settings)", err)
	}
	if err != nil {
		return nil, brokers, t.failed("look up", err)
	}
	return partitions, brokers, nil
}

func (t *Topic) cachedMetadata(ctx context.Context) (partitions []kafka.Partition, brokers int, err error) {
	res, err := t.client.Metadata(ctx, &kafka.MetadataRequest{Topics: []string{t.cfg.Name}})
	if err != nil {
		return nil, 0, err
	}
	t.discover(res.Brokers)
	found := res.Topics[0]
	if len(res.Brokers) == 0 || found.Error == nil && len(found.Partitions) == 0 {
		return nil, 0, kafka.LeaderNotAvailable
	}
	return found.Partitions, len(res.Brokers), found.Error
}

// Range is the offsets that a partition holds: First up to, but not including, End.
type Range struct{ First, End int64 }

// Offsets asks the leaders for the range of each partition.
func (t *Topic) Offsets(ctx context.Context) ([]Range, error) {
	n, err := t.Partitions(ctx)
	if err != nil {
		return nil, err
	}
	var asks []kafka.OffsetRequest
	for p := range n {
		asks = append(asks, kafka.FirstOffsetOf(p), kafka.LastOffsetOf(p))
	}
	res, err := t.client.ListOffsets(ctx, &kafka.ListOffsetsRequest{Topics: map[string][]kafka.OffsetRequest{t.cfg.Name: asks}})
	if err != nil {
		return nil, t.failed("list the offsets of", err)
	}
	ranges := make([]Range, n)
	for _, p := range res.Topics[t.cfg.Name] {
		if p.Error != nil {
			// kafka-go reports a dead connection among several as this code.
			if errors.Is(p.Error, kafka.Unknown) {
				t.reset()
			}
			return nil, t.failed(fmt.Sprintf("list the offsets of partition %d of", p.Partition), p.Error)
		}
		ranges[p.Partition] = Range{p.FirstOffset, p.LastOffset}
	}
	return ranges, nil
}

// failed gives err its context. One connection that the broker hung up on means
// that the idle ones are dead too, and each would cost a retry to find out.
func (t *Topic) failed(action string, err error) error {
	for _, hangUp := range []error{io.EOF, io.ErrUnexpectedEOF, syscall.ECONNRESET, syscall.EPIPE} {
		if errors.Is(err, hangUp) {
			t.reset()
		}
	}
	return fmt.Errorf("%s Kafka topic %q at %v: %w", action, t.cfg.Name, t.cfg.Brokers, err)
}

// reset forgets the connections and cached metadata, unless it has just done so.
func (t *Topic) reset() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.lastReset) < 200*time.Millisecond {
		return false
	}
	t.lastReset = time.Now()
	t.transport.CloseIdleConnections()
	return true
}
