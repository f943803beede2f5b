package simulate_test

import (
	"context"
	"encoding/json"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/node"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/core/push"
	"github.com/tallygate/tallygate/internal/core/simulate"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/schema"
)

// parse returns a policy with one plan of these limits, in which a token costs a cent.
func parse(t testing.TB, limits ...string) *policy.Policy {
	t.Helper()
	text := "prices: [{model: m, per: 100, rates: {input_tokens: 1, cache_read_tokens: 1}}, {model: free, per: 1, rates: {input_tokens: 0}}]\n" +
		"plans:\n  only:\n    limits: ["
	for _, l := range limits {
		text += "\n      {" + l + "},"
	}
	p, _, err := policy.Parse([]byte(text + "\n      ]\n"))
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func cents(n int64) schema.Usage { return schema.Usage{InputTokens: n} }

// estimated is a check of the account acme that expects to cost so many cents.
func estimated(n int64) schema.Check { return schema.Check{Model: "m", Estimate: cents(n)} }

// fleet is nodes and one partition, with every step between them taken by hand.
type fleet struct {
	*testing.T
	now   time.Time
	nodes []*member
	ids   uint64
	// senderTime gives records their node's time, as Kafka does by default, and not the broker's.
	senderTime bool

	log   []ledger.Input
	fold  *ledger.Fold
	books books
}

type member struct {
	*node.Node
	skew  time.Duration
	spool simulate.Queue
	// delivered is how many of the spool's records have reached the log.
	delivered int
	inbox     []*push.Batch
}

func newFleet(t *testing.T, size int, limits ...string) *fleet {
	t.Helper()
	f := &fleet{T: t, now: presetStart, books: books{checkpoint: ledger.Start, subjects: map[wire.Subject]ledger.SubjectRow{}}}
	f.changeOwner()
	record, err := simulate.PolicyRecord(parse(t, limits...), 1)
	testkit.Must(f, err)
	f.append(record)
	for range size {
		f.nodes = append(f.nodes, f.start())
	}
	return f
}

func (f *fleet) wait(d time.Duration) { f.now = f.now.Add(d) }

func (f *fleet) clock(m *member) int64 { return f.now.Add(m.skew).UnixNano() }

// start returns a new node that has loaded a snapshot.
func (f *fleet) start() *member {
	f.ids++
	m := &member{}
	m.Node = node.New(f.ids, &m.spool, node.DefaultMaxShared)
	f.apply(m, f.snapshot())
	return m
}

func (f *fleet) append(records ...[]byte) {
	from := len(f.log)
	for _, value := range records {
		f.log = append(f.log, ledger.Input{Position: wire.Position(len(f.log)), Arrived: f.now.UnixNano(), Value: value})
	}
	f.run(f.log[from:])
}

func (f *fleet) run(stretch []ledger.Input) {
	var decoder wire.Decoder
	inputs := slices.Clone(stretch)
	for i := range inputs {
		testkit.Must(f, decoder.Record(&inputs[i].Record, inputs[i].Value, time.Unix(0, inputs[i].Arrived)))
	}
	testkit.Must(f, f.fold.Run(context.Background(), inputs))
}

// deliver folds up to most of a node's next records.
func (f *fleet) deliver(m *member, most int) {
	end := min(m.delivered+most, len(m.spool.Records))
	if f.senderTime {
		f.wait(m.skew)
		defer f.wait(-m.skew)
	}
	f.append(m.spool.Records[m.delivered:end]...)
	m.delivered = end
}

// push puts what has changed in every node's inbox.
func (f *fleet) push() {
	if waiting := f.fold.Unpushed(); waiting.Subjects > 0 || waiting.Urgent {
		b := f.fold.TakePush(math.MaxInt, false)
		for _, m := range f.nodes {
			m.inbox = append(m.inbox, b)
		}
	}
}

func (f *fleet) apply(m *member, b *push.Batch) {
	b.Books = 1
	_, err := m.Apply(b, f.clock(m))
	testkit.Must(f, err)
}

// save stores the fold's writes, and has it forget all that it may.
func (f *fleet) save() {
	writes := f.fold.TakeWrites()
	f.books.add(writes)
	f.fold.Stored(&writes, ledger.Keep{Bytes: 1000})
}

func (f *fleet) snapshot() *push.Batch {
	f.save()
	seen, err := f.books.checkpoint.Seen()
	testkit.Must(f, err)
	b := &push.Batch{Through: f.books.checkpoint.Position, Seen: seen, Policy: f.books.policy}
	for id, row := range f.books.subjects {
		b.States = append(b.States, push.State{Subject: id, Data: row.State})
	}
	return b
}

// changeOwner loses the fold. A new one replays from the checkpoint, and pushes on the way.
func (f *fleet) changeOwner() {
	var err error
	f.fold, err = ledger.New(0, f.books.checkpoint, f.books.policy, &f.books)
	testkit.Must(f, err)
	for stretch := range slices.Chunk(f.log[f.books.checkpoint.Position+1:], 5) {
		f.run(stretch)
		f.push()
	}
}

// sync carries the records of these nodes, or of all, to the log, and the pushes back to them.
func (f *fleet) sync(nodes ...*member) {
	if nodes == nil {
		nodes = f.nodes
	}
	for _, m := range nodes {
		m.Flush(f.clock(m))
		f.deliver(m, len(m.spool.Records))
	}
	f.push()
	for _, m := range nodes {
		for _, b := range m.inbox {
			f.apply(m, b)
		}
		m.inbox = nil
	}
}

// heal is sync after pushes may have been lost.
func (f *fleet) heal() {
	f.sync()
	snapshot := f.snapshot()
	for _, m := range f.nodes {
		f.apply(m, snapshot)
	}
}

// stumble takes one step of the pipeline, or has one fault in it.
func (f *fleet) stumble(r *rand.Rand) {
	m := f.nodes[r.IntN(len(f.nodes))]
	switch n := r.IntN(100); {
	case n < 20:
		m.Flush(f.clock(m))
	case n < 45:
		f.deliver(m, 1+r.IntN(8))
	case n < 48: // a run of records is sent again
		from := max(m.delivered-1-r.IntN(10), 0)
		f.append(m.spool.Records[from : from+r.IntN(m.delivered-from+1)]...)
	case n < 62:
		f.push()
	case n < 65:
		f.save()
	case n < 66:
		f.changeOwner()
	case len(m.inbox) > 0: // pushes come in any order, twice, or never
		i := r.IntN(len(m.inbox))
		if r.IntN(10) > 0 {
			f.apply(m, m.inbox[i])
		}
		if r.IntN(10) > 0 {
			m.inbox = slices.Delete(m.inbox, i, i+1)
		}
	}
}

// check answers at once. The account is acme, unless the check has an address.
func (f *fleet) check(m *member, c schema.Check) (v schema.Verdict) {
	if c.Describe = true; c.IP == "" && c.Account == "" {
		c.Account = "acme"
	}
	_, err := m.Check(&c, f.clock(m), false, &v)
	testkit.Must(f, err)
	return v
}

// ask is check and sync among these nodes, or all, again while a lease is pending.
func (f *fleet) ask(m *member, c schema.Check, among ...*member) (v schema.Verdict) {
	for range 10 {
		v = f.check(m, c)
		if f.sync(among...); v.Reason != policy.ReasonLeasePending {
			break
		}
		f.wait(node.LeaseRetry)
	}
	return v
}

// expect asks, and wants this reason for refusal, or none.
func (f *fleet) expect(m *member, c schema.Check, reason string) schema.Verdict {
	f.Helper()
	v := f.ask(m, c)
	if v.Reason != reason || v.Allowed != (reason == "") {
		f.Fatalf("at %v, got reason %q; want %q", f.now, v.Reason, reason)
	}
	return v
}

func (f *fleet) emit(m *member, e schema.Event) {
	if e.Admission == "" && e.Account == "" {
		e.Account = "acme"
	}
	testkit.Must(f, m.Emit([]schema.Event{e}, f.clock(m)))
}

// spend reports a call of so many cents to the whole fleet.
func (f *fleet) spend(n int64) {
	f.emit(f.nodes[0], schema.Event{Model: "m", Usage: cents(n)})
	f.sync()
}

func (f *fleet) settle(m *member, v schema.Verdict, n int64) {
	f.emit(m, schema.Event{Admission: v.Admission, Usage: cents(n)})
}

// command folds a command, with no push yet, and returns its refusal.
func (f *fleet) command(text string) string {
	c := schema.Command{Account: "acme", ID: "c" + strconv.Itoa(len(f.log))}
	testkit.Must(f, json.Unmarshal([]byte(text), &c))
	f.append((&wire.Record{Kind: wire.KindCommand, Command: &c}).Append(nil))
	f.save()
	i := slices.IndexFunc(f.books.commands, func(e ledger.Earlier) bool { return e.ID == c.ID })
	return f.books.commands[i].Refusal
}

func (f *fleet) obey(text string) {
	f.Helper()
	if refusal := f.command(text); refusal != "" {
		f.Fatal(refusal)
	}
	f.sync()
}

func (f *fleet) account(m *member) schema.Account { return m.Account("acme", f.clock(m)) }

func same[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %v\nwant %v", what, got, want)
	}
}

// books is what the fold has stored.
type books struct {
	checkpoint ledger.Checkpoint
	policy     *wire.Policy
	subjects   map[wire.Subject]ledger.SubjectRow
	entries    []ledger.Entry
	commands   []ledger.Earlier
	decisions  []ledger.Decision
}

func (b *books) add(w ledger.Writes) {
	b.checkpoint, b.entries, b.decisions = w.Checkpoint, append(b.entries, w.Entries...), append(b.decisions, w.Decisions...)
	if w.Policy != nil {
		b.policy = w.Policy
	}
	for _, row := range w.Subjects {
		b.subjects[row.Subject] = row
	}
	for _, row := range w.Commands {
		id := ledger.Identity{Account: row.Command.Account, ID: row.Command.ID}
		b.commands = append(b.commands, ledger.Earlier{Identity: id, Position: row.Position, Refusal: row.Refusal})
	}
}

func (*books) Since(context.Context, []string, int64, func(*ledger.Entry)) error { return nil }

func (b *books) Subjects(_ context.Context, ids []wire.Subject) (rows []ledger.SubjectRow, _ error) {
	for _, id := range ids {
		if row, ok := b.subjects[id]; ok {
			rows = append(rows, row)
		}
	}
	return rows, nil
}

func (b *books) Entries(_ context.Context, ids []ledger.Identity, _ int64) (rows []ledger.Earlier, _ error) {
	for i := range b.entries {
		e := &b.entries[i]
		if id := (ledger.Identity{Account: e.Account, ID: e.ID}); slices.Contains(ids, id) {
			rows = append(rows, ledger.Earlier{Identity: id, Position: e.Position, Arrived: e.Arrived})
		}
	}
	return rows, nil
}

func (b *books) Commands(context.Context, []ledger.Identity) ([]ledger.Earlier, error) {
	return b.commands, nil
}

func (b *books) Booked(context.Context, []ledger.Identity) ([]ledger.Entry, error) {
	return slices.Clone(b.entries), nil
}
