package proxy

import (
	"cmp"
	"slices"
	"strings"

	"github.com/go-faster/jx"
)

// referringFields name something that is stored at a provider. These lists are in the spelling of plainField.
var referringFields = []string{
	"fileid", "fileids", "vectorstoreids", "previousresponseid", "conversation", "conversationid", "containerid", "skillid",
	"previousinteractionid", "cachedcontent", "filesearchstorenames", "ragcorpus", "ragcorpora", "datastore", "s3location", "connectorid",
}

// referringParents do so by an id within them.
var referringParents = []string{"prompt", "audio", "voice", "container", "connectors"}

// ownDataFields hold the caller's own schemas and values, whose names mean nothing to the provider.
var ownDataFields = []string{
	"parameters", "parametersjsonschema", "parameterdefinitions", "inputschema", "inputexamples", "outputschema", "schema", "format",
	"responseformat", "responseschema", "responsejsonschema", "args", "arguments", "response", "json", "metadata", "documents",
}

// plainField covers the spellings that providers accept, such as file_uri and fileUri.
func plainField(name string) string { return strings.ToLower(strings.ReplaceAll(name, "_", "")) }

// storedReference returns the name of a field by which a body or a form refers to stored data, or "".
func storedReference(fields object) string {
	var search referenceSearch
	for _, m := range fields {
		// A form spells a field within another as images[0][file_id].
		parent, name := "", m.name
		for _, part := range strings.FieldsFunc(m.name, func(r rune) bool { return r == '[' || r == ']' }) {
			parent, name = name, part
		}
		search.member(jx.DecodeBytes(m.value), plainField(parent), name)
	}
	return search.found
}

// referenceSearch reads JSON once. It ignores errors, since that has been found valid.
type referenceSearch struct {
	found string
	depth int
}

// member reads the value of one field, and returns it if it is an item's type.
func (s *referenceSearch) member(d *jx.Decoder, parent, name string) (itemType string) {
	field, kind := plainField(name), d.Next()
	switch {
	case kind == jx.Null, slices.Contains(ownDataFields, field), field == "input" && s.depth > 0 && kind == jx.Object:
		_ = d.Skip()
	case field == "type" && kind == jx.String:
		itemType, _ = d.Str()
	case (field == "fileuri" || field == "uri") && kind == jx.String:
		if uri, _ := d.Str(); !isPublic(uri) {
			s.found = name
		}
	case field == "id" && slices.Contains(referringParents, parent):
		s.found = parent
		_ = d.Skip()
	case slices.Contains(referringFields, field), field == "container" && kind == jx.String:
		s.found = name
		_ = d.Skip()
	default:
		s.value(d, field)
	}
	return itemType
}

func (s *referenceSearch) value(d *jx.Decoder, field string) {
	switch d.Next() {
	case jx.Array:
		_ = d.Arr(func(d *jx.Decoder) error {
			s.value(d, field)
			return nil
		})
	case jx.Object:
		s.depth++
		s.object(d, field)
		s.depth--
	default:
		_ = d.Skip()
	}
}

func (s *referenceSearch) object(d *jx.Decoder, parent string) {
	var itemType string
	var hasID, hasContent bool
	_ = d.Obj(func(d *jx.Decoder, name string) error {
		if d.Next() != jx.Null {
			hasID = hasID || name == "id"
			hasContent = hasContent || !slices.Contains([]string{"id", "type", "status", "summary"}, name)
		}
		itemType = cmp.Or(s.member(d, parent, name), itemType)
		return nil
	})
	// The provider fetches an item that has an id and no content, such as reasoning with no encrypted_content.
	if itemType == "item_reference" || parent == "input" && hasID && !hasContent {
		s.found = parent
	}
}

func isPublic(uri string) bool {
	uri = strings.ToLower(uri)
	onTheWeb := strings.HasPrefix(uri, "https://") || strings.HasPrefix(uri, "http://")
	return strings.HasPrefix(uri, "data:") || onTheWeb && !strings.Contains(uri, "googleapis.com")
}
