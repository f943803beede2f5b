package store

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/core/counter"
	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/rollup"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/internal/util/pack"
)

// A replica gets a table's parts one by one and in any order, so neither its checkpoint nor
// its newest row shows what else it has. Each part that a flush writes therefore has one
// more row for each partition, a receipt, which is in no view or total. A replica has the
// part if it has the receipt, whatever has been merged since.

// The tables that have receipts.
const (
	inEntries = iota
	inIDs
	inCommands
	inRollups
	inMoves
	inSubjects
	inDecisions
	receiptTables
)

const (
	// A checkpoint lists each table's last recentReceipts. Of older ones it lists every 64th,
	// every 512th and so on, olderReceipts of each, since old parts are merged into large ones.
	recentReceipts = 64
	olderReceipts  = 8
	// slotsEach is above any slot.
	slotsEach = 256

	// ReceiptStart is the start, in Unix seconds, of the receipts in tg_rollups. It is
	// after every bucket, and a query with no other upper bound must stop short of it.
	ReceiptStart = "4200000000"
	receiptStart = 4200000000
	// receiptOrdinal is past that of any decision.
	receiptOrdinal = 1<<32 - 1
	// receiptUpdated is in 2070, so that no retention removes a receipt among the minutes.
	receiptUpdated = 3155760000 * int64(time.Second)
)

type receipt struct {
	// number counts a partition's receipts in one table, from 1.
	number   int64
	position wire.Position
	// arrived picks the month, in the tables that are partitioned by it.
	arrived int64
	// scattered is set if the part has ids that go to tg_ids. The receipt then does too.
	scattered bool
}

// slot is the same for two receipts if the later takes the place of the earlier.
func (r receipt) slot() int64 {
	if r.number%recentReceipts != 0 {
		return r.number % recentReceipts
	}
	first, n := int64(recentReceipts), r.number/recentReceipts
	for n%olderReceipts == 0 {
		first, n = first+olderReceipts, n/olderReceipts
	}
	return first + n%olderReceipts
}

// key names a receipt in a table whose rows are replaced.
func (r receipt) key(partition int) int64 { return int64(partition)*slotsEach + r.slot() }

// id names a receipt in a table whose rows stay. Its last character settles scattered.
func (r receipt) id(partition int) string {
	last := '-'
	if r.scattered {
		last = '+'
	}
	return fmt.Sprintf("!%07x%016x%c", partition, int64(r.position), last)
}

// Receipts is what a replica must have to answer for a partition as of one checkpoint.
// The zero value asks for nothing. It is never changed.
type Receipts struct {
	partition int
	through   wire.Position
	// Each list is oldest first.
	lists [receiptTables][]receipt
}

// Follow gives the writes their receipts, which carry on from those of the last
// checkpoint. It returns those that hold once the writes are committed.
func (w *Writes) Follow(last Receipts) Receipts {
	next := Receipts{partition: w.Partition, through: w.Checkpoint.Position, lists: last.lists}
	add := func(table int, r receipt) {
		list := next.lists[table]
		r.number = 1
		if len(list) > 0 {
			r.number += list[len(list)-1].number
		}
		list = slices.DeleteFunc(slices.Clone(list), func(old receipt) bool { return old.slot() == r.slot() })
		next.lists[table], w.added[table] = append(list, r), append(w.added[table], r)
	}
	for _, r := range entryReceipts(w.Entries) {
		add(inEntries, r)
		if r.scattered {
			add(inIDs, r)
		}
	}
	whole := receipt{position: w.Checkpoint.Position}
	if len(w.Entries) > 0 {
		add(inRollups, whole)
	}
	if len(w.Commands) > 0 {
		add(inCommands, whole)
	}
	if len(w.Moves) > 0 {
		add(inMoves, whole)
	}
	if len(w.Decisions) > 0 {
		add(inDecisions, whole)
	}
	if len(w.Subjects) > 0 || w.Policy != nil {
		add(inSubjects, whole)
	}
	w.receipts = next
	return next
}

// entryReceipts returns one for each month of arrival, since each makes a part.
func entryReceipts(entries []ledger.Entry) (all []receipt) {
	var month time.Time
	var from, to int64
	var at int
	for i := range entries {
		e := &entries[i]
		if e.Arrived < from || e.Arrived >= to {
			month = monthOf(e.Arrived)
			from, to = month.UnixNano(), month.AddDate(0, 1, 0).UnixNano()
			at = slices.IndexFunc(all, func(r receipt) bool { return monthOf(r.arrived).Equal(month) })
			if at < 0 {
				at, all = len(all), append(all, receipt{})
			}
		}
		all[at] = receipt{position: e.Position, arrived: e.Arrived, scattered: all[at].scattered || scattered(e.ID)}
	}
	return all
}

func monthOf(nanos int64) time.Time {
	t := time.Unix(0, nanos).UTC()
	return time.Date(t.Year(), t.Month(), 1, 0, 0, 0, 0, time.UTC)
}

// receipts adds the rows of the writes' new receipts to a table's block.
func (b *block) receipts(table int, all []Writes) {
	for i := range all {
		w := &all[i]
		for _, r := range w.added[table] {
			key := r.key(w.Partition)
			numbers := map[string]int64{"partition": int64(w.Partition), "position": int64(r.position)}
			switch table {
			case inEntries:
				// Retention keeps an entry that has been moved.
				numbers["kind"], numbers["arrived"], numbers["time"], numbers["moved_to"] = int64(ledger.EntryMark), r.arrived, r.arrived, int64(time.Second)
				b.sparse(numbers, map[string]string{"id": r.id(w.Partition)})
			case inCommands:
				b.sparse(numbers, map[string]string{"id": r.id(w.Partition), "refusal": "receipt"})
			case inDecisions:
				// Readers of the first release leave out what is before 1970.
				numbers["ordinal"], numbers["time"] = receiptOrdinal, -int64(time.Second)
				b.sparse(numbers, nil)
			case inMoves:
				numbers["number"] = key
				b.sparse(numbers, nil)
			case inSubjects:
				numbers["kind"], numbers["idle"], numbers["due"] = kindReceipt, counter.Never, counter.Never
				b.sparse(numbers, map[string]string{"id": strconv.FormatInt(key, 10)})
			case inRollups:
				for grain := range rollup.Grains {
					numbers["grain"], numbers["start"], numbers["updated"] = int64(grain), receiptStart, receiptUpdated
					b.sparse(numbers, map[string]string{"key": strconv.FormatInt(key, 10)})
				}
			}
		}
	}
}

// sparse adds a row whose other columns are zero or empty.
func (b *block) sparse(numbers map[string]int64, texts map[string]string) {
	for _, c := range b.columns {
		kind, _, _ := strings.Cut(c.Type, "(")
		switch kind {
		case "String":
			b.text(texts[c.Name])
		case "Int64", "DateTime64":
			b.int64(numbers[c.Name])
		case "UInt32", "DateTime":
			b.uint32(uint32(numbers[c.Name]))
		case "Int8", "UInt8", "Enum8", "Bool":
			b.int8(int8(numbers[c.Name]))
		case "Decimal":
			b.decimal(fixed.Dec{})
		case "Nullable":
			b.nullableDecimal(nil)
		case "Map", "Array":
			b.collection(0)
		default:
			panic("no empty value for a column of type " + c.Type)
		}
	}
	b.end()
}

func (r *Receipts) encode() []byte {
	var w pack.Writer
	for _, list := range r.lists {
		w.Len(len(list))
		var last receipt
		for _, next := range list {
			w.Int(next.number - last.number)
			w.Int(int64(next.position - last.position))
			w.Int(next.arrived - last.arrived)
			w.Bool(next.scattered)
			last = next
		}
	}
	return w
}

func decodeReceipts(partition int, through wire.Position, stored string) (Receipts, error) {
	receipts := Receipts{partition: partition, through: through}
	r := pack.NewReader([]byte(stored))
	for table := 0; table < receiptTables && r.More(); table++ {
		var last receipt
		for range r.Len() {
			last = receipt{last.number + r.Int(), last.position + wire.Position(r.Int()), last.arrived + r.Int(), r.Bool()}
			receipts.lists[table] = append(receipts.lists[table], last)
		}
	}
	return receipts, r.Err()
}
