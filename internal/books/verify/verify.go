// Package verify checks the totals in the books against the entries that they sum.
// It only reads, and the pipeline may run meanwhile.
package verify

import (
	"context"
	"fmt"
	"time"

	"github.com/tallygate/tallygate/internal/books/store"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
)

// Options are for Run.
type Options struct {
	// ExpiredBefore is the arrival before which an earlier, shorter retention may have
	// removed entries and minute totals. The retention in force need not be given.
	ExpiredBefore time.Time
	// Differs is called with each difference.
	Differs func(string)
}

// Result says what Run did.
type Result struct {
	Entries, Rollups, Accounts, Differences uint64
	// Unchecked has a sentence for each kind of thing that could not be checked.
	Unchecked []string
}

type run struct {
	Options
	Result
	books *store.Store
	// A bucket that starts at or after these Unix seconds has lost nothing to retention.
	entriesKept, minutesKept int64
}

// bounded makes ClickHouse spill to disk what does not fit in a few hundred megabytes.
const bounded = ` SETTINGS max_bytes_before_external_group_by = 200000000, max_bytes_before_external_sort = 200000000,
	max_threads = 4, do_not_merge_across_partitions_select_final = 1`

// Run makes every check. An error means that it could not finish, not that it found a difference.
func Run(ctx context.Context, books *store.Store, options Options) (Result, error) {
	if _, err := books.Books(ctx); err != nil {
		return Result{}, err
	}
	retention, err := books.Retention(ctx)
	if err != nil {
		return Result{}, err
	}
	r := &run{Options: options, books: books}
	r.entriesKept, r.minutesKept = r.keptFrom(retention.Entries), r.keptFrom(retention.Minutes)
	for _, check := range []func(context.Context) error{r.rollups, r.balances, r.duplicates} {
		if err := check(ctx); err != nil {
			return r.Result, err
		}
	}
	return r.Result, nil
}

func (r *run) keptFrom(keep time.Duration) int64 {
	expired := r.ExpiredBefore
	// With an hour to spare, since retention goes on while this runs.
	if limit := time.Now().Add(time.Hour - keep); keep != 0 && limit.After(expired) {
		expired = limit
	}
	if expired.IsZero() {
		return 0
	}
	return expired.Add(wire.MaxAhead).Unix() // an event can arrive that long before its time
}

func (r *run) differs(format string, args ...any) {
	r.Differences++
	r.Differs(fmt.Sprintf(format, args...))
}

func (r *run) unchecked(count uint64, format string, args ...any) {
	if count > 0 {
		r.Unchecked = append(r.Unchecked, fmt.Sprintf("%d %s", count, fmt.Sprintf(format, args...)))
	}
}

// duplicates looks for an id that has two entries within the dedupe window, and was not
// undone between. A refund's id is its command's, which has a check of its own, and each retry of a check has a mark.
func (r *run) duplicates(ctx context.Context) error {
	current, err := r.books.ParsedPolicy(ctx)
	if err != nil {
		return err
	}
	var account, id string
	var gap int64
	p := store.Params{}
	// The inner query follows the table's order, so it holds one id at a time.
	err = r.books.Select(ctx, `SELECT account, id, gap FROM (SELECT account, id,
			arraySort(groupUniqArray((position, toUnixTimestamp64Nano(arrived), kind = 'undo' OR kind = 'mark' AND ref != ''))) AS all,
			arrayMin(arrayMap((a, b) -> if(a.3 OR b.3, 9223372036854775807, b.2 - a.2), arrayPopBack(all), arrayPopFront(all))) AS gap
		FROM tg_entries WHERE kind NOT IN ('refund', 'void') AND NOT (kind = 'mark' AND startsWith(id, '`+ledger.RetryMark+`')) AND (id, account) IN (
			SELECT id, account FROM tg_entries GROUP BY id, account HAVING min(position) != max(position) SETTINGS optimize_aggregation_in_order = 1)
		GROUP BY id, account HAVING min(position) != max(position) AND gap < `+p.Int(int64(current.DedupeWindow))+")"+bounded,
		p, []any{&account, &id, &gap}, func() error {
			r.differs("id %q of account %q is counted twice, %v apart, within the dedupe window of %v", id, account, time.Duration(gap).Abs(), current.DedupeWindow)
			return nil
		})
	if err != nil {
		return fmt.Errorf("looking for duplicates: %w", err)
	}
	return nil
}
