package role

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/rs/zerolog"

	"github.com/tallygate/tallygate/internal/embedded/datadir"
	"github.com/tallygate/tallygate/internal/role/demo"
	"github.com/tallygate/tallygate/internal/web/client"
	"github.com/tallygate/tallygate/internal/web/dashboard"
)

const tour = `
Tallygate is up, with a little sample traffic. Ctrl-C stops it. In another terminal:

  set -a; . '%[1]s'; set +a

  # Emit usage
  curl -H "Authorization: Bearer $TALLYGATE_TOKEN" $TALLYGATE_URL/v1/events \
    -d '{"account": "you", "model": "demo", "usage": {"input_tokens": 1200, "output_tokens": 80}}'

  # Check a call: this account is suspended
  curl -H "Authorization: Bearer $TALLYGATE_TOKEN" $TALLYGATE_URL/v1/check -d '{"account": "%[2]s"}'

  # Raise its limit for a day, and check again
  %[3]s account %[2]s override-limit spend_limit 50 --for 24h

  # See an account's grants and keys, and raise the budget of its team that is refused
  %[3]s account acme
  %[3]s key list acme
  %[3]s account acme override-limit team_budget 500 --label team=research
  curl -H "Authorization: Bearer $TALLYGATE_TOKEN" $TALLYGATE_URL/v1/accounts/acme/labels
`

const sqlTour = `
  # Ask in SQL
  curl "${TALLYGATE_CLICKHOUSE_READER%/*}" \
    -d 'SELECT account, sum(requests) AS calls, sum(cost) AS dollars FROM tallygate.usage_month GROUP BY account ORDER BY dollars DESC FORMAT PrettyCompact'
`

const dashboardTour = `
Open the dashboard. The link works for %d minutes, and "%s dashboard" prints another:

  %s

`

// demo sends sample traffic to this process until ctx ends.
func (u *Up) demo(ctx context.Context, url string, dir *datadir.Dir, servers *embeddedServers, log zerolog.Logger) {
	self := &client.Client{URL: url, Token: u.Token[0]}
	err := demo.Start(ctx, self, os.Stdout)
	if err == nil {
		fmt.Printf(tour, dir.Path("connect.env"), demo.Runaway, os.Args[0])
		if servers.clickhouse != nil {
			_, _ = os.Stdout.WriteString(sqlTour)
		}
		fmt.Printf(dashboardTour, dashboard.LinkLife/time.Minute, os.Args[0], dashboard.Link(url, u.Token[0], time.Now()))
		err = demo.Live(ctx, self)
	}
	if err != nil && ctx.Err() == nil {
		log.Error().Err(err).Msg("the sample traffic has stopped")
	}
}
