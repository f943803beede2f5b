package node

import "github.com/tallygate/tallygate/internal/core/subject"

// packAbove is the number of subjects in a shard from which they are packed: about 250,000 in a node.
// A packed state takes a quarter of the memory, and its next check takes about a microsecond longer.
const packAbove = 4096

// atRest reports whether a subject is just as it was pushed, and nothing points to it.
func (e *cachedSubject) atRest() bool {
	return e.unsent == 0 && e.reserved == 0 && e.leased == 0 && len(e.unconfirmed) == 0
}

// pack keeps a subject that has just been pushed in the form in which it came, if the node is large.
func (s *shard) pack(e *cachedSubject, pushed []byte) {
	if s.subjects.count > packAbove && e.atRest() {
		e.state, e.packed = subject.State{}, string(pushed)
	}
}

func (e *cachedSubject) unpack() {
	if e.packed != "" {
		e.state, _ = subject.DecodeForNode([]byte(e.packed)) // it was read when it came
		e.packed = ""
	}
}
