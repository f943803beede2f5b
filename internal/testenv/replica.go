package testenv

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/util/chans"
)

// Replica is a relay that makes one ClickHouse server look like two replicas behind one
// address. It keeps a second database, which gets each insert late, and answers some of the
// reads from that. Each table lags by itself, tg_ids included.
//
//	replica := testenv.ClickHouseReplica(t, dsn)
//	// Give replica.DSN() to everything that writes, migrate included. It may be behind a proxy.
//	replica.Answer(2)                             // every second read
//	replica.Lag(2*time.Second, "tg_entries")      // its next inserts show 2 s late
//	replica.Lag(0)                                // later ones overtake those, so parts are out of order
//	replica.CatchUp()                             // all that is on its way arrives
//
// The DSN that it was given always reads what has been acknowledged, so check results there.
type Replica struct {
	upstream, own *url.URL
	database      string
	client        *http.Client
	every, reads  atomic.Int64
	stale         atomic.Int64

	// applying is held while writes go to the second database.
	applying sync.Mutex
	mu       sync.Mutex
	// lags has the lag of each table, and under "" that of the rest.
	lags    map[string]time.Duration
	pending []*lateWrite
}

// request is all of one, so that it can be sent again.
type request struct {
	method, path string
	args         url.Values
	header       http.Header
	body         []byte
}

type lateWrite struct {
	request
	due time.Time
}

// ClickHouseReplica starts a relay to the http:// DSN of a database that does not exist yet.
// At first nothing lags, and the replica answers no reads.
func ClickHouseReplica(t testing.TB, dsn string) *Replica {
	t.Helper()
	upstream, err := url.Parse(dsn)
	testkit.Must(t, err)
	r := &Replica{upstream: upstream, database: strings.Trim(upstream.Path, "/"), lags: map[string]time.Duration{}}
	r.client = &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 32, DisableCompression: true}}
	server := httptest.NewServer(http.HandlerFunc(r.serve))
	own := *upstream
	own.Host = server.Listener.Addr().String()
	r.own = &own
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for chans.Sleep(ctx, 10*time.Millisecond) {
			r.apply(time.Now())
		}
	})
	t.Cleanup(func() {
		server.Close()
		stop()
		running.Wait()
		r.sendOwn("DROP DATABASE IF EXISTS `" + r.second() + "` SYNC")
		r.client.CloseIdleConnections()
	})
	return r
}

// DSN returns the database's address through the relay.
func (r *Replica) DSN() string { return r.own.String() }

// Answer has the replica answer one read in every so many: all for 1, and none for 0.
func (r *Replica) Answer(every int) { r.every.Store(int64(every)) }

// Lag sets how late the replica gets the next inserts into some tables, or with none named, into all.
func (r *Replica) Lag(by time.Duration, tables ...string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(tables) == 0 {
		r.lags = map[string]time.Duration{"": by}
	}
	for _, table := range tables {
		r.lags[table] = by
	}
}

// CatchUp gives the replica, at once, the inserts that are on their way.
func (r *Replica) CatchUp() { r.apply(time.Now().AddDate(100, 0, 0)) }

// Refused counts the reads that found the replica to be behind, and failed for that.
func (r *Replica) Refused() int { return int(r.stale.Load()) }

func (r *Replica) second() string { return r.database + "_replica" }

var (
	insertInto = regexp.MustCompile(`^INSERT INTO (\w+) \(`)
	changes    = regexp.MustCompile(`^(\s*--.*\n)*\s*(CREATE|ALTER|INSERT|DROP|TRUNCATE)\b`)
)

func (r *Replica) serve(w http.ResponseWriter, from *http.Request) {
	body, err := io.ReadAll(from.Body)
	if err != nil {
		return // the client has gone
	}
	req := request{from.Method, from.URL.Path, from.URL.Query(), from.Header, body}
	statement := req.args.Get("query")
	if statement == "" {
		statement = string(body)
	}
	writes := changes.MatchString(statement)
	every := r.every.Load()
	if !writes && every > 0 && r.reads.Add(1)%every == 0 {
		req = r.forSecond(req)
	}
	status, header, answer, err := r.send(req)
	insert := insertInto.FindStringSubmatch(statement)
	switch {
	case insert != nil && err != nil:
		// It may have been stored, and replicas agree in the end.
		r.queue(req, "")
		r.replicate(req, insert[1])
	case insert != nil && status == http.StatusOK:
		r.replicate(req, insert[1])
	case writes && status == http.StatusOK:
		r.repeat(req, statement)
	case bytes.Contains(answer, []byte("replica is behind")):
		r.stale.Add(1)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadGateway)
		return
	}
	maps.Copy(w.Header(), header)
	w.WriteHeader(status)
	_, _ = w.Write(answer) // it fails only if the client is gone
}

func (r *Replica) forSecond(req request) request {
	req.args = maps.Clone(req.args)
	if req.args.Get("database") == r.database {
		req.args.Set("database", r.second())
	}
	return req
}

// replicate sends an insert on its way. One that does not lag arrives before it is acknowledged.
func (r *Replica) replicate(req request, table string) {
	r.queue(r.forSecond(req), table)
	if table == "tg_entries" {
		ids := r.forSecond(req)
		ids.args.Set("query", "INSERT INTO ids_source FORMAT Native")
		r.queue(ids, "tg_ids")
	}
	r.apply(time.Now())
}

func (r *Replica) queue(req request, table string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	lag, named := r.lags[table]
	if !named {
		lag = r.lags[""]
	}
	if table == "" {
		lag = 0
	}
	r.pending = append(r.pending, &lateWrite{req, time.Now().Add(lag)})
}

// repeat makes a change of any other kind in the second database too.
func (r *Replica) repeat(req request, statement string) {
	r.CatchUp()
	second := "`" + r.second() + "`"
	statement = strings.ReplaceAll(statement, "`"+r.database+"`", second)
	if strings.Contains(statement, "MATERIALIZED VIEW") {
		// The view reads a table of its own, so that tg_ids can lag apart from tg_entries.
		r.sendOwn("CREATE TABLE IF NOT EXISTS " + second + ".ids_source (id String, arrived DateTime64(9, 'UTC')) ENGINE = Null")
		statement = strings.ReplaceAll(statement, ".tg_entries", ".ids_source")
	}
	req = r.forSecond(req)
	req.args.Del("query")
	req.body = []byte(statement)
	r.queue(req, "")
	r.apply(time.Now())
}

// apply sends the writes that are due. One that fails, as in an outage, waits for the next round.
func (r *Replica) apply(until time.Time) {
	r.applying.Lock()
	defer r.applying.Unlock()
	r.mu.Lock()
	pending := slices.Clone(r.pending)
	r.mu.Unlock()
	for _, w := range pending {
		if w.due.After(until) {
			continue
		}
		status, _, _, err := r.send(w.request)
		if err != nil || status != http.StatusOK {
			return
		}
		r.mu.Lock()
		r.pending = slices.DeleteFunc(r.pending, func(other *lateWrite) bool { return other == w })
		r.mu.Unlock()
	}
}

// sendOwn runs a statement of the relay's. If it fails, so does whatever needed it.
func (r *Replica) sendOwn(statement string) {
	password, _ := r.upstream.User.Password()
	header := http.Header{"X-Clickhouse-User": {r.upstream.User.Username()}, "X-Clickhouse-Key": {password}}
	_, _, _, _ = r.send(request{http.MethodPost, "/", nil, header, []byte(statement)})
}

// send outlasts the client, so that a write is in both databases or in neither.
func (r *Replica) send(req request) (status int, header http.Header, answer []byte, err error) {
	target := fmt.Sprintf("http://%s%s?%s", r.upstream.Host, req.path, req.args.Encode())
	out, err := http.NewRequestWithContext(context.Background(), req.method, target, bytes.NewReader(req.body))
	if err != nil {
		return 0, nil, nil, err
	}
	out.Header = req.header.Clone()
	response, err := r.client.Do(out)
	if err != nil {
		return 0, nil, nil, err
	}
	defer response.Body.Close()
	answer, err = io.ReadAll(response.Body)
	return response.StatusCode, response.Header, answer, err
}
