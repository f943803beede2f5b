package spool

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
)

// The format is in docs/architecture.md. Its version ends the name of every file,
// where no damage to the contents can change it.
const (
	version     = 1
	cursorName  = "acked.v1"
	segmentName = "%016x-%016x.v1"

	headerSize = 24
	cursorSize = 20
)

// blockMagic is not valid UTF-8, so a search for it seldom stops inside a record.
var blockMagic = []byte{0xff, 'T', 'G', 0xfe}

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

func (m Mark) fileName() string { return fmt.Sprintf(segmentName, m.Offset, m.Records) }

// appendBlock frames data. through counts all records up to the block's end.
func appendBlock(b, data []byte, through int64) []byte {
	start := len(b)
	b = le.AppendUint32(append(b, blockMagic...), 0)
	b = le.AppendUint64(b, uint64(len(data)))
	b = le.AppendUint64(b, uint64(through))
	b = append(b, data...)
	le.PutUint32(b[start+4:], crc32.Checksum(b[start+8:], castagnoli))
	return b
}

// blockSize returns the size that the header at the start of b claims, with
// the header, or 0 if there is no header.
func blockSize(b []byte) int64 {
	if len(b) < headerSize || !bytes.HasPrefix(b, blockMagic) || le.Uint64(b[8:]) > 1<<40 {
		return 0
	}
	return headerSize + int64(le.Uint64(b[8:]))
}

// parseBlock returns the block at the start of b, if it is whole and sound.
func parseBlock(b []byte) (data []byte, through int64, ok bool) {
	size := blockSize(b)
	if size == 0 || size > int64(len(b)) || le.Uint32(b[4:]) != crc32.Checksum(b[8:size], castagnoli) {
		return nil, 0, false
	}
	return b[headerSize:size], int64(le.Uint64(b[16:])), true
}

// findBlock returns the index of the first sound block in b, or len(b).
func findBlock(b []byte) int {
	for at := 0; ; at++ {
		i := bytes.Index(b[at:], blockMagic)
		if i < 0 {
			return len(b)
		}
		at += i
		if _, _, ok := parseBlock(b[at:]); ok {
			return at
		}
	}
}

func appendCursor(b []byte, m Mark) []byte {
	b = le.AppendUint64(le.AppendUint64(b, uint64(m.Offset)), uint64(m.Records))
	return le.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

func parseCursor(b []byte) (Mark, bool) {
	if len(b) != cursorSize || le.Uint32(b[16:]) != crc32.Checksum(b[:16], castagnoli) {
		return Mark{}, false
	}
	return Mark{int64(le.Uint64(b)), int64(le.Uint64(b[8:]))}, true
}
