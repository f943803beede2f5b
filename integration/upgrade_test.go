//go:build integration

package integration_test

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/tallygate/tallygate/integration/servers"
	"github.com/tallygate/tallygate/internal/testkit"
)

const firstReleaseCommit = "0f1f8e2"

// buildFirstRelease returns the path of that release's binary, built from git's history.
func buildFirstRelease(t *testing.T) string {
	dir := t.TempDir()
	archive, program := filepath.Join(dir, "source.tar"), filepath.Join(dir, "tallygate")
	for _, args := range [][]string{
		{"git", "-C", "..", "archive", "--output", archive, firstReleaseCommit},
		{"tar", "-x", "-f", archive, "-C", dir},
		{"go", "build", "-C", dir, "-trimpath", "-o", program, "./cmd/tallygate"},
	} {
		cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
		output, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %v\n%s", args, err, output)
		}
	}
	return program
}

// testUpgrade follows docs/operations/upgrades.md, under load from start to end.
func testUpgrade(t *testing.T, stack *servers.Stack) {
	f := defineFleet(t, stack, "upgrade")
	f.binary = buildFirstRelease(t)
	f.migrate()
	f.launchWhole()
	load := f.startLoad()
	stopped := f.overspend()
	f.everywhere("budget", stopped...)
	time.Sleep(5 * time.Second)

	f.binary = *binary
	replace := func(p *process) {
		f.stop(p)
		p.Args[0] = f.binary
		f.start(p)
	}
	f.run("migrate")
	time.Sleep(2 * time.Second)
	for _, p := range f.aggregators {
		replace(p)
		time.Sleep(2 * time.Second)
	}
	f.balanced()
	replace(f.api)
	load.startBookkeeper()

	// Every node is still of the first release.
	reached := load.overBudget.Load()
	f.everywhere("budget", stopped...)
	f.deciding()
	testkit.Must(t, f.command(0, "outcast", command{ID: "ban", Type: "ban"}))
	f.everywhere("banned", "outcast")
	eventually(t, func() error {
		if load.overBudget.Load() < reached+24 {
			return errors.New("the old nodes have not spent a new strict budget")
		}
		return nil
	})
	time.Sleep(10 * time.Second)

	// The last node stays as it is, so the audit asks an old node too.
	for _, p := range f.gates[:len(f.gates)-1] {
		replace(p)
		f.deciding()
	}
	load.finish()
}
