package proxy

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/tallygate/tallygate/internal/util/glob"
	"github.com/tallygate/tallygate/internal/util/secreturl"
	"github.com/tallygate/tallygate/internal/util/textfile"
)

// upstream is an API that the proxy calls.
type upstream struct {
	name string
	url  *url.URL
	// key takes the place of the client's. With none, only the one of --upstream is sent the client's own.
	key    string
	models []glob.Pattern
	// What the providers file opens.
	routes               []openRoute
	unpriced, storedData bool
}

type openRoute struct {
	method string
	path   glob.Pattern
}

func (u *upstream) serves(model string) bool {
	return slices.ContainsFunc(u.models, func(p glob.Pattern) bool { return p.Matches(model) })
}

func (u *upstream) opens(r *http.Request) bool {
	return slices.ContainsFunc(u.routes, func(o openRoute) bool { return (o.method == "*" || o.method == r.Method) && o.path.Matches(r.URL.Path) })
}

// Providers is the upstreams of a providers file, in its order.
type Providers []*upstream

type providersFile struct {
	// Pointers, since the decoder would drop an empty entry without a word.
	Providers []*providerEntry `yaml:"providers"`
}

type providerEntry struct {
	Name            string    `yaml:"name"`
	URL             string    `yaml:"url"`
	KeyEnv          yaml.Node `yaml:"key_env"` // a node tells an empty value from none
	Models          []string  `yaml:"models"`
	OpenRoutes      []string  `yaml:"open_routes"`
	AllowUnpriced   bool      `yaml:"allow_unpriced"`
	AllowStoredData bool      `yaml:"allow_stored_data"`
}

// ReadProviders reads a providers file, and the keys in the variables that it names.
func ReadProviders(path string) (Providers, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("reading the providers: %w", err)
	}
	providers, err := parseProviders(data, os.Getenv)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return providers, nil
}

func parseProviders(data []byte, getenv func(string) string) (all Providers, err error) {
	decoder := yaml.NewDecoder(textfile.NewReader(bytes.NewReader(data)))
	decoder.KnownFields(true)
	var file providersFile
	if err := decoder.Decode(&file); err != nil && !errors.Is(err, io.EOF) {
		return nil, inPlainWords(err)
	}
	for {
		var next *providersFile // stays nil for an empty document, as after a last ---
		err := decoder.Decode(&next)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil || next != nil {
			return nil, errors.New("the file has more than one YAML document")
		}
	}
	if len(file.Providers) == 0 {
		return nil, errors.New("the file needs a list named providers, each with a name, a url and models")
	}
	for i, entry := range file.Providers {
		if entry == nil {
			return nil, fmt.Errorf("provider %d is empty", i+1)
		}
		u, err := entry.upstream(getenv)
		if err == nil {
			err = entry.checkAfter(all)
		}
		if err != nil {
			return nil, fmt.Errorf("provider %d (%.40s): %w", i+1, entry.Name, err)
		}
		all = append(all, u)
	}
	return all, nil
}

// inPlainWords drops the names of Go types from an error of the YAML decoder.
func inPlainWords(err error) error {
	return errors.New(strings.NewReplacer(
		"yaml: unmarshal errors:\n  ", "", "yaml: ", "", "not found in type proxy.providersFile", "is not known; the file has only providers",
		"not found in type proxy.providerEntry", "is not one of name, url, key_env, models, open_routes, allow_unpriced and allow_stored_data",
		"[]*proxy.providerEntry", "a list of providers", "proxy.providerEntry", "a provider", "proxy.providersFile", "a mapping", "[]string", "a list",
		"cannot start any token", "cannot start a value: indent with spaces, and put a pattern that starts with * in quotes",
		"into bool", "into true or false", "cannot unmarshal", "cannot turn", "!!seq", "a list", "!!map", "a mapping", "!!str", "the text", "!!int", "the number",
	).Replace(err.Error()))
}

func (e *providerEntry) upstream(getenv func(string) string) (*upstream, error) {
	u := &upstream{name: e.Name, key: strings.TrimSpace(getenv(e.KeyEnv.Value)), unpriced: e.AllowUnpriced, storedData: e.AllowStoredData}
	target, err := url.Parse(e.URL)
	switch {
	case e.Name == "":
		return nil, errors.New("name is required")
	case err != nil || secreturl.Spills(e.URL) || !isPlainURL(target):
		return nil, errors.New("url must start with http:// or https://, and have no user or password")
	case target.RawQuery != "" || target.Fragment != "":
		return nil, errors.New("url must have no query: give a key with key_env")
	case !e.KeyEnv.IsZero() && u.key == "":
		return nil, errors.New("key_env must name a variable that holds the provider's key, and that variable is not set")
	case len(e.Models) == 0 || slices.Contains(e.Models, ""):
		return nil, errors.New(`models must list its models, as in ["gpt-*"]`)
	}
	u.url = target
	for _, model := range e.Models {
		u.models = append(u.models, glob.Name(model))
	}
	for _, text := range e.OpenRoutes {
		method, path, _ := strings.Cut(text, " ")
		pattern, err := glob.Path(path)
		if err != nil || method != strings.ToUpper(method) || method == "" || !strings.HasPrefix(path, "/") {
			return nil, fmt.Errorf(`open_routes: %.80q is not a method and a path, as in "GET /v1/files/{id}" or "* /v1/batches*"`, text)
		}
		u.routes = append(u.routes, openRoute{method, pattern})
	}
	return u, nil
}

// checkAfter refuses an entry that earlier ones hide, since its calls would go to another provider.
func (e *providerEntry) checkAfter(earlier Providers) error {
	for _, other := range earlier {
		if other.name == e.Name {
			return errors.New("an earlier provider has this name")
		}
		if i := slices.IndexFunc(e.Models, other.serves); i >= 0 {
			return fmt.Errorf("models: all calls for %q would go to %s, which comes earlier: put the narrower pattern first", e.Models[i], other.name)
		}
	}
	return nil
}

func isPlainURL(u *url.URL) bool {
	return (u.Scheme == "http" || u.Scheme == "https") && u.Host != "" && u.User == nil
}
