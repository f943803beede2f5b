package ledger

import (
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/tallygate/tallygate/internal/core/subject"
	"github.com/tallygate/tallygate/internal/core/wire"
)

// StuckError is a record that this release cannot fold, though another might. It may be
// half applied, so the fold that returned the error must be thrown away, with all its writes.
type StuckError struct {
	Position wire.Position
	Cause    error
	// Stack is set after a panic.
	Stack string
}

func (e *StuckError) Error() string {
	return fmt.Sprintf("the record at offset %d cannot be folded: %v", e.Position.Offset(), e.Cause)
}

// applyAll applies inputs whose needs have been fetched.
func (f *Fold) applyAll(inputs []Input) (err error) {
	defer func() {
		cause := recover()
		if cause != nil {
			err = &StuckError{f.current.Position, fmt.Errorf("a fault in Tallygate: %v", cause), string(debug.Stack())}
		}
	}()
	for i := range inputs {
		in := &inputs[i]
		f.current = in
		switch unreadable := in.unreadableState(); {
		case errors.Is(unreadable, subject.ErrNewerFormat):
			return &StuckError{Position: in.Position, Cause: unreadable}
		case unreadable != nil:
			// No release will read it, and the other accounts must not wait for ever.
			f.reject(unreadable)
		default:
			f.apply(in)
		}
	}
	return nil
}

func (in *Input) unreadableState() error {
	for t := range in.allSubjects {
		if t.unreadable != nil {
			return t.unreadable
		}
	}
	return nil
}
