package price

import (
	"cmp"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/util/glob"
)

// index finds a model's prices by its name.
type index struct {
	// exact has nil for a name that could mean two prices.
	exact map[string]*listing
	// patterns has the most specific first.
	patterns []pattern
}

type pattern struct {
	glob    glob.Pattern
	letters int
	listing *listing
}

func newIndex(listings []*listing) index {
	return indexBy(listings, func(name string) string { return name })
}

// newLooseIndex has each name in lower case, and also without its maker where that name is free.
func newLooseIndex(listings []*listing) index {
	loose := indexBy(listings, strings.ToLower)
	bare := index{exact: map[string]*listing{}}
	for name, l := range loose.exact {
		short := withoutMaker(name)
		if _, taken := loose.exact[short]; !taken {
			bare.add(short, l)
		}
	}
	for name, l := range bare.exact {
		loose.exact[name] = l
	}
	return loose
}

func indexBy(listings []*listing, spell func(string) string) index {
	x := index{exact: make(map[string]*listing, len(listings))}
	for _, l := range listings {
		for _, name := range l.Names {
			x.add(spell(name), l)
		}
	}
	slices.SortStableFunc(x.patterns, func(a, b pattern) int { return cmp.Compare(b.letters, a.letters) })
	return x
}

// lettersOf says how specific a pattern is.
func lettersOf(pattern string) int { return len(pattern) - strings.Count(pattern, "*") }

func (x *index) add(name string, l *listing) {
	other, taken := x.exact[name]
	switch {
	case strings.Contains(name, "*"):
		x.patterns = append(x.patterns, pattern{glob.Name(name), lettersOf(name), l})
	case !taken:
		x.exact[name] = l
	case other == nil || l == nil || !reflect.DeepEqual(other.Prices, l.Prices):
		x.exact[name] = nil
	}
}

// find returns the span for a name at a time. Known is set if the index has the name,
// even with no price in force.
func (x *index) find(name string, at time.Time) (s *span, known bool) {
	l, known := x.exact[name]
	s = l.inForce(at)
	for i := 0; s == nil && i < len(x.patterns); i++ {
		if p := &x.patterns[i]; p.glob.Matches(name) {
			s, known = p.listing.inForce(at), true
		}
	}
	return s, known
}

// find tries the name as it is, and then ever plainer spellings of the same model.
func (l *List) find(model string, at time.Time) *span {
	s, known := l.names.find(model, at)
	if known {
		return s
	}
	whole := strings.ToLower(model)
	bare := withoutOwner(withoutMaker(whole))
	tried := ""
	for _, name := range [...]string{whole, bare, withoutDate(withoutOwner(whole)), withoutDate(bare)} {
		if name == tried {
			continue
		}
		if s, known = l.loose.find(name, at); known {
			return s
		}
		tried = name
	}
	return nil
}

// makers are the prefixes that say only who made a model. Any other prefix may name a
// host with prices of its own, or the owner of another model.
var makers = []string{
	"anthropic", "cohere", "deepseek", "gemini", "google", "minimax", "mistral", "mistralai", "models",
	"moonshot", "moonshotai", "openai", "voyage", "voyageai", "x-ai", "xai", "z-ai", "zai",
}

func withoutMaker(name string) string {
	prefix, rest, found := strings.Cut(name, "/")
	if found && rest != "" && !strings.Contains(rest, "/") && slices.Contains(makers, prefix) {
		return rest
	}
	return name
}

// withoutOwner cuts ft:BASE:OWNER:SUFFIX:ID to ft:BASE. The ft: stays, since a
// fine-tuned model costs more than its base.
func withoutOwner(name string) string {
	rest, tuned := strings.CutPrefix(name, "ft:")
	if end := strings.IndexByte(rest, ':'); tuned && end > 0 {
		return name[:len("ft:")+end]
	}
	return name
}

// withoutDate cuts off a whole date. Four digits alone may be a version, or a size.
func withoutDate(name string) string {
	for _, shape := range [...]string{"-20##-##-##", "-20######", "@20######"} {
		if start := len(name) - len(shape); start > 0 && hasShape(name[start:], shape) {
			return name[:start]
		}
	}
	return name
}

// hasShape reports whether text is shape, with a digit for each #.
func hasShape(text, shape string) bool {
	for i := range len(shape) {
		isDigit := '0' <= text[i] && text[i] <= '9'
		if shape[i] == '#' && !isDigit || shape[i] != '#' && text[i] != shape[i] {
			return false
		}
	}
	return true
}
