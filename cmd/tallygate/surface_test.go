package main

import (
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"
	"go.yaml.in/yaml/v3"

	"github.com/tallygate/tallygate/internal/testkit"
)

// Each file in testdata/surfaces lists the flags, routes and view columns of one release,
// and every later release must have them all. Never rewrite one: add another.
var writeSurface = flag.String("write-surface", "", "write testdata/surfaces/NAME.txt with this version")

// changedDefaults has the released defaults that have changed on purpose. Each is in the manual, under Upgrades.
var changedDefaults = strings.NewReplacer(`--stream-replicas: int, default "1"`, `--stream-replicas: int, default ""`)

// nowOptional has the released flags that are no longer required, which breaks no command line.
var nowOptional = strings.NewReplacer(`command "proxy" requires [upstream keys]`, `command "proxy" requires []`)

func TestReleasedFlagsRoutesAndColumnsRemain(t *testing.T) {
	s := newShell(t)
	up := s.up()
	now := slices.Concat(commandLine(t), routes(t, up.url), viewColumns(s))
	checkHealthRoutes(s)
	if *writeSurface != "" {
		testkit.Must(t, os.WriteFile(filepath.Join("testdata", "surfaces", *writeSurface+".txt"), []byte(strings.Join(now, "\n")+"\n"), 0o600))
	}
	files, _ := filepath.Glob(filepath.Join("testdata", "surfaces", "*.txt"))
	if len(files) == 0 {
		t.Fatal("testdata/surfaces has no file")
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		testkit.Must(t, err)
		for line := range strings.Lines(nowOptional.Replace(changedDefaults.Replace(string(text)))) {
			if !slices.Contains(now, strings.TrimSpace(line)) {
				t.Errorf("%s has what is now removed or changed: %s", file, line)
			}
		}
	}
}

// commandLine describes each command, argument and flag. A value that an enum gains is
// a new line, and a flag that becomes required changes its command's line.
func commandLine(t *testing.T) (lines []string) {
	parser, err := kong.New(&commands{}, options()...)
	testkit.Must(t, err)
	for _, command := range append(parser.Model.Leaves(false), parser.Model.Node) {
		var required []string
		describe := func(name string, v *kong.Value) {
			name = strings.TrimSpace(command.Path() + " " + name)
			lines = append(lines, fmt.Sprintf("flag %s: %s, default %q, variables %v", name, v.Target.Type(), v.Default, v.Tag.Envs))
			for _, value := range strings.FieldsFunc(v.Enum, func(r rune) bool { return r == ',' }) {
				lines = append(lines, fmt.Sprintf("flag %s takes %s", name, value))
			}
			if v.Required {
				required = append(required, v.Name)
			}
		}
		for i, argument := range command.Positional {
			describe(fmt.Sprint("argument ", i+1), argument)
		}
		for _, f := range command.Flags {
			describe("--"+f.Name, f.Value)
		}
		lines = append(lines, fmt.Sprintf("command %q requires %v", command.Path(), required))
	}
	return lines
}

// routes lists those of the dashboard and of openapi.yaml that the server really has.
func routes(t *testing.T, url string) (lines []string) {
	call := func(method, path string) (int, string) {
		request, err := http.NewRequestWithContext(testkit.Patient(t), method, url+path, nil)
		testkit.Must(t, err)
		response, err := http.DefaultClient.Do(request)
		testkit.Must(t, err)
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		testkit.Must(t, err)
		return response.StatusCode, string(body)
	}
	var spec struct {
		Paths map[string]map[string]yaml.Node
	}
	_, text := call(http.MethodGet, "/openapi.yaml")
	testkit.Must(t, yaml.Unmarshal([]byte(text), &spec))
	patterns := []string{"GET /", "GET /accounts", "GET /account", "POST /account", "GET /login", "POST /login", "POST /logout"}
	for path, methods := range spec.Paths {
		for method := range methods {
			if method != "parameters" {
				patterns = append(patterns, strings.ToUpper(method)+" "+path)
			}
		}
	}
	for _, pattern := range slices.Sorted(slices.Values(patterns)) {
		method, path, _ := strings.Cut(regexp.MustCompile(`\{\w+\}`).ReplaceAllString(pattern, "x"), " ")
		if status, _ := call(method, path); status != http.StatusNotFound && status != http.StatusMethodNotAllowed {
			lines = append(lines, "route "+pattern)
		}
	}
	return lines
}

// checkHealthRoutes is for the roles that have no API.
func checkHealthRoutes(s *shell) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Must(s.t, err)
	testkit.Must(s.t, listener.Close())
	aggregate := s.command("aggregate", "--listen", listener.Addr().String())
	testkit.Must(s.t, aggregate.Start())
	defer func() { _, _ = aggregate.Process.Kill(), aggregate.Wait() }()
	proxy := s.serve("proxy", "--data", s.t.TempDir(), "--upstream", "http://127.0.0.1:1", "--upstream-key", "k", "--keys", s.file("keys.csv", "key,account\nsecret-one,acme\n"))
	for _, url := range []string{"http://" + listener.Addr().String(), proxy.url} {
		for _, path := range []string{"/healthz", "/readyz", "/metrics"} {
			testkit.Until(s.t, url+path+" answers", func() bool {
				response, err := http.Get(url + path)
				return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
			})
		}
	}
}

// viewColumns includes each column's place, which SELECT * depends on.
func viewColumns(s *shell) []string {
	return strings.Split(s.sql(`SELECT concatWithSeparator(' ', 'column', table, toString(position), name, replaceAll(type, '\'', ''))
		FROM system.columns WHERE database = 'tallygate' AND NOT startsWith(table, 'tg_') ORDER BY table, position`), "\n")
}
