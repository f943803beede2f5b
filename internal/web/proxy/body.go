package proxy

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/go-faster/jx"
)

// object is the members of a JSON object in their order, with their values unparsed.
type object []member

type member struct {
	name  string
	value jx.Raw
}

// readObject returns nothing for any other kind of value.
func readObject(value jx.Raw) object {
	o, _ := parseObject(value)
	return o
}

// parseObject reports whether data is one valid JSON object, and reads it if so.
func parseObject(data []byte) (o object, valid bool) {
	d := jx.DecodeBytes(data)
	if d.Next() != jx.Object {
		return nil, false
	}
	err := d.Obj(func(d *jx.Decoder, name string) error {
		d.Next() // skips the space before the value
		value, err := d.Raw()
		o = append(o, member{name, value})
		return err
	})
	if err != nil || !bytes.HasSuffix(bytes.TrimRight(data, " \t\r\n"), []byte("}")) || d.Next() != jx.Invalid || d.Skip() != io.EOF { //nolint:errorlint // only a bare EOF is a clean end
		return nil, false
	}
	return o, true
}

// get returns the value of the first of names that is there and not null.
func (o object) get(names ...string) jx.Raw {
	for _, name := range names {
		for _, m := range o {
			if m.name == name && m.value.Type() != jx.Null {
				return m.value
			}
		}
	}
	return nil
}

// with returns the object as JSON, with one member set.
func (o object) with(name string, value jx.Raw) jx.Raw {
	var e jx.Encoder
	e.ObjStart()
	for _, m := range o {
		if !strings.EqualFold(m.name, name) {
			e.FieldStart(m.name)
			e.Raw(m.value)
		}
	}
	e.FieldStart(name)
	e.Raw(value)
	e.ObjEnd()
	return e.Bytes()
}

// checkOnce returns an error if any of the fields is given twice or in capitals. Parsers
// differ on which of two wins, and on whether case matters.
func (o object) checkOnce(names []string) error {
	for _, name := range names {
		seen := false
		for _, m := range o {
			if !strings.EqualFold(m.name, name) {
				continue
			}
			if seen || m.name != name {
				return fmt.Errorf("%s: must be given once, in lower case", name)
			}
			seen = true
		}
	}
	return nil
}

// readArray returns nothing for any other kind of value. The JSON must be valid.
func readArray(value jx.Raw) (items []jx.Raw) {
	if value.Type() != jx.Array {
		return nil
	}
	_ = jx.DecodeBytes(value).Arr(func(d *jx.Decoder) error {
		item, err := d.Raw()
		items = append(items, item)
		return err
	})
	return items
}

// text returns a string's value, or "" for anything else.
func text(value jx.Raw) (s string) {
	if value != nil {
		_ = json.Unmarshal(value, &s)
	}
	return s
}

// isSet and count read as loosely as Python servers do, which take "true" and "5".
func isSet(value jx.Raw) bool {
	return !slices.Contains([]string{"", "false", "f", "no", "n", "off", "0", "0.0"}, strings.ToLower(strings.Trim(string(value), `"`)))
}

func count(value jx.Raw) int64 {
	if value == nil {
		return 0
	}
	n, _ := strconv.ParseFloat(strings.Trim(string(value), `"`), 64)
	if n > 0 {
		return int64(min(n, maxCount))
	}
	return 0
}
