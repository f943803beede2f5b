package main

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/tallygate/tallygate/internal/testkit"
)

// The test binary runs as the command when this variable is set.
const asCommand = "RUN_AS_TALLYGATE"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

// shell runs commands with the variables of connect.env, as a user would.
type shell struct {
	t      *testing.T
	binary string
	data   string
	env    map[string]string
}

func newShell(t *testing.T) *shell {
	return &shell{t, os.Args[0], t.TempDir(), map[string]string{}}
}

func (s *shell) command(args ...string) *exec.Cmd {
	cmd := exec.Command(s.binary, args...)
	for _, variable := range os.Environ() {
		if !strings.HasPrefix(variable, "TALLYGATE_") {
			cmd.Env = append(cmd.Env, variable)
		}
	}
	cmd.Env = append(cmd.Env, asCommand+"=1")
	for name, value := range s.env {
		cmd.Env = append(cmd.Env, name+"="+value)
	}
	return cmd
}

// run returns the output of a command that must succeed.
func (s *shell) run(args ...string) string {
	s.t.Helper()
	out, err := s.command(args...).CombinedOutput()
	if err != nil {
		s.t.Fatalf("%v: %v: %s", args, err, out)
	}
	return string(out)
}

// fails checks that a command fails, and says why.
func (s *shell) fails(why string, args ...string) {
	s.t.Helper()
	if out, err := s.command(args...).CombinedOutput(); err == nil || !strings.Contains(string(out), why) {
		s.t.Errorf("%v: %v: %s; want a failure that says %q", args, err, out, why)
	}
}

type server struct {
	*exec.Cmd
	url string
	mu  sync.Mutex
	log bytes.Buffer
}

func (p *server) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.Write(b)
}

func (p *server) output() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.String()
}

func (p *server) stop(signal os.Signal) error {
	_ = p.Process.Signal(signal)
	return p.Wait()
}

var readyLine = regexp.MustCompile(`"url":"([^"]+)".*"message":"ready"`)

func (s *shell) serve(args ...string) *server {
	s.t.Helper()
	p := &server{Cmd: s.command(append(args, "--listen", "127.0.0.1:0")...)}
	p.Stdout, p.Stderr = p, p
	if err := p.Start(); err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() { _ = p.stop(os.Kill) })
	testkit.Eventually(s.t, func() error {
		found := readyLine.FindStringSubmatch(p.output())
		if found == nil {
			return fmt.Errorf("%v is not ready: %s", args, p.output())
		}
		p.url = found[1]
		return nil
	})
	return p
}

// up starts everything, and loads connect.env.
func (s *shell) up(flags ...string) *server {
	s.t.Helper()
	p := s.serve(append([]string{"up", "--data", s.data}, flags...)...)
	file := filepath.Join(s.data, "connect.env")
	lines, err := os.ReadFile(file)
	if info, _ := os.Stat(file); err != nil || info.Mode().Perm() != 0o600 {
		s.t.Fatalf("connect.env: %v, %v; want mode 0600", err, info)
	}
	for line := range strings.Lines(string(lines)) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		s.env[name] = value
	}
	return p
}

func (s *shell) post(url, body string) string {
	s.t.Helper()
	request, _ := http.NewRequestWithContext(s.t.Context(), http.MethodPost, url, strings.NewReader(body))
	if strings.Contains(url, "/v1/") {
		request.Header.Set("Authorization", "Bearer "+s.env["TALLYGATE_TOKEN"])
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		s.t.Fatal(err)
	}
	defer response.Body.Close()
	answer, _ := io.ReadAll(response.Body)
	if response.StatusCode >= 300 {
		s.t.Fatalf("%.100s: %d %s", body, response.StatusCode, answer)
	}
	return strings.TrimSpace(string(answer))
}

// sql asks ClickHouse over plain HTTP, as curl would.
func (s *shell) sql(query string) string {
	s.t.Helper()
	return s.post(strings.TrimSuffix(s.env["TALLYGATE_CLICKHOUSE_READER"], "tallygate")+"?database=tallygate", query)
}

func (s *shell) file(name, content string) string {
	path := filepath.Join(s.t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		s.t.Fatal(err)
	}
	return path
}

func TestImportCountsOnceThroughRestarts(t *testing.T) {
	columns := "time=TIMESTAMP,input_tokens=ContextTokens,output_tokens=GeneratedTokens"
	importTwice := func(t *testing.T, s *shell, file string, requests, input, output int) {
		check := func(when string) {
			for _, grain := range []string{"minute", "hour", "day", "month"} {
				var got [3]int
				for _, found := range regexp.MustCompile(`"(requests|input_tokens|output_tokens)": ?(\d+)`).FindAllStringSubmatch(
					s.run("usage", "--account", "trace", "--window", grain, "--format", "json"), -1) {
					var n int
					_, _ = fmt.Sscan(found[2], &n)
					got[strings.IndexByte("rio", found[1][0])] += n
				}
				bySQL := s.sql("SELECT sum(requests), sum(input_tokens), sum(output_tokens) FROM usage_" + grain)
				if got != [3]int{requests, input, output} || bySQL != fmt.Sprintf("%d\t%d\t%d", requests, input, output) {
					t.Errorf("%s, by %s: the API gives %v and SQL %q; want %d, %d and %d", when, grain, got, bySQL, requests, input, output)
				}
			}
		}
		up := s.up("--policy", "demo")
		s.run("import", file, "--account", "trace", "--model", "demo", "--map", columns)
		check("after one import")
		s.run("import", file, "--account", "trace", "--model", "demo", "--map", columns)
		_ = up.stop(os.Kill)
		s.up("--policy", "demo")
		check("after a second import and kill -9")
		s.run("verify")
	}
	t.Run("a small file", func(t *testing.T) {
		s := newShell(t)
		const row = "2023-11-30 23:59:59.9799600,4808,10\r\n"
		importTwice(t, s, s.file("small.csv", "TIMESTAMP,ContextTokens,GeneratedTokens\r\n"+row+row+"2023-12-01 00:00:00.0000000,4,1\r\n"), 3, 9620, 21)
	})
	t.Run("the Azure trace", func(t *testing.T) {
		importTwice(t, newShell(t), testkit.SharedData(t, "traces/AzureLLMInferenceTrace_code.csv"), 8819, 18_059_974, 245_896)
	})
}

func TestNodeProcesses(t *testing.T) {
	s := newShell(t)
	up := s.up("--policy", "demo")
	node := func() *server { return s.serve("node", "--data", t.TempDir()) }
	nodes := []*server{node(), node(), node()}
	everywhere := func(want string) {
		t.Helper()
		for i, n := range nodes {
			testkit.Eventually(t, func() error {
				if verdict := s.post(n.url+"/v1/check", `{"account": "acme"}`); !strings.Contains(verdict, want) {
					return fmt.Errorf("node %d gives %s, want %s", i, verdict, want)
				}
				return nil
			})
		}
	}
	s.post(nodes[0].url+"/v1/events", `{"account": "acme", "model": "demo", "usage": {"input_tokens": 5000000}}`)
	everywhere(`"reason":"spend_limit"`)
	late := node()
	if verdict := s.post(late.url+"/v1/check", `{"account": "acme"}`); !strings.Contains(verdict, `"allowed":false`) {
		t.Errorf("a node started later gives %s", verdict)
	}
	if shown := s.run("account", "acme", "override-limit", "spend_limit", "10", "--for", "1h"); !strings.Contains(shown, "active") {
		t.Errorf("after the raise, the account is\n%s", shown)
	}
	everywhere(`"allowed":true`)

	s.post(late.url+"/v1/events", strings.Repeat(`{"account": "bulk"}`+"\n", 1000))
	for _, p := range []*server{late, up} {
		if err := p.stop(syscall.SIGTERM); err != nil {
			t.Errorf("a clean shutdown gives %v: %s", err, p.output())
		}
	}
	again := s.up()
	if stored := s.sql("SELECT count() FROM events WHERE account = 'bulk'"); stored != "1000" {
		t.Errorf("%s of 1000 events were stored through SIGTERM", stored)
	}

	password := regexp.MustCompile(`:([^:@/]+)@`)
	for name, value := range s.env {
		secret := value
		if found := password.FindStringSubmatch(value); found != nil {
			secret = found[1]
		} else if !strings.HasSuffix(name, "TOKEN") {
			continue
		}
		for _, p := range append(nodes, late, up, again) {
			if strings.Contains(p.output(), secret) {
				t.Errorf("the secret in %s is in the log of %v", name, p.Args[1:])
			}
		}
	}
	s.fails("another process is using", "up", "--data", s.data, "--listen", "127.0.0.1:0")
}

func TestDemo(t *testing.T) {
	s := newShell(t)
	s.up("--policy", "demo")
	for range 2 {
		s.says([]string{"is suspended", "in 2 grants", "search-app is allowed", "research-app is refused with 402 (team_budget)"}, "demo")
	}
	s.says([]string{"team=support"}, "key", "list", "acme")
}

func TestOfflineCommands(t *testing.T) {
	s := newShell(t)
	s.fails("line 3", "policy", "check", s.file("bad.yaml", "version: 1\nplans: {free: {}}\nfirst_plan: free\n"))
	s.fails("connect.env", "account", "acme")
	s.fails("--upstream: is not a URL", "proxy", "--keys", "keys.csv", "--upstream", "http://user:pass word@127.0.0.1")
	s.fails("connect.env", "node", "--token", "t", "--listen", "127.0.0.1:0")
	if out := s.run("policy", "check", "sliding-plans"); !strings.Contains(out, "warning") {
		t.Errorf("policy check says %q, want a warning of a limit that cannot bind", out)
	}
	simulate := s.command("simulate", "--policy", "fixed-window")
	simulate.Stdin = strings.NewReader(`{"at": "2026-01-01T00:00:00Z", "check": {"account": "a", "key": "k"}}`)
	if out, err := simulate.Output(); err != nil || !strings.Contains(string(out), `"X-RateLimit-Remaining":"299"`) {
		t.Errorf("simulate gives %s, %v", out, err)
	}
	s.env["CHDB_LIB_PATH"] = t.TempDir()
	s.fails("CHDB_LIB_PATH", "up", "--data", s.data, "--listen", "127.0.0.1:0")
}
