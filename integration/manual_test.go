//go:build integration

package integration_test

import (
	"bufio"
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/testkit"
)

var (
	pageBlock = regexp.MustCompile("(?ms)^```(\\w+)\\n(.*?)^```\\n")
	savedAs   = regexp.MustCompile("as\\s+`([^`]+)`:\\s*$")
)

// walkThrough is a page of the manual as a script, and what the page says that each step prints.
type walkThrough struct {
	script strings.Builder
	prints []string
}

const stepEnd = "--- end of step ---"

// readPage takes a block of sh for a step, and one of text for lines that the step before it prints.
// Any other block is a file, which the sentence before it names.
func readPage(t *testing.T, page string) *walkThrough {
	var w walkThrough
	for _, at := range pageBlock.FindAllStringSubmatchIndex(page, -1) {
		language, text := page[at[2]:at[3]], page[at[4]:at[5]]
		switch file := savedAs.FindStringSubmatch(page[:at[0]]); {
		case language == "sh":
			fmt.Fprintf(&w.script, "%secho; echo '%s'\n", text, stepEnd)
			w.prints = append(w.prints, "")
		case language == "text":
			w.prints[len(w.prints)-1] = text
		case file != nil:
			fmt.Fprintf(&w.script, "cat >%s <<'END_OF_FILE'\n%sEND_OF_FILE\n", file[1], text)
		default:
			t.Fatalf("the page does not say what to do with this:\n%s", text)
		}
	}
	return &w
}

// follow runs the steps in the root of the clone. The lines that a page shows must come in order, and … stands for any text.
func (w *walkThrough) follow(t *testing.T, env []string) {
	var output bytes.Buffer
	shell := inClone(t, env, "bash", "-e", "-c", w.script.String())
	shell.Stdout, shell.Stderr = &output, &output
	if err := shell.Run(); err != nil {
		t.Fatalf("%v after:\n%s", err, &output)
	}
	for i, printed := range strings.Split(output.String(), stepEnd)[:len(w.prints)] {
		rest := regexp.MustCompile(` +`).ReplaceAllString(printed, " ")
		for line := range strings.Lines(w.prints[i]) {
			pattern := strings.ReplaceAll(regexp.QuoteMeta(strings.Join(strings.Fields(line), " ")), "…", ".*")
			found := regexp.MustCompile(`(?m)^ ?` + pattern + ` ?$`).FindStringIndex(rest)
			if found == nil {
				t.Errorf("step %d does not print %q:%s", i+1, line, printed)
				break
			}
			rest = rest[found[1]:]
		}
	}
}

// inClone returns a command that ends with the test, and so does all that it has started.
func inClone(t *testing.T, env []string, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(testkit.Within(t, 10*time.Minute), name, args...)
	cmd.Dir, cmd.WaitDelay, cmd.SysProcAttr = "..", time.Second, &syscall.SysProcAttr{Setpgid: true}
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "TALLYGATE_") }), env...)
	t.Cleanup(func() {
		if cmd.Process != nil {
			_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // the group may be empty by now
		}
	})
	return cmd
}

// freePorts returns n addresses in a row. They are below the range that the kernel hands out, so they stay free.
func freePorts(t *testing.T, n int) (addresses []string) {
	for port := 20_000 + rand.IntN(10_000); len(addresses) < n && port < 32_000; port++ {
		listener, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(port))
		if err != nil {
			addresses = nil
			continue
		}
		addresses = append(addresses, listener.Addr().String())
		testkit.Must(t, listener.Close())
	}
	return addresses
}

// TestGuides changes nothing in a guide but its ports, which may be in use.
func TestGuides(t *testing.T) {
	guides, err := filepath.Glob("../docs/guides/*.md")
	if err != nil || len(guides) == 0 {
		t.Fatal("there are no guides", err)
	}
	for _, guide := range guides {
		t.Run(filepath.Base(guide), func(t *testing.T) {
			page, err := os.ReadFile(guide)
			testkit.Must(t, err)
			free := freePorts(t, 6) // `up` takes the first four
			ports := strings.NewReplacer("127.0.0.1:7420", free[0], "127.0.0.1:8080", free[4], "127.0.0.1:8081", free[5])
			readPage(t, ports.Replace(string(page))).follow(t, []string{"TMPDIR=" + t.TempDir()})
		})
	}
}

// TestREADME follows the example beside `make run`, with a port and a data folder of its own.
func TestREADME(t *testing.T) {
	page, err := os.ReadFile("../README.md")
	testkit.Must(t, err)
	first := pageBlock.FindSubmatch(page)
	run, _, _ := strings.Cut(string(first[2]), "\n")
	data := t.TempDir()
	server := inClone(t, []string{"DATA=" + data, "LISTEN=127.0.0.1:0"}, "bash", "-c", run)
	tour, err := server.StdoutPipe()
	testkit.Must(t, err)
	testkit.Must(t, server.Start())
	lines := bufio.NewScanner(tour)
	for !strings.Contains(lines.Text(), "/login?code=") {
		if !lines.Scan() {
			t.Fatalf("%s ended with %v, and gave no link to the dashboard", run, server.Wait())
		}
	}
	_, example, _ := bytes.Cut(page, first[0])
	readPage(t, strings.ReplaceAll(string(example), ".data/", data+"/")).follow(t, nil)
}
