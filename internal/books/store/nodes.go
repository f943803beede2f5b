package store

import "context"

var nodes = newLayout("tg_nodes", "name trouble: String", "position: Int64", "reported: "+instant,
	"cache_age_ms spool_records spool_bytes policy_version reads clock_ahead_ms: Int64", "stopped: Bool")

// WriteReports stores what nodes have said of themselves.
func (s *Store) WriteReports(ctx context.Context, all []Writes) error {
	b := nodes.block(0)
	for _, w := range all {
		for _, r := range w.Reports {
			age := int64(-1)
			if r.CacheAgeMS != nil {
				age = *r.CacheAgeMS
			}
			b.text(r.Name, r.Trouble)
			b.int64(int64(r.Position), r.Arrived, age, r.SpoolRecords, r.SpoolBytes, r.Policy, int64(r.Reads), r.ClockAheadMS)
			b.bool(r.Stopped)
			b.end()
		}
	}
	return s.insert(ctx, b)
}

// NodesBelow returns the names of the running nodes that cannot enforce all of a policy with this level.
func (s *Store) NodesBelow(ctx context.Context, level int) (names []string, err error) {
	var name string
	p := Params{}
	err = s.Select(ctx, "SELECT name FROM nodes WHERE NOT stopped AND reported > now() - INTERVAL 1 MINUTE AND policy_level < "+p.Int(int64(level))+" ORDER BY name",
		p, []any{&name}, func() error {
			names = append(names, name)
			return nil
		})
	return names, err
}
