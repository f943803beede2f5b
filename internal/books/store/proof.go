package store

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/core/rollup"
	"github.com/tallygate/tallygate/internal/util/chans"
)

// ErrStale marks a read that met only replicas which lack stored rows. It may be tried again.
var ErrStale = errors.New(staleText)

const (
	staleText       = "the ClickHouse replica is behind"
	otherServerText = "another ClickHouse server has answered"
	// thrown is the code of the error from throwIf.
	thrown = 395
	// mostDelay is the lag, in seconds, that a replica may admit to. Recent receipts cover more.
	mostDelay = 20
	// ProvenAtOnce is how many partitions' receipts fit well within the size of one query.
	ProvenAtOnce = 16
)

type receiptsKey struct{}

// Proving returns a context in which a query fails with ErrStale, unless the replica that
// answers it has these receipts in each table that the query names.
func Proving(ctx context.Context, receipts ...Receipts) context.Context {
	return context.WithValue(ctx, receiptsKey{}, receipts)
}

func receiptsIn(ctx context.Context) (all []Receipts, proving bool) {
	all, proving = ctx.Value(receiptsKey{}).([]Receipts)
	return all, proving
}

var tableNames = [receiptTables]string{"tg_entries", "tg_ids", "tg_commands", "tg_rollups", "tg_moves", "tg_subjects", "tg_decisions"}

// viewNames has the views of each table, or how their names begin.
var viewNames = [receiptTables][]string{
	inEntries: {"events", "denials", "corrections"}, inCommands: {"commands"}, inRollups: {"usage_"},
	inMoves: {"credit_moves"}, inSubjects: {"accounts", "grants"}, inDecisions: {"decisions"},
}

func reads(query string, table int) bool {
	from := func(name string) bool { return strings.Contains(query, "FROM "+name) }
	return from(tableNames[table]) || slices.ContainsFunc(viewNames[table], from)
}

func needsProof(query string) bool {
	for table := range receiptTables {
		if reads(query, table) {
			return true
		}
	}
	return false
}

// withProof puts the proof in the query itself, since the next request may go to another
// replica. It is a first branch with no rows: ClickHouse works that out before it picks
// the parts for the next, so a part that arrives between the two cannot mislead.
// If server is set, the receipts are enough only for the server with that identity.
func withProof(query string, dest []any, all []Receipts, kept replication, server string) string {
	var checks []string
	if server != "" {
		checks = append(checks, fmt.Sprintf("throwIf(%s != '%s', '%s')", identity, server, otherServerText))
	}
	check := func(table, from, lacking string) {
		checks = append(checks, fmt.Sprintf("(SELECT throwIf(%s, '%s in %s') FROM %s)", lacking, staleText, table, from))
	}
	for table, name := range tableNames {
		if !reads(query, table) {
			continue
		}
		if kept == byKeeper {
			check(name, "system.replicas WHERE database = currentDatabase() AND table = '"+name+"'", fmt.Sprint("max(absolute_delay) > ", mostDelay))
		}
		where, distinct, want := findReceipts(table, all)
		if want > 0 {
			check(name, name+" WHERE "+where, fmt.Sprintf("uniqExact(%s) < %d", distinct, want))
		}
	}
	if checks == nil {
		return query
	}
	return "SELECT " + blanks(dest) + " WHERE " + strings.Join(checks, " + ") + " > 0 UNION ALL " + query
}

// findReceipts returns the condition for a table's receipts, and how many values of which
// columns a replica that has them all will find.
func findReceipts(table int, all []Receipts) (where, distinct string, want int) {
	var ids, keys, positions []string
	for i := range all {
		for _, r := range all[i].lists[table] {
			switch {
			case table == inIDs && time.Since(monthOf(r.arrived)) > 32*24*time.Hour:
				// Retention may have removed it.
			case table == inDecisions:
				ids = append(ids, fmt.Sprintf("(%d,%d)", all[i].partition, r.position))
			case table <= inCommands:
				ids = append(ids, "'"+r.id(all[i].partition)+"'")
			default:
				keys = append(keys, strconv.FormatInt(r.key(all[i].partition), 10))
				positions = append(positions, strconv.FormatInt(int64(r.position), 10))
			}
		}
	}
	// A slot may already hold the receipt of a flush that has no checkpoint yet.
	current := func(key string) string {
		return fmt.Sprintf("position >= transform(%s, [%s], [%s]::Array(Int64), toInt64(9223372036854775807))", key, strings.Join(keys, ","), strings.Join(positions, ","))
	}
	switch table {
	case inIDs:
		return "hash IN (SELECT cityHash64(arrayJoin([" + strings.Join(ids, ",") + "])))", "hash", len(ids)
	case inEntries, inCommands:
		return "account = '' AND id IN (" + strings.Join(ids, ",") + ")", "id", len(ids)
	case inDecisions:
		return fmt.Sprintf("ordinal = %d AND (partition, position) IN (%s)", receiptOrdinal, strings.Join(ids, ",")), "partition, position", len(ids)
	case inRollups:
		return "start = " + ReceiptStart + " AND " + current("toInt64OrZero(key)"), "grain, key", len(keys) * int(rollup.Grains)
	case inMoves:
		return "account = '' AND " + current("number"), "number", len(keys)
	}
	return "kind = 'receipt' AND " + current("toInt64OrZero(id)"), "id", len(keys)
}

// blanks returns columns of the narrowest types, which leave those of a union as they are.
func blanks(dest []any) string {
	columns := make([]string, len(dest))
	for i, d := range dest {
		blank := "toDateTime(0, 'UTC')"
		switch value := reflect.ValueOf(d).Elem(); {
		case value.CanInt():
			blank = "toInt8(0)"
		case value.CanUint():
			blank = "0"
		case value.Kind() == reflect.Bool:
			blank = "false"
		case value.Kind() == reflect.String:
			blank = "''"
		case value.Kind() == reflect.Slice:
			blank = "[]"
		case value.Kind() == reflect.Map:
			blank = "map()"
		}
		columns[i] = fmt.Sprintf("%s AS blank_%d", blank, i)
	}
	return strings.Join(columns, ", ")
}

// asStale returns ErrStale for the failure of a proof, and any other error as it is.
func asStale(err error) error {
	if code(err) != thrown {
		return err
	}
	for _, name := range tableNames {
		if strings.Contains(err.Error(), ": "+staleText+" in "+name) {
			return fmt.Errorf("%w: it lacks rows of %s", ErrStale, name)
		}
	}
	return ErrStale
}

// untilFresh repeats a read for about half a second while it is stale. The first few
// follow at once, since a load balancer may have another replica.
func (s *Store) untilFresh(ctx context.Context, read func() error) error {
	for attempt := 0; ; attempt++ {
		err := read()
		if !errors.Is(err, ErrStale) || attempt == 9 || !chans.Sleep(ctx, time.Duration(max(attempt-2, 0))*25*time.Millisecond) {
			return err
		}
		// Where replicas take turns, attempts of equal length could meet the same one for ever.
		if attempt%2 == 0 {
			_ = s.conn.Ping(ctx) // the next read reports an outage
		}
	}
}
