// Package push is the format in which the fold tells nodes what has changed.
package push

import (
	"errors"
	"fmt"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/pack"
)

const batchFormat = 1

// Batch is some subjects of one partition, as they stood after one record.
type Batch struct {
	// Books identifies the ClickHouse database that the state comes from.
	// Positions from different books cannot be compared.
	Books                 uint64
	Partition, Partitions int
	// Through is the last record that the states include.
	Through wire.Position
	// Drained is set if every change up to Through is in this batch or an earlier one.
	Drained bool
	// Seen has the last Seq of each node that the states include.
	Seen []wire.Stamp

	Policy  *wire.Policy
	States  []State
	Results []Result

	// Nodes of the first release cannot read every policy. Split then gives them
	// OlderPolicy in a batch of its own, and sets newer beside Policy.
	OlderPolicy *wire.Policy
	newer       bool
}

// State is one subject's encoded state.
type State struct {
	Subject wire.Subject
	Data    []byte
}

// Result is the answer to a command.
type Result struct {
	Account, ID string
	// Refusal says why the command was not applied, and is empty if it was.
	Refusal string
	// Digest is the wire.CommandDigest of what was sent under the id, or zero if it is not known.
	Digest uint64
}

// Append appends the encoded batch to b.
func (t *Batch) Append(b []byte) []byte {
	w := pack.Writer(append(b, batchFormat))
	w.Uint(t.Books)
	w.Int(int64(t.Partition))
	w.Int(int64(t.Partitions))
	w.Int(int64(t.Through))
	w.Bool(t.Drained)
	w.Len(len(t.Seen))
	for _, stamp := range t.Seen {
		w.Uint(stamp.Node)
		w.Uint(stamp.Seq)
	}
	if t.Policy == nil || t.newer {
		writePolicy(&w, t.OlderPolicy)
	} else {
		writePolicy(&w, t.Policy)
	}
	writeStates(&w, t.States, false)
	w.Len(len(t.Results))
	for _, r := range t.Results {
		w.String(r.Account)
		w.String(r.ID)
		w.String(r.Refusal)
	}
	// The first release reads up to here, and ignores the rest.
	for _, r := range t.Results {
		w.Uint(r.Digest)
	}
	w.Bool(t.Policy != nil)
	if t.Policy != nil {
		w.Bool(t.newer)
		if t.newer {
			writePolicy(&w, t.Policy)
		}
		w.Bytes(t.Policy.Lineage)
	}
	writeStates(&w, t.States, true)
	return w
}

// writeStates writes the states of labels, or all the others. The first release drops a whole batch for one of the former.
func writeStates(w *pack.Writer, states []State, labels bool) {
	count := 0
	for i := range states {
		if (states[i].Subject.Scope == wire.ScopeLabel) == labels {
			count++
		}
	}
	w.Len(count)
	for _, s := range states {
		if (s.Subject.Scope == wire.ScopeLabel) == labels {
			w.Uint(uint64(s.Subject.Scope))
			w.String(s.Subject.Account)
			w.String(s.Subject.ID)
			w.Bytes(s.Data)
		}
	}
}

func readStates(r *pack.Reader) []State {
	return pack.List(r, func() State {
		return State{wire.Subject{Scope: wire.Scope(r.Below(uint64(wire.Scopes))), Account: r.String(), ID: r.String()}, r.Bytes()}
	})
}

func writePolicy(w *pack.Writer, p *wire.Policy) {
	w.Bool(p != nil)
	if p != nil {
		w.Int(p.Version)
		w.Bytes(p.Gzip)
	}
}

func readPolicy(r *pack.Reader) *wire.Policy {
	if !r.Bool() {
		return nil
	}
	return &wire.Policy{Version: r.Int(), Gzip: r.Bytes()}
}

// readRest reads what the first release did not write.
func (t *Batch) readRest(r *pack.Reader) {
	for i := range t.Results {
		t.Results[i].Digest = r.Uint()
	}
	if !r.Bool() {
		t.OlderPolicy, t.Policy = t.Policy, nil
		return
	}
	t.newer = r.Bool()
	if t.newer {
		t.OlderPolicy, t.Policy = t.Policy, readPolicy(r)
	}
	if lineage := r.Bytes(); t.Policy != nil && len(lineage) > 0 {
		t.Policy.Lineage = lineage
	}
}

// Decode reads a batch, whose byte slices point into data.
func Decode(data []byte) (*Batch, error) {
	r := pack.NewReader(data)
	if format := r.Uint(); format != batchFormat {
		return nil, fmt.Errorf("a batch has format %d, and this release reads %d: upgrade this node", format, batchFormat)
	}
	t := &Batch{Books: r.Uint(), Partition: int(r.Int()), Partitions: int(r.Int()), Through: wire.Position(r.Int()), Drained: r.Bool()}
	t.Seen = pack.List(&r, func() wire.Stamp { return wire.Stamp{Node: r.Uint(), Seq: r.Uint()} })
	t.Policy = readPolicy(&r)
	t.States = readStates(&r)
	t.Results = pack.List(&r, func() Result { return Result{Account: r.String(), ID: r.String(), Refusal: r.String()} })
	if r.More() {
		t.readRest(&r)
	}
	if r.More() {
		t.States = append(t.States, readStates(&r)...)
	}
	if r.Err() != nil || t.Partition < 0 || t.Partition >= t.Partitions || t.Partitions > 1<<20 {
		return nil, errors.New("a batch is damaged")
	}
	return t, nil
}
