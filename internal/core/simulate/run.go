package simulate

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/printable"
	"github.com/tallygate/tallygate/internal/util/textfile"
	"github.com/tallygate/tallygate/schema"
)

const maxLine = 1 << 20

type line struct {
	At    string `json:"at"`
	Check *struct {
		wire.CheckJSON
		// Admission names the check, so that a later line of the same file can settle it.
		Admission string `json:"admission"`
	} `json:"check"`
	Event   json.RawMessage `json:"event"`
	Command *schema.Command `json:"command"`
	// Account may stand beside a command, instead of within it.
	Account string `json:"account"`
}

type simulation struct {
	*World
	decoder    wire.Decoder
	admissions map[string]string
	out        *json.Encoder
}

// Run answers each line of in with one line of out. A line that is bad or refused
// is answered with an error, and changes nothing. A bad line does not move the clock.
// Each is also named in warnings, since whoever filters out would miss it.
func Run(p *policy.Policy, in io.Reader, out, warnings io.Writer) error {
	world, err := NewWorld(p)
	if err != nil {
		return err
	}
	buffered := bufio.NewWriter(out)
	s := simulation{World: world, admissions: map[string]string{}, out: json.NewEncoder(buffered)}
	s.out.SetEscapeHTML(false)
	lines := bufio.NewReaderSize(textfile.NewReader(flushingReader{in, buffered}), maxLine)
	for number := 1; ; number++ {
		var bad error
		text, err := lines.ReadSlice('\n')
		for errors.Is(err, bufio.ErrBufferFull) {
			text, bad = nil, errors.New("is longer than 1 MB")
			_, err = lines.ReadSlice('\n')
		}
		if err != nil && !errors.Is(err, io.EOF) {
			return errors.Join(err, buffered.Flush())
		}
		if text = bytes.TrimSpace(text); len(text) > 0 {
			bad = s.step(text)
		}
		if bad != nil {
			problem := fmt.Sprintf("line %d: %s", number, printable.Error(bad))
			_ = s.out.Encode(map[string]string{"error": problem}) // Flush reports a failed write
			fmt.Fprintln(warnings, problem)
		}
		if err != nil {
			return buffered.Flush()
		}
	}
}

// flushingReader sends the answers so far before it waits for input, so that a
// program can drive a simulation line by line.
type flushingReader struct {
	in  io.Reader
	out *bufio.Writer
}

func (r flushingReader) Read(b []byte) (int, error) {
	if err := r.out.Flush(); err != nil {
		return 0, err
	}
	return r.in.Read(b)
}

func (s *simulation) step(text []byte) error {
	var l line
	if err := wire.Strict(text, &l); err != nil {
		return err
	}
	at, err := time.Parse(time.RFC3339, l.At)
	switch {
	case l.At == "":
		return errors.New("at: is required")
	case err != nil:
		return fmt.Errorf("at: %.40q is not an RFC 3339 time, such as 2026-01-31T23:59:59Z", l.At)
	case at.Year() < 1970 || at.Year() >= 2200:
		return errors.New("at: must be between 1970 and 2200")
	case at.Before(s.Now):
		return fmt.Errorf("at: falls back from %s", s.Now.Format(time.RFC3339Nano))
	}
	before := s.Now
	s.Now = at
	if err = s.act(&l); err != nil && s.log.arrived < at.UnixNano() {
		s.Now = before // or one mistyped date would put every later line in the past
	}
	return err
}

func (s *simulation) act(l *line) error {
	switch check, event, command := l.Check != nil, l.Event != nil, l.Command != nil; {
	case check && !event && !command:
		return s.check(l)
	case event && !check && !command:
		return s.event(l)
	case command && !check && !event:
		l.Command.Account = cmp.Or(l.Command.Account, l.Account)
		if err := s.Command(*l.Command); err != nil {
			return err
		}
		return s.out.Encode(s.Account(l.Command.Account))
	}
	return errors.New("want exactly one of check, event and command")
}

func (s *simulation) check(l *line) error {
	check := l.Check.ToCheck()
	check.Account = cmp.Or(check.Account, l.Account)
	verdict, err := s.Check(check)
	if err != nil {
		return err
	}
	if l.Check.Admission != "" && verdict.Allowed {
		s.admissions[l.Check.Admission] = verdict.Admission
	}
	return s.out.Encode(verdict)
}

func (s *simulation) event(l *line) error {
	var event schema.Event
	if err := s.decoder.Event(&event, l.Event); err != nil {
		return err
	}
	if err := wire.CheckOwnMeters(&event.Usage, s.Node.Policy().Uses); err != nil {
		return err
	}
	event.Account, event.Admission = cmp.Or(event.Account, l.Account), cmp.Or(s.admissions[event.Admission], event.Admission)
	prepared := event // the node needs the whole admission
	if err := wire.Prepare(&prepared, s.Now); err != nil {
		return err
	}
	if err := s.Emit(event); err != nil {
		return err
	}
	return s.out.Encode(s.Account(prepared.Account))
}
