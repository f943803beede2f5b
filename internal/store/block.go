package store

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/ClickHouse/ch-go/proto"
	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/ClickHouse/clickhouse-go/v2/ext"
	"github.com/ClickHouse/clickhouse-go/v2/lib/column"

	"github.com/tallygate/tallygate/internal/fixed"
	"github.com/tallygate/tallygate/schema"
)

// layout is the columns that a block is written to.
type layout struct {
	table   string
	columns []clickhouse.ColumnNameAndType
	// spare has blocks whose buffers can be used again.
	spare sync.Pool
}

// newLayout takes groups of columns, each as "name name ...: Type".
func newLayout(table string, groups ...string) *layout {
	l := &layout{table: table}
	for _, group := range groups {
		names, kind, _ := strings.Cut(group, ": ")
		for name := range strings.FieldsSeq(names) {
			l.columns = append(l.columns, clickhouse.ColumnNameAndType{Name: name, Type: kind})
		}
	}
	return l
}

// block collects rows in ClickHouse's Native encoding: call one method for each
// column in turn, and then end.
//
// The driver's own Append boxes every value, and takes a decimal through big.Int,
// which together cost more than the rest of an event's way through the aggregator.
// Its columns can decode these bytes, over either protocol.
type block struct {
	*layout
	buffers  []buffer
	at, rows int
}

// buffer is one column. A Map or an Array has its offsets in data, and a Nullable its flags.
type buffer struct {
	data, keys, values []byte
	items              uint64
}

// block returns an empty block, which insert or external takes back.
func (l *layout) block() *block {
	if b, ok := l.spare.Get().(*block); ok {
		return b
	}
	return &block{layout: l, buffers: make([]buffer, len(l.columns))}
}

func (b *block) release() {
	for i, c := range b.buffers {
		b.buffers[i] = buffer{data: c.data[:0], keys: c.keys[:0], values: c.values[:0]}
	}
	b.rows = 0
	b.spare.Put(b)
}

func (b *block) next() *buffer {
	b.at++
	return &b.buffers[b.at-1]
}

func (b *block) end() { b.at, b.rows = 0, b.rows+1 }

func appendText[T string | []byte](b []byte, s T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

func appendDecimal(b []byte, d fixed.Dec) []byte {
	hi, lo := d.Bits()
	return binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(b, lo), uint64(hi))
}

func (b *block) text(values ...string) {
	for _, s := range values {
		c := b.next()
		c.data = appendText(c.data, s)
	}
}

func (b *block) bytes(s []byte) {
	c := b.next()
	c.data = appendText(c.data, s)
}

// int64 is also for a DateTime64(9).
func (b *block) int64(values ...int64) {
	for _, n := range values {
		c := b.next()
		c.data = binary.LittleEndian.AppendUint64(c.data, uint64(n))
	}
}

// uint32 is also for a DateTime.
func (b *block) uint32(n uint32) {
	c := b.next()
	c.data = binary.LittleEndian.AppendUint32(c.data, n)
}

// int8 is also for an Enum8.
func (b *block) int8(n int8) {
	c := b.next()
	c.data = append(c.data, byte(n))
}

func (b *block) bool(set bool) {
	if set {
		b.int8(1)
	} else {
		b.int8(0)
	}
}

func (b *block) decimal(values ...fixed.Dec) {
	for _, d := range values {
		c := b.next()
		c.data = appendDecimal(c.data, d)
	}
}

func (b *block) nullableDecimal(d *fixed.Dec) {
	c := &b.buffers[b.at]
	if b.bool(d == nil); d == nil {
		d = &fixed.Dec{}
	}
	c.values = appendDecimal(c.values, *d)
}

// collection starts a Map or an Array of n items.
func (b *block) collection(n int) *buffer {
	c := b.next()
	c.items += uint64(n)
	c.data = binary.LittleEndian.AppendUint64(c.data, c.items)
	return c
}

func (b *block) textArray(items []string) {
	c := b.collection(len(items))
	for _, item := range items {
		c.values = appendText(c.values, item)
	}
}

func (b *block) textMap(m map[string]string) {
	c := b.collection(len(m))
	for _, key := range sortedKeys(m) {
		c.keys, c.values = appendText(c.keys, key), appendText(c.values, m[key])
	}
}

func decimalMap[T fixed.Dec | schema.Quantity](b *block, m map[string]T) {
	c := b.collection(len(m))
	for _, key := range sortedKeys(m) {
		c.keys, c.values = appendText(c.keys, key), appendDecimal(c.values, fixed.Dec(m[key]))
	}
}

// sortedKeys makes a row the same bytes in every replay, so that SQL can group by a map.
func sortedKeys[T any](m map[string]T) []string {
	if len(m) == 0 {
		return nil
	}
	return slices.Sorted(maps.Keys(m))
}

func (b *block) fill(columns []column.Interface) error {
	var parts []io.Reader
	for _, c := range b.buffers {
		parts = append(parts, bytes.NewReader(c.data), bytes.NewReader(c.keys), bytes.NewReader(c.values))
	}
	reader := proto.NewReader(io.MultiReader(parts...))
	for _, c := range columns {
		if err := c.Decode(reader, b.rows); err != nil {
			return fmt.Errorf("column %s: %w", c.Name(), err)
		}
	}
	return nil
}

// insert writes the block, unless it is empty, as one block.
func (s *Store) insert(ctx context.Context, b *block) (err error) {
	defer b.release()
	if b.rows == 0 {
		return nil
	}
	names := make([]string, len(b.columns))
	for i, c := range b.columns {
		names[i] = c.Name
	}
	ctx = clickhouse.Context(ctx, clickhouse.WithSettings(s.insertSettings()), clickhouse.WithColumnNamesAndTypes(b.columns))
	batch, err := s.conn.PrepareBatch(ctx, "INSERT INTO "+b.table+" ("+strings.Join(names, ", ")+")")
	if err == nil {
		defer batch.Close()
		err = b.fill(batch.Columns())
	}
	if err == nil {
		err = batch.Send()
	}
	if err != nil {
		return fmt.Errorf("writing %s: %w", b.table, withoutURL(err))
	}
	return nil
}

// external returns a context whose query can read the block as a table.
func (b *block) external(ctx context.Context) (context.Context, error) {
	defer b.release()
	var columns []func(*ext.Table) error
	for _, c := range b.columns {
		columns = append(columns, ext.Column(c.Name, column.Type(c.Type)))
	}
	table, err := ext.NewTable(b.table, columns...)
	if err != nil {
		return nil, err
	}
	return clickhouse.Context(ctx, clickhouse.WithExternalTable(table)), b.fill(table.Block().Columns)
}

// lookUp is each for a query that reads the keys in a block.
func (s *Store) lookUp(ctx context.Context, keys *block, query string, args []any, dest []any, row func() error) error {
	if keys.rows == 0 {
		return nil
	}
	ctx, err := keys.external(ctx)
	if err != nil {
		return err
	}
	return s.each(ctx, query, args, dest, row)
}
