package main

import (
	"encoding/json"
	"encoding/xml"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"
	natsserver "github.com/nats-io/nats-server/v2/server"
	"go.yaml.in/yaml/v3"

	"github.com/tallygate/tallygate/internal/embedded"
	"github.com/tallygate/tallygate/internal/testenv"
	"github.com/tallygate/tallygate/internal/testkit"
)

func repoFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("..", "..", path))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// flagsOf returns the flags of each command, by name and by variable, and under "" those of all.
func flagsOf(t *testing.T) map[string]map[string]bool {
	parser, err := kong.New(&commands{}, kong.DefaultEnvars("TALLYGATE"))
	if err != nil {
		t.Fatal(err)
	}
	flags := map[string]map[string]bool{"": {}}
	for _, command := range parser.Model.Leaves(false) {
		own := map[string]bool{}
		for _, flag := range slices.Concat(command.AllFlags(false)...) {
			for _, name := range append(flag.Envs, "--"+flag.Name) {
				own[name], flags[""][name] = true, true
			}
		}
		flags[command.Name] = own
	}
	return flags
}

func TestDeployNamesOnlyRealFlags(t *testing.T) {
	flags := flagsOf(t)
	// Kubernetes sets these for every Service, as one called tallygate or tallygate-kafka.
	serviceLink := regexp.MustCompile(`_(PORT|SERVICE_HOST)($|_)`)
	for name := range flags[""] {
		if serviceLink.MatchString(name) {
			t.Errorf("a Kubernetes service link could set %s", name)
		}
	}
	variable := regexp.MustCompile(`TALLYGATE_[A-Z_]+`)
	for path, command := range map[string]string{
		"Dockerfile": "up", "kubernetes/kustomization.yaml": "", "kubernetes/secrets.env.example": "", "kubernetes/migrate.yaml": "migrate",
		"kubernetes/aggregator.yaml": "aggregate", "kubernetes/api.yaml": "api", "kubernetes/node.yaml": "node",
	} {
		text := repoFile(t, "deploy/"+path)
		for _, name := range variable.FindAllString(text, -1) {
			if !flags[command][name] {
				t.Errorf("%s: the command %q has no %s", path, command, name)
			}
		}
		if strings.Contains(text, "args:") && !strings.Contains(text, "args: ["+command+"]") {
			t.Errorf("%s does not run %s", path, command)
		}
	}
	for _, page := range []string{"deploy", "security", "monitoring", "outages", "backups", "upgrades"} {
		for _, found := range regexp.MustCompile("`(--[a-z-]+|TALLYGATE_[A-Z_]+)").FindAllStringSubmatch(repoFile(t, "docs/operations/"+page+".md"), -1) {
			if !flags[""][found[1]] {
				t.Errorf("%s: there is no %s", page, found[1])
			}
		}
	}
}

// TestComposeServices runs the stack's own commands, variables and nats.conf, as processes.
func TestComposeServices(t *testing.T) {
	var compose struct {
		Services map[string]struct {
			Image       string
			Command     []string
			Environment map[string]string
			Ports       []string
		}
	}
	// NATS would read an unquoted 12e3 as a number.
	text := strings.NewReplacer("${CLICKHOUSE_PASSWORD:?}", "full-secret", "${", "12e3", ":?}", "").Replace(repoFile(t, "deploy/compose/compose.yaml"))
	if err := yaml.Unmarshal([]byte(text), &compose); err != nil {
		t.Fatal(err)
	}
	if err := xml.Unmarshal([]byte(repoFile(t, "deploy/compose/clickhouse-reader.xml")), new(struct{})); err != nil {
		t.Error(err)
	}

	conf := repoFile(t, "deploy/compose/nats.conf")
	if !strings.Contains(conf, strings.NewReplacer(`"A"`, "$NATS_PASSWORD", `"B"`, "$NATS_NODE_PASSWORD").Replace(embedded.NATSAccounts("A", "B"))) {
		t.Error("nats.conf does not have the accounts of embedded.NATSAccounts")
	}
	for name, value := range compose.Services["nats"].Environment {
		t.Setenv(name, value)
	}
	options := &natsserver.Options{}
	if err := options.ProcessConfigString(conf); err != nil {
		t.Fatal(err)
	}
	options.Host, options.Port, options.StoreDir, options.NoSigs = "127.0.0.1", natsserver.RANDOM_PORT, t.TempDir(), true
	nats, err := natsserver.NewServer(options)
	if err != nil {
		t.Fatal(err)
	}
	nats.Start()
	t.Cleanup(nats.Shutdown)
	if !nats.ReadyForConnections(30 * time.Second) {
		t.Fatal("NATS did not start")
	}

	clickhouse := testenv.ClickHouseOwn(t)
	local := strings.NewReplacer("kafka:19092", testenv.Kafka(t).Addr(), "nats:4222", nats.Addr().String(),
		"clickhouse:8123/tallygate", clickhouse.Addr()+"/"+clickhouse.Database())
	flags, shells := flagsOf(t), map[string]*shell{}
	for name, service := range compose.Services {
		for _, port := range service.Ports {
			if !strings.HasPrefix(port, "127.0.0.1:") {
				t.Errorf("%s publishes %s", name, port)
			}
		}
		if service.Image != "tallygate" {
			pinned := repoFile(t, "integration/servers/official.go") + repoFile(t, "integration/servers/apachekafka/apachekafka.go")
			if _, tag, _ := strings.Cut(service.Image, ":"); !strings.Contains(pinned, tag+`"`) {
				t.Errorf("%s is not the release that the integration suite pins", service.Image)
			}
			continue
		}
		shells[name] = newShell(t).with(t)
		for variable, value := range service.Environment {
			if shells[name].env[variable] = local.Replace(value); !flags[service.Command[0]][variable] {
				t.Errorf("%s has no %s", service.Command[0], variable)
			}
			if host := regexp.MustCompile(`^(\w+://.*@)?[a-z]+:\d+`); host.MatchString(local.Replace(value)) {
				t.Fatalf("%s of %s names a server that this test does not run", variable, name)
			}
		}
	}
	shells["migrate"].run(compose.Services["migrate"].Command...)
	for _, name := range []string{"aggregator-1", "aggregator-2"} {
		aggregator := shells[name].command(compose.Services[name].Command...)
		if err := aggregator.Start(); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = (&server{Cmd: aggregator}).stop(os.Kill) })
	}
	api, node := shells["api"].serve(compose.Services["api"].Command...), shells["node"].serve(compose.Services["node"].Command...)
	user := shells["api"].with(t, "URL", api.url)
	user.run("policy", "apply", "demo")
	user.run("account", "acme", "ban")
	emitter := user.with(t, "TOKEN", user.env["TALLYGATE_EMIT_TOKEN"])
	testkit.Eventually(t, func() error {
		if verdict := emitter.post(node.url+"/v1/check", `{"account": "acme"}`); !strings.Contains(verdict, `"banned"`) {
			return fmt.Errorf("the node gives %s", verdict)
		}
		return nil
	})
}

func TestMetricsInRulesDashboardAndDocsExist(t *testing.T) {
	receiver := httptest.NewServer(http.NotFoundHandler())
	t.Cleanup(receiver.Close)
	s := newShell(t)
	up := s.up("--policy", "demo", "--slack-webhook", receiver.URL)
	proxy := s.serve("proxy", "--data", t.TempDir(), "--upstream", receiver.URL, "--keys", s.file("keys.csv", "key,account\nsk-1,acme\n"))
	exported := map[string]bool{}
	// A counter with labels appears with its first request, here a refused one.
	for _, url := range []string{up.url + "/v1/policy", proxy.url + "/v1/models", up.url + "/metrics", proxy.url + "/metrics"} {
		response, err := http.Get(url)
		if err != nil {
			t.Fatal(err)
		}
		body, _ := io.ReadAll(response.Body)
		response.Body.Close()
		for _, found := range regexp.MustCompile(`# TYPE (tallygate_\w+)`).FindAllSubmatch(body, -1) {
			exported[string(found[1])] = true
		}
	}
	for _, path := range []string{"deploy/prometheus/alerts.yaml", "deploy/grafana/tallygate.json", "docs/operations/monitoring.md"} {
		named := map[string]bool{}
		for _, name := range regexp.MustCompile(`tallygate_[a-z]+_\w+`).FindAllString(repoFile(t, path), -1) {
			if named[name] = true; !exported[strings.TrimSuffix(name, "_bucket")] {
				t.Errorf("%s: nothing exports %s", path, name)
			}
		}
		if len(named) == 0 || path == "docs/operations/monitoring.md" && len(named) < len(exported) {
			t.Errorf("%s names %d metrics of %q", path, len(named), slices.Sorted(maps.Keys(exported)))
		}
	}
	if !json.Valid([]byte(repoFile(t, "deploy/grafana/tallygate.json"))) {
		t.Error("the Grafana dashboard is not JSON")
	}
}
