package wire

import "github.com/segmentio/kafka-go"

// Position is a record's place in its partition for as long as the books last:
// its Kafka offset, with an epoch above it that rises when the books move to a
// new topic. Rows and decisions are versioned by it.
type Position int64

const epochShift = 48

// NoPosition comes before every record.
const NoPosition Position = -1

// PositionAt returns the position of a Kafka offset in an epoch.
func PositionAt(epoch int, offset int64) Position { return Position(int64(epoch)<<epochShift + offset) }

// Epoch counts how often the books had moved to a new topic.
func (p Position) Epoch() int { return int((p + 1) >> epochShift) }

// Offset is the Kafka offset, or -1 at the start of an epoch.
func (p Position) Offset() int64 { return int64(p) - int64(p.Epoch())<<epochShift }

// Partitioner maps a key to its partition as Kafka's Java client does.
type Partitioner struct{ partitions []int }

// NewPartitioner returns the partitioner of a topic with n partitions.
func NewPartitioner(n int) Partitioner {
	partitions := make([]int, n)
	for i := range partitions {
		partitions[i] = i
	}
	return Partitioner{partitions}
}

// Count is the number of partitions.
func (p Partitioner) Count() int { return len(p.partitions) }

// Of returns the partition of a key.
func (p Partitioner) Of(key string) int { return p.OfBytes([]byte(key)) }

// OfBytes is Of for a key as Kafka carries it.
func (p Partitioner) OfBytes(key []byte) int {
	return kafka.Murmur2Balancer{Consistent: true}.Balance(kafka.Message{Key: key}, p.partitions...)
}
