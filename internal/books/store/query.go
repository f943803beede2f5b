package store

import (
	"context"
	"encoding/hex"
	"strconv"
	"strings"

	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
)

// Params are the bound values of a report's query. Each method binds a value, and
// returns the expression that stands for it.
type Params map[string]string

func (p Params) bind(kind, value string) string {
	name := "p" + strconv.Itoa(len(p))
	p[name] = value
	return "{" + name + ":" + kind + "}"
}

// Text binds a string. It travels in hex, since the two protocols unescape parameters differently.
func (p Params) Text(s string) string {
	return "unhex(" + p.bind("String", hex.EncodeToString([]byte(s))) + ")"
}

// Int binds an Int64.
func (p Params) Int(n int64) string { return p.bind("Int64", strconv.FormatInt(n, 10)) }

// Instant binds Unix nanoseconds as a DateTime64.
func (p Params) Instant(nanos int64) string {
	return "fromUnixTimestamp64Nano(" + p.Int(nanos) + ", 'UTC')"
}

// Ints binds an array of Int64.
func (p Params) Ints(all []int64) string { return p.array("Int64", all) }

// Seconds binds an array of Unix seconds in which a DateTime can be looked up.
func (p Params) Seconds(all []int64) string { return p.array("UInt32", all) }

func (p Params) array(kind string, all []int64) string {
	texts := make([]string, len(all))
	for i, n := range all {
		texts[i] = strconv.FormatInt(n, 10)
	}
	return p.bind("Array("+kind+")", "["+strings.Join(texts, ",")+"]")
}

// Checkpoint binds the checkpoints, and returns the position of the one that covers the
// column account. A row at or below it was stored whole before they were read.
func (p Params) Checkpoint(all []ledger.Checkpoint) string {
	if len(all) == 0 {
		return p.Int(int64(wire.NoPosition))
	}
	positions := make([]int64, len(all))
	for i, c := range all {
		positions[i] = int64(c.Position)
	}
	return p.Ints(positions) + "[kafkaMurmurHash(account) % " + p.Int(int64(len(all))) + " + 1]"
}

// Select runs a query, and calls row after it has scanned each result into dest. Unless ctx is
// Proving something else, the replica that answers must have all up to the current checkpoints.
func (s *Store) Select(ctx context.Context, query string, params Params, dest []any, row func() error) (err error) {
	if needsProof(query) {
		ctx, err = s.Proved(ctx)
		if err != nil {
			return err
		}
	}
	return s.each(clickhouse.Context(ctx, clickhouse.WithParameters(clickhouse.Parameters(params))), query, nil, dest, row)
}
