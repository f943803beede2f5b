package policy

import (
	"cmp"
	"errors"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/core/window"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/glob"
	"github.com/tallygate/tallygate/internal/util/pack"
)

// Encode returns the lineage as wire.Policy carries it. It is stored: add to the end only.
func (h *Lineage) Encode() []byte {
	var w pack.Writer
	w.Int(h.Review)
	w.Len(len(h.Handovers))
	for _, handover := range h.Handovers {
		w.Uint(uint64(handover.To))
		w.Int(handover.Version)
		w.Int(handover.At)
		w.Int(int64(handover.Position))
		w.Len(len(handover.Plans))
		for _, plan := range handover.Plans {
			w.String(plan)
		}
	}
	w.Len(len(h.Retired))
	for _, r := range h.Retired {
		w.Int(r.Until)
		r.write(&w)
	}
	return w
}

func (p *Policy) readLineage(data []byte) (err error) {
	if len(data) == 0 {
		return nil
	}
	r := pack.NewReader(data)
	p.Review = r.Int()
	p.Handovers = pack.List(&r, func() Handover {
		return Handover{CounterID(r.Uint()), r.Int(), r.Int(), wire.Position(r.Int()), pack.List(&r, r.String)}
	})
	p.Retired = pack.List(&r, func() Retired {
		until := r.Int()
		l, bad := readRetired(&r)
		err = cmp.Or(err, bad)
		p.Counters[l.Counter] = l
		p.noteScope(l)
		return Retired{l, until}
	})
	return cmp.Or(r.Err(), err)
}

// write encodes what it takes to count l.
func (l *Limit) write(w *pack.Writer) {
	w.String(l.Name)
	w.Uint(uint64(l.Counter))
	w.Uint(uint64(l.Kind))
	w.Uint(uint64(l.Scope))
	w.String(l.Meter.Name)
	w.Int(int64(l.Window))
	w.Int(int64(l.Fill))
	w.Dec(l.Max)
	w.Dec(l.Burst)
	w.Dec(l.RefuseAt)
	w.String(l.Calendar.Zone.String())
	w.Int(int64(l.Calendar.AnchorDay))
	l.Filter.write(w)
	if l.Scope == wire.ScopeLabel {
		w.String(l.Label)
	}
}

func (f *Filter) write(w *pack.Writer) {
	f = cmp.Or(f, &Filter{})
	w.Bool(f.keyless)
	for _, patterns := range f.lists() {
		w.Len(len(*patterns))
		for _, p := range *patterns {
			w.String(p.text)
		}
	}
}

func readRetired(r *pack.Reader) (*Limit, error) {
	l := &Limit{
		Name: r.String(), Counter: CounterID(r.Uint()), Kind: Kind(r.Below(uint64(Credit))), Scope: wire.Scope(r.Below(uint64(wire.Scopes))),
		Meter: meterOf(strings.Split(r.String(), "+")), Window: time.Duration(r.Int()), Fill: time.Duration(r.Int()),
		Max: r.Dec(), Burst: r.Dec(), RefuseAt: r.Dec(),
	}
	zone, err := window.LoadZone(r.String())
	if anchor := int(r.Int()); l.Kind == Calendar {
		l.Calendar = window.Calendar{Length: l.Window, Zone: zone, AnchorDay: anchor}
	}
	if l.Kind != Concurrent && l.Window <= 0 {
		err = errors.New("a retired limit has no window")
	}
	l.Filter = &Filter{keyless: r.Bool()}
	for i, patterns := range l.Filter.lists() {
		*patterns = pack.List(r, func() pattern {
			p := pattern{text: r.String()}
			if i >= endpointLists {
				p.glob = glob.Name(p.text)
				return p
			}
			method, path := splitMethod(p.text)
			compiled, bad := glob.Path(path)
			p.method, p.glob, err = method, compiled, cmp.Or(err, bad)
			return p
		})
	}
	if l.Scope == wire.ScopeLabel {
		l.Label = r.String()
	}
	return l, err
}

// endpointLists is how many of a filter's lists, from the first, are of endpoints.
const endpointLists = 2

func (f *Filter) lists() []*[]pattern {
	return []*[]pattern{&f.endpoints.only, &f.endpoints.except, &f.models.only, &f.models.except, &f.actors.only, &f.actors.except}
}
