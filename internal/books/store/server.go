package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
)

// The oldest ClickHouse that the SQL has been run on.
const leastYear, leastMonth = 24, 8

// ErrVersion marks a server that is too old.
var ErrVersion = errors.New("ClickHouse is too old")

func checkVersion(version string) error {
	var year, month int
	_, err := fmt.Sscanf(version, "%d.%d", &year, &month)
	if err != nil || year < leastYear || year == leastYear && month < leastMonth {
		return fmt.Errorf("%w: it is version %s, and Tallygate needs %d.%d or later", ErrVersion, version, leastYear, leastMonth)
	}
	return nil
}

// server is what decides how tables are created.
type server struct {
	version string
	// cloud is set for ClickHouse Cloud, which replicates every table by itself.
	cloud bool
	// databaseEngine is empty if the database does not exist.
	databaseEngine string
}

// readServer takes a connection that names no database.
func readServer(ctx context.Context, conn driver.Conn, database string) (found server, err error) {
	err = conn.QueryRow(ctx, `SELECT version(), toBool(assumeNotNull((SELECT count() FROM system.settings WHERE name = 'cloud_mode' AND value = '1'))),
		assumeNotNull((SELECT any(engine) FROM system.databases WHERE name = ?))`, database).Scan(&found.version, &found.cloud, &found.databaseEngine)
	if err != nil {
		return found, fmt.Errorf("asking ClickHouse about itself: %w", withoutURL(err))
	}
	return found, checkVersion(found.version)
}

// suit leaves out the cluster where the server itself sends statements to each replica.
func (s server) suit(options MigrateOptions) MigrateOptions {
	options.replicatedDatabase = s.databaseEngine == "Replicated" && !s.cloud
	if s.cloud || options.replicatedDatabase {
		options.Cluster = ""
	}
	return options
}

// clustersOf returns the clusters in which the server has other replicas.
func clustersOf(ctx context.Context, conn driver.Conn) (names []string, err error) {
	err = conn.QueryRow(ctx, `SELECT groupArray(cluster) FROM (SELECT cluster FROM system.clusters
		GROUP BY cluster HAVING max(is_local) AND NOT min(is_local) AND max(replica_num) > 1 ORDER BY cluster)`).Scan(&names)
	return names, withoutURL(err)
}

// refuseSecondBooks fails if the books are on other replicas of a server that has none. It
// has then been replaced, and new tables would be new books, apart from the old.
func refuseSecondBooks(ctx context.Context, conn driver.Conn, database, named string) error {
	clusters := []string{named}
	if named == "" {
		clusters, _ = clustersOf(ctx, conn) // a user of one server needs no right to these
	}
	for _, cluster := range clusters {
		query := "SELECT any(hostName()) FROM clusterAllReplicas(?, system.tables) WHERE database = ? AND name = 'tg_meta'"
		if named == "" {
			query += " SETTINGS skip_unavailable_shards = 1"
		}
		var host string
		err := conn.QueryRow(ctx, query, cluster, database).Scan(&host)
		if err != nil && named != "" {
			return fmt.Errorf("looking for the books on each replica of %s: %w", cluster, withoutURL(err))
		}
		if host != "" {
			return fmt.Errorf("the database %s has books on %s in the cluster %s, but not on the replica that answered. If another migration is running, "+
				"try again. If the replica was replaced, create its tables from those of %[2]s: see \"Replacing a replica\" in docs/operations/clickhouse.md", database, host, cluster)
		}
	}
	return nil
}
