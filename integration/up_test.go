//go:build integration

package integration_test

import (
	"context"
	"math/rand/v2"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/testkit"
)

// TestUpIsKilled kills the one process that holds the node, the aggregator and all three servers.
func TestUpIsKilled(t *testing.T) {
	s, data := newSite(t), t.TempDir()
	up := s.startUp(data, s.policyFile())

	random, kills := rand.New(rand.NewPCG(*seed, 0)), max(4, *faultCount/20)
	t.Logf("seed %d, %d kills", *seed, kills)
	load := s.startLoad()
	for range kills {
		time.Sleep(time.Second)
		pause(random, 3*time.Second)
		s.kill(up)
		testkit.Must(t, os.Remove(filepath.Join(data, "connect.env")))
		s.start(up)
	}
	load.finish()
	if flagged := s.number(s.sql("SELECT count() FROM decisions WHERE type = 'node_killed'")[0][0]); flagged != int64(kills) {
		t.Errorf("the books tell of %d kills, want %d", flagged, kills)
	}
}

// startUp runs `up`, and gives the site's later processes its servers.
func (s *site) startUp(data, policyFile string) *process {
	s.needEngine()
	up := s.define("up", "--data", data, "--policy", policyFile)
	// The system then picks the servers' ports too, and connect.env says which.
	up.Args[len(up.Args)-1] = "127.0.0.1:0"
	answers := up.Ready
	up.Ready = func(ctx context.Context) error {
		lines, err := os.ReadFile(filepath.Join(data, "connect.env"))
		if err != nil {
			return err
		}
		for line := range strings.Lines(string(lines)) {
			name, value, _ := strings.Cut(strings.TrimSpace(line), "=")
			s.env[strings.TrimPrefix(name, "TALLYGATE_")] = value
		}
		address, err := url.Parse(s.env["URL"])
		if err != nil {
			return err
		}
		port, _ := strconv.Atoi(address.Port())
		up.relay.Point(port)
		return answers(ctx)
	}
	s.api, s.gates = up, []*process{up}
	s.start(up)
	return up
}

// needEngine skips the test where the embedded ClickHouse engine is not to be had.
func (s *site) needEngine() {
	output, err := s.try("engine", "install")
	if err != nil {
		s.t.Skipf("this test runs `up`, which needs the embedded ClickHouse engine: %s", output)
	}
}
