package wire

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"
	"unsafe"

	"github.com/go-faster/jx"

	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/internal/util/meters"
	"github.com/tallygate/tallygate/provider"
	"github.com/tallygate/tallygate/schema"
)

var errTrailing = errors.New("bad JSON: there is text after the value")

func unknownField(key []byte) error { return bad(fmt.Sprintf("%.64s", key), "is not a known field") }

// Event reads one event's JSON. It checks types only; Prepare checks values.
func (d *Decoder) Event(e *schema.Event, data []byte) error {
	*e = schema.Event{}
	d.json.ResetBytes(data)
	return d.finish(d.event(e))
}

// finish checks that the input has ended, and strips the parser's own wrapping from err.
func (d *Decoder) finish(err error) error {
	if err == nil {
		if d.json.Next() == jx.Invalid && d.json.Skip() == io.EOF { //nolint:errorlint // only a bare EOF is a clean end
			return nil
		}
		return errTrailing
	}
	if field, ok := errors.AsType[*schema.FieldError](err); ok {
		return field
	}
	return fmt.Errorf("bad JSON: %w", RootCause(err))
}

// object calls field for each member that is not null.
func (d *Decoder) object(field func(key []byte) error) error {
	if d.json.Next() != jx.Object {
		return errors.New("want an object")
	}
	return d.json.ObjBytes(func(dec *jx.Decoder, key []byte) error {
		if dec.Next() == jx.Null {
			return dec.Null()
		}
		return field(key)
	})
}

func (d *Decoder) event(e *schema.Event) error {
	var fromProvider *schema.Usage
	err := d.object(func(key []byte) (err error) {
		switch string(key) {
		case "id":
			e.ID, err = d.text(key)
		case "account":
			e.Account, err = d.text(key)
		case "key":
			e.Key, err = d.text(key)
		case "user":
			e.User, err = d.text(key)
		case "model":
			e.Model, err = d.text(key)
		case "endpoint":
			e.Endpoint, err = d.text(key)
		case "actor":
			e.Actor, err = d.text(key)
		case "ip":
			e.IP, err = d.text(key)
		case "origin":
			e.Origin, err = d.text(key)
		case "admission":
			e.Admission, err = d.text(key)
		case "import":
			e.Import, err = d.text(key)
		case "time":
			e.Time, err = d.time(key)
		case "usage":
			err = d.usage(&e.Usage)
		case "provider_usage":
			fromProvider, err = d.providerUsage()
		case "labels":
			e.Labels, err = d.labels()
		case "estimated":
			e.Estimated, err = d.flag(key)
		case "history":
			e.History, err = d.flag(key)
		default:
			err = unknownField(key)
		}
		return err
	})
	if err != nil || fromProvider == nil {
		return err
	}
	for meter, q := range fromProvider.All() {
		// Further meters that agree are let through, since senders had to add searches themselves.
		if given := e.Usage.Get(meter); given != (schema.Quantity{}) && given != fromProvider.Other[meter] {
			return bad("usage."+meter, "is also given by provider_usage")
		}
		if err := e.Usage.Set(meter, q); err != nil {
			return err
		}
	}
	return nil
}

func borrow(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

func (d *Decoder) text(key []byte) (string, error) {
	if d.json.Next() != jx.String {
		return "", bad(string(key), "must be a string")
	}
	b, err := d.json.StrBytes()
	return borrow(b), err
}

func (d *Decoder) flag(key []byte) (bool, error) {
	set, err := d.json.Bool()
	if err != nil {
		return false, bad(string(key), "must be true or false")
	}
	return set, nil
}

func (d *Decoder) time(key []byte) (time.Time, error) {
	s, err := d.text(key)
	if err != nil {
		return time.Time{}, err
	}
	t, err := time.Parse(time.RFC3339, s)
	if err != nil || t.IsZero() {
		return t, bad("time", fmt.Sprintf("%.40q is not an RFC 3339 time such as 2026-01-31T23:59:59Z", s))
	}
	return t, nil
}

func (d *Decoder) usage(u *schema.Usage) error {
	if d.json.Next() != jx.Object {
		return bad("usage", "must be an object of meters")
	}
	return d.object(func(key []byte) error {
		if kind := d.json.Next(); kind == jx.Object || kind == jx.Array {
			return bad(fmt.Sprintf("usage.%.64s", key), "must be a number: "+useProviderUsage)
		}
		q, err := d.quantity()
		if err == nil {
			err = u.Set(borrow(key), schema.Quantity(q))
		}
		if err != nil {
			return bad(fmt.Sprintf("usage.%.64s", key), err.Error())
		}
		if len(u.Other) > MaxMeters {
			return CheckUsage("usage", u)
		}
		return nil
	})
}

func (d *Decoder) quantity() (fixed.Dec, error) {
	var digits []byte
	var err error
	switch d.json.Next() {
	case jx.Number:
		digits, err = d.json.Raw()
	case jx.String:
		digits, err = d.json.StrBytes()
	default:
		err = errors.New("must be a number")
	}
	if err != nil {
		return fixed.Dec{}, err
	}
	var n int64
	for i, digit := range digits {
		if digit < '0' || digit > '9' || i == 18 {
			break
		}
		if n = n*10 + int64(digit-'0'); i == len(digits)-1 {
			return fixed.Int(n), nil
		}
	}
	return fixed.ParseRounded(borrow(digits))
}

func (d *Decoder) providerUsage() (*schema.Usage, error) {
	var given *struct {
		API   provider.API    `json:"api"`
		Usage json.RawMessage `json:"usage"`
		// ServiceTier is for the APIs that give it beside the usage object.
		ServiceTier string `json:"service_tier"`
	}
	if err := decodePart(d, &given); err != nil {
		return nil, bad("provider_usage", err.Error())
	}
	u, err := provider.ParseUsage(given.API, given.Usage)
	if err != nil {
		return nil, bad("provider_usage", err.Error())
	}
	if tier := meters.Tier(given.ServiceTier); tier != "" {
		err = u.Set(tier, schema.Units(1))
	}
	return &u, err
}

func (d *Decoder) labels() (map[string]string, error) {
	if d.json.Next() != jx.Object {
		return nil, bad("labels", "must be an object of strings")
	}
	labels := map[string]string{}
	return labels, d.object(func(key []byte) (err error) {
		if d.json.Next() != jx.String {
			return bad(fmt.Sprintf("labels.%.64s", key), "must be a string")
		}
		if labels[string(key)], err = d.json.Str(); err == nil && len(labels) > MaxLabels {
			return CheckLabels(labels)
		}
		return err
	})
}
