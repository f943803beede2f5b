package proxy

import (
	"slices"
	"strings"

	"github.com/go-faster/jx"
)

// referringFields name something that is stored at a provider, in lower case and without underscores.
var referringFields = []string{
	"fileid", "fileids", "vectorstoreids", "previousresponseid", "conversation", "conversationid", "container", "containerid", "skillid",
	"previousinteractionid", "cachedcontent", "filesearchstorenames", "ragcorpus", "ragcorpora", "datastore", "s3location", "connectorid",
}

// referringParents do so by an id within them.
var referringParents = []string{"prompt", "audio", "voice", "conversation", "container"}

// ownDataFields hold the caller's own schemas and values, whose names mean nothing to the provider.
var ownDataFields = []string{"parameters", "parametersjsonschema", "inputschema", "schema", "responseschema", "responsejsonschema", "args", "arguments", "response", "metadata"}

// storedReference returns the name of a field by which a body refers to stored data, or "".
func storedReference(body []byte) string {
	var found string
	if d := jx.DecodeBytes(body); d.Next() == jx.Object {
		findReference(d, "", 0, &found)
	}
	return found
}

// findReference reads the value of a field. It ignores errors, since the JSON has been found valid.
func findReference(d *jx.Decoder, field string, depth int, found *string) {
	switch d.Next() {
	case jx.Array:
		_ = d.Arr(func(d *jx.Decoder) error {
			findReference(d, field, depth+1, found)
			return nil
		})
	case jx.Object:
		findInObject(d, field, depth, found)
	default:
		_ = d.Skip()
	}
}

func findInObject(d *jx.Decoder, parent string, depth int, found *string) {
	members, hasID := 0, false
	_ = d.Obj(func(d *jx.Decoder, name string) error {
		field, kind := strings.ToLower(strings.ReplaceAll(name, "_", "")), d.Next()
		if kind == jx.Null {
			return d.Skip()
		}
		members, hasID = members+1, hasID || field == "id"
		switch {
		case slices.Contains(ownDataFields, field), field == "input" && depth > 0 && kind == jx.Object:
			return d.Skip()
		case kind == jx.String && (field == "type" || field == "fileuri" || field == "uri"):
			if value, _ := d.Str(); isStoredKind(field, value) {
				*found = name
			}
			return nil
		case field == "id" && slices.Contains(referringParents, parent):
			*found = parent
		case slices.Contains(referringFields, field) && (field != "container" || kind == jx.String):
			*found = name
		}
		findReference(d, field, depth+1, found)
		return nil
	})
	if parent == "input" && hasID && members == 1 {
		*found = parent // an item that is only an id is fetched from the provider's store
	}
}

func isStoredKind(field, value string) bool {
	if field == "type" {
		return value == "item_reference"
	}
	value = strings.ToLower(value)
	public := strings.HasPrefix(value, "https://") || strings.HasPrefix(value, "http://") || strings.HasPrefix(value, "data:")
	return !public || strings.Contains(value, "googleapis.com")
}
