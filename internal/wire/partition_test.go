package wire

import "testing"

// The hashes are the test vectors of Kafka's Java client.
func TestPartitionerAgreesWithJava(t *testing.T) {
	for key, hash := range map[string]int32{
		"21": -973932308, "abc": 479470107, "foobar": -790332482,
		"a-little-bit-long-string": -985981536, "a-little-bit-longer-string": -1486304829,
	} {
		for _, n := range []int{1, 12, 1009} {
			if got, want := NewPartitioner(n).Of(key), int(hash&0x7fffffff)%n; got != want {
				t.Errorf("%q of %d: partition %d, want %d", key, n, got, want)
			}
		}
	}
}

func TestPosition(t *testing.T) {
	last := NoPosition - 1
	for epoch := range 3 {
		for _, offset := range []int64{-1, 0, 1 << 40} {
			p := PositionAt(epoch, offset)
			if p.Epoch() != epoch || p.Offset() != offset || p <= last {
				t.Errorf("PositionAt(%d, %d) = %d: epoch %d, offset %d", epoch, offset, p, p.Epoch(), p.Offset())
			}
			last = p
		}
	}
}
