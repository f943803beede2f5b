package doctor

import (
	"context"
	"errors"
	"fmt"

	"github.com/tallygate/tallygate/internal/books"
	"github.com/tallygate/tallygate/internal/books/store"
)

// checkClickHouse reports whether the tables are this release's.
func (f *findings) checkClickHouse(ctx context.Context, b *books.Books) (migrated bool) {
	const grants = "Check --clickhouse, and that its user has the grants in docs/operations/clickhouse.md."
	survey, err := b.Store.Survey(ctx)
	if errors.Is(err, store.ErrSchema) || errors.Is(err, store.ErrVersion) {
		f.failed(err, "") // these say what to do
		return false
	}
	if err != nil {
		f.failed(err, grants)
		return false
	}
	f.judgeClickHouse(survey)
	if err := b.Store.Prove(ctx); err != nil {
		f.failed(err, `See "Replicas that lag" in docs/operations/clickhouse.md.`)
		return true
	}
	f.add(Fine, "", "The tables have the receipts that the checkpoints list.")
	retention, err := b.Store.Retention(ctx)
	if err != nil {
		f.failed(err, grants)
		return true
	}
	policy, err := b.Policy(ctx)
	if err == nil {
		err = retention.Allows(policy)
	}
	if err != nil {
		f.failed(err, "Raise --keep-events-days with `tallygate migrate`.")
	}
	return true
}

// manyParts is half the number at which ClickHouse, by default, starts to delay inserts.
const manyParts = 500

func (f *findings) judgeClickHouse(s store.Survey) {
	f.add(Fine, "", "The version is %s, and the tables are %s.", s.Version, s.Engine)
	switch {
	case !s.Replicated && len(s.Clusters) > 0:
		f.add(Unsafe, fmt.Sprintf("Connect to this one server alone, or move to a database made with `tallygate migrate --cluster %s`.", s.Clusters[0]),
			"The server has replicas in the cluster %s, but they do not have these tables.", s.Clusters[0])
	case !s.Replicated:
		f.add(Warning, "Take backups, or use three replicas.", "The tables are on one server.")
	case s.ReadOnly:
		f.add(Unsafe, "Check its connection to Keeper.", "The replica is read-only, so nothing can be stored through it.")
	case s.Replicas > 0 && s.ActiveReplicas <= s.Replicas/2:
		f.add(Unsafe, "Bring the others back, or drop them with SYSTEM DROP REPLICA.", "Only %d of %d replicas are up, and an insert waits for a majority.", s.ActiveReplicas, s.Replicas)
	case s.ActiveReplicas > 0 && s.ActiveReplicas-1 <= s.Replicas/2:
		f.add(Warning, "Keep three replicas up.", "%d of %d replicas are up, so losing one stops inserts.", s.ActiveReplicas, s.Replicas)
	}
	if s.DelaySeconds > 5 {
		f.add(Warning, "Look in system.replication_queue.", "The replica is %d s behind, so reads that meet it are repeated.", s.DelaySeconds)
	}
	if s.Parts > manyParts {
		f.add(Warning, "Raise --flush-interval, or give ClickHouse more cores.", "A partition of a table has %d parts, so merges are not keeping up.", s.Parts)
	}
	f.judgeClock("the server", s.Clock, s.Asked, s.Answered)
}
