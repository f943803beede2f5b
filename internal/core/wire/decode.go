package wire

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/go-faster/jx"
)

// ErrNewerVersion marks a record from a later release. It is not bad, so the
// aggregator holds its partition there, until an operator sets it aside.
var ErrNewerVersion = errors.New("the record was written by a newer release")

// Decoder reads records and events. The zero value is ready; it is not safe for
// concurrent use.
//
// The strings in a result point into the input, which must not change afterwards.
// Clone any that is to be kept for long.
type Decoder struct{ json jx.Decoder }

// Record reads and checks one record that reached the log at arrived.
func (d *Decoder) Record(r *Record, data []byte, arrived time.Time) error {
	if err := d.Parse(r, data); err != nil {
		return err
	}
	return r.Check(arrived)
}

// Parse reads one record, which is of no use until it has passed Check.
func (d *Decoder) Parse(r *Record, data []byte) error {
	*r = Record{}
	d.json.ResetBytes(data)
	version := 0
	err := d.object(func(key []byte) (err error) {
		if string(key) == "v" {
			version, err = d.json.Int()
			return err
		}
		return d.part(r, key)
	})
	if err != nil && version == 0 {
		version = versionOf(data)
	}
	if version > Version {
		return fmt.Errorf("%w: it has format %d, and this release reads up to %d", ErrNewerVersion, version, Version)
	}
	if err = d.finish(err); err != nil {
		return err
	}
	if version < 1 {
		return bad("v", "is required, and must be 1")
	}
	return nil
}

// versionOf finds the version of a record that failed before its "v" was reached.
func versionOf(data []byte) (version int) {
	_ = jx.DecodeBytes(data).ObjBytes(func(dec *jx.Decoder, key []byte) (err error) {
		if string(key) != "v" {
			return dec.Skip()
		}
		version, err = dec.Int()
		return err
	})
	return version
}

func (d *Decoder) part(r *Record, key []byte) (err error) {
	switch string(key) {
	case "node":
		r.Stamp.Node, err = d.json.UInt64()
		return err
	case "seq":
		r.Stamp.Seq, err = d.json.UInt64()
		return err
	case "hold":
		r.Hold = &Hold{}
		return d.hold(r.Hold)
	case "cause":
		return decodePart(d, &r.Denial)
	case "change":
		return decodePart(d, &r.Correction)
	case "copy":
		return decodePart(d, &r.Copy)
	}
	kind := slices.Index(kindNames[:], string(key))
	if kind < 1 {
		return unknownField(key)
	}
	if r.Kind != 0 {
		return bad(string(key), "cannot share a record with "+r.Kind.String())
	}
	switch r.Kind = Kind(kind); r.Kind {
	case KindCommand:
		return decodePart(d, &r.Command)
	case KindPolicy:
		return decodePart(d, &r.Policy)
	case KindLease:
		return decodePart(d, &r.Lease)
	case KindWake:
		return decodePart(d, &r.Wake)
	case KindReport:
		return decodePart(d, &r.Report)
	case KindSetAside:
		return decodePart(d, &r.SetAside)
	}
	return d.event(&r.Event)
}

func (d *Decoder) hold(h *Hold) error {
	return d.object(func(key []byte) (err error) {
		switch string(key) {
		case "expires":
			h.Expires, err = d.time(key)
		case "estimate":
			err = d.usage(&h.Estimate)
		case "cost":
			h.Cost, err = d.quantity()
		default:
			err = unknownField(key)
		}
		return err
	})
}

func decodePart[T any](d *Decoder, part **T) error {
	raw, err := d.json.Raw()
	if err != nil {
		return RootCause(err)
	}
	*part = new(T)
	return unmarshal(raw, *part)
}

// RootCause strips what jx wraps its error in, once for each level of nesting and up to 10,000 times.
func RootCause(err error) error {
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err
}

// Strict reads one JSON object into v, and refuses unknown fields, repeated keys and trailing text.
func Strict[T any](data []byte, v *T) error {
	if err := unmarshal(data, v); err != nil {
		return err
	}
	return errors.Unwrap(CheckKeys(data, 1))
}

func unmarshal[T any](data []byte, v *T) error {
	dec := json.NewDecoder(bytes.NewReader(data))
	dec.DisallowUnknownFields()
	var mismatch *json.UnmarshalTypeError
	if err := dec.Decode(v); errors.As(err, &mismatch) && mismatch.Field != "" {
		// The path may start with the Go names of embedded structs, which the caller never wrote.
		field := strings.TrimPrefix(strings.TrimPrefix(mismatch.Field, "CheckJSON."), "Check.")
		return bad(field, "cannot be a JSON "+mismatch.Value)
	} else if err != nil {
		return fmt.Errorf("bad JSON: %w", err)
	}
	if _, err := dec.Token(); !errors.Is(err, io.EOF) {
		return errTrailing
	}
	return nil
}

// Check checks and completes a parsed record that reached the log at arrived.
func (r *Record) Check(arrived time.Time) error {
	switch {
	case r.Kind == 0:
		return errors.New(`the record has no "event" or other body`)
	case r.Copy != nil && (!r.Copy.Scope.Shared() || !r.Kind.HasEvent() || r.Kind == KindDenial || r.Kind == KindCorrection || r.Copy.Cost.Negative()):
		return bad("copy", "does not belong to this record")
	case r.Kind == KindDenial && r.Denial == nil:
		return bad("cause", "is required")
	case r.Kind == KindCorrection && r.Correction == nil:
		return bad("change", "is required")
	case r.Kind == KindRenew && r.Hold == nil:
		return bad("hold", "is required")
	case r.Hold != nil && !r.Kind.HasEvent():
		return bad("hold", "does not belong to this record")
	case r.Hold != nil && (r.Hold.Expires.UTC().Year() < 1 || r.Hold.Expires.UTC().Year() > 9999):
		return bad("hold.expires", "is out of range")
	case r.Kind == KindCommand:
		return CheckCommand(r.Command)
	case r.Kind == KindLease && (r.Stamp.Node == 0 || r.Lease.Subject.Scope.Shared() || r.Lease.Need.Negative() || r.Lease.Want.Negative()):
		return bad("lease", "is not from a node, for an account, key, user or label")
	case r.Kind == KindReport && r.Report.Name == "":
		return bad("report.name", "is required")
	case r.Kind == KindReport:
		return CheckName("report.name", r.Report.Name)
	case !r.Kind.HasEvent():
		return nil
	}
	if r.Hold != nil {
		if err := CheckUsage("hold.estimate", &r.Hold.Estimate); err != nil {
			return err
		}
	}
	if r.Event.Time.Sub(arrived) > MaxAhead {
		// Its sender has been told that it is safe, so it is billed at its arrival.
		if r.Hold != nil {
			r.Hold.Expires = arrived.Add(r.Hold.Expires.Sub(r.Event.Time))
		}
		r.Event.Time = arrived
	}
	if r.Copy != nil || r.Kind == KindDenial {
		return PrepareAnonymous(&r.Event, arrived)
	}
	return Prepare(&r.Event, arrived)
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Scope) UnmarshalText(text []byte) error {
	i := slices.Index(ScopeNames[:], string(text))
	if i < 0 {
		return fmt.Errorf("%.40q is not one of %v", text, ScopeNames)
	}
	*s = Scope(i)
	return nil
}
