//go:build integration

package integration_test

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/testenv"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/transport/topic"
)

// keptNoSecret searches all that the servers and the logs hold. Each server must
// have the fingerprint of an issued secret, which shows that the search can read it.
func (p *platform) keptNoSecret(issued string) {
	stores := map[string]string{"Kafka": p.allRecords(), "ClickHouse": p.allRows()}
	p.stop(p.api)
	stores["NATS"] = p.allFiles(filepath.Join(p.data, "up", "nats"))
	for name, content := range stores {
		if !strings.Contains(content, enforcer.Fingerprint(issued)) {
			p.t.Errorf("the search does not find a key's fingerprint in %s", name)
		}
	}
	stores["the data folders"] = p.allFiles(p.data)
	for _, process := range p.all {
		stores["the log of "+process.name] = process.log()
	}
	for name, content := range stores {
		for _, secret := range p.secrets {
			if strings.Contains(content, secret) {
				p.t.Errorf("%s has the secret %s", name, secret)
			}
		}
	}
}

func (p *platform) allRecords() string {
	log := topic.Open(topic.Config{Brokers: []string{p.env["KAFKA"]}})
	defer log.Close()
	var all strings.Builder
	for _, partition := range testenv.ReadTopic(p.t, log) {
		for _, m := range partition {
			fmt.Fprintf(&all, "%s %s %s\n", m.Key, m.Value, m.Headers)
		}
	}
	return all.String()
}

func (p *platform) allRows() string {
	var all strings.Builder
	for _, table := range p.sql("SELECT name FROM system.tables WHERE database = currentDatabase() AND engine LIKE '%MergeTree'") {
		fmt.Fprintln(&all, p.sql("SELECT * FROM "+table[0]))
	}
	return all.String()
}

func (p *platform) allFiles(dir string) string {
	var all strings.Builder
	testkit.Must(p.t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		content, err := os.ReadFile(path)
		all.Write(content)
		return err
	}))
	return all.String()
}
