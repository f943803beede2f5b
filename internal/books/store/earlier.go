package store

import (
	"context"
	"encoding/json"
	"slices"

	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/tallygate/tallygate/internal/core/ledger"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// Entries implements ledger.Source.
func (s *Store) Entries(ctx context.Context, ids []ledger.Identity, since int64) ([]ledger.Earlier, error) {
	ids, err := s.suspects(ctx, ids, since)
	if err != nil {
		return nil, err
	}
	return s.entriesOf(ctx, ids, since)
}

func (s *Store) entriesOf(ctx context.Context, ids []ledger.Identity, since int64) ([]ledger.Earlier, error) {
	if len(ids) == 0 {
		return nil, nil
	}
	// The other columns are read only where the id matches.
	return s.earlier(ctx, ids, `SELECT account, id, position, toUnixTimestamp64Nano(arrived), toBool(kind = 'undo' OR kind = 'mark' AND ref != ''), '', '' FROM tg_entries
		PREWHERE id IN $ids
		WHERE arrived > fromUnixTimestamp64Nano({since:Int64}) AND account IN $accounts AND kind NOT IN ('void', 'refund')`, clickhouse.Named("since", max(since, -1)))
}

// scattered reports whether an id is in tg_ids, whose view has the same test. The
// others, a UUIDv7 or an imported file's digest and row, sort next to their neighbours.
func scattered(id string) bool {
	return (len(id) != 36 || id[14] != '7') && (len(id) < 25 || id[24] != '-')
}

// fewIDs is how many scattered ids are quicker to look up directly than to sift first.
const fewIDs = 16

// suspects drops the scattered ids whose hash is not stored, which is nearly all new ones.
func (s *Store) suspects(ctx context.Context, ids []ledger.Identity, since int64) ([]ledger.Identity, error) {
	absent := set{}
	for _, id := range ids {
		if scattered(id.ID) {
			absent.add(id.ID)
		}
	}
	if len(absent) <= fewIDs {
		return ids, nil
	}
	asked := newLayout("asked", "id: String").block(len(absent))
	for id := range absent {
		asked.text(id)
		asked.end()
	}
	ctx, err := asked.external(ctx)
	if err != nil {
		return nil, err
	}
	var id string
	err = s.each(ctx, `SELECT id FROM asked WHERE cityHash64(id) IN (
		SELECT hash FROM tg_ids PREWHERE hash IN (SELECT cityHash64(id) FROM asked)
		WHERE month >= toStartOfMonth(fromUnixTimestamp64Nano({since:Int64}, 'UTC')))`,
		[]any{clickhouse.Named("since", max(since, 0))}, []any{&id}, func() error {
			delete(absent, id)
			return nil
		})
	return slices.DeleteFunc(slices.Clone(ids), func(id ledger.Identity) bool {
		_, isNew := absent[id.ID]
		return isNew
	}), err
}

// Commands implements ledger.Source.
func (s *Store) Commands(ctx context.Context, ids []ledger.Identity) ([]ledger.Earlier, error) {
	return s.earlier(ctx, ids, "SELECT account, id, position, toUnixTimestamp64Nano(arrived), false, refusal, command FROM tg_commands WHERE account IN $accounts AND id IN $ids")
}

func (s *Store) earlier(ctx context.Context, ids []ledger.Identity, query string, args ...any) (found []ledger.Earlier, err error) {
	var e ledger.Earlier
	var text string
	err = s.lookUp(ctx, query, setsOf(ids), args, []any{&e.Account, &e.ID, scanPosition(&e.Position), &e.Arrived, &e.Undone, &e.Refusal, &text}, func() error {
		if text != "" {
			var command schema.Command
			if err := json.Unmarshal([]byte(text), &command); err != nil {
				return err
			}
			e.Digest = wire.CommandDigest(&command)
		}
		found = append(found, e)
		return nil
	})
	return found, err
}

func setsOf(ids []ledger.Identity) map[string]set {
	accounts, names := set{}, make(set, len(ids))
	for _, id := range ids {
		accounts.add(id.Account)
		names.add(id.ID)
	}
	return map[string]set{"accounts": accounts, "ids": names}
}

func scanPosition(p *wire.Position) *int64 { return (*int64)(p) }
