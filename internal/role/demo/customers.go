package demo

import (
	"fmt"
	"iter"
	"math"
	"math/rand/v2"
	"time"

	"github.com/tallygate/tallygate/schema"
)

// customer is a made-up account.
type customer struct {
	account, plan, credits string
	// pace is its usual number of calls in an hour.
	pace   float64
	models []string
}

var customers = []customer{
	{platform, "enterprise", "", 130, []string{"demo-large", "demo-large", "demo", "demo-embed"}},
	{"search-co", "enterprise", "2500", 210, []string{"demo", "demo-embed", "demo-mini", "demo-large"}},
	{"chat-app", "pro", "", 80, []string{"demo-large", "demo"}},
	{"code-review", "pro", "400", 42, []string{"demo-large"}},
	{"art-studio", "pro", "", 12, []string{"demo-image", "demo-mini"}},
	{"research-lab", "pro", "100", 14, []string{"demo", "demo-large", "demo", "demo-preview"}},
	{"support-bot", "pro", "", 70, []string{"demo-mini", "demo"}},
	{latePayer, "pro", "", 25, []string{"demo"}},
	{"side-project", "free", "", 2.2, []string{"demo"}},
	{"student", "free", "", 4, []string{"demo-mini"}},
}

// busyCustomer picks a customer in proportion to its pace.
func busyCustomer(rng *rand.Rand) (picked customer) {
	total := 0.0
	for _, c := range customers {
		if total += c.pace; rng.Float64()*total < c.pace {
			picked = c
		}
	}
	return picked
}

// event returns the usage of some calls.
func (c customer) event(rng *rand.Rand, calls int64) schema.Event {
	e := schema.Event{
		Account: c.account, Model: c.models[rng.IntN(len(c.models))], Endpoint: "chat",
		Key: "production", User: fmt.Sprintf("user-%d", 1+rng.IntN(3)), Labels: map[string]string{"region": "eu"},
	}
	if rng.IntN(6) == 0 {
		e.Key = "staging"
	}
	if c.account == platform {
		e.Key = busyTeams[rng.IntN(len(busyTeams))] + keySuffix
	}
	if rng.IntN(3) > 0 {
		e.Labels["region"] = "us"
	}
	tokens := func(usual float64) int64 { return calls * int64(usual*(0.4+1.2*rng.Float64())) }
	switch e.Model {
	case "demo-embed":
		e.Endpoint, e.Usage.InputTokens = "embeddings", tokens(6000)
	case "demo-image":
		e.Endpoint, e.Usage.Other = "images", map[string]schema.Quantity{"images": schema.Units(calls)}
	default:
		e.Usage = schema.Usage{InputTokens: tokens(1800), CacheReadTokens: tokens(900), OutputTokens: tokens(450)}
	}
	return e
}

const historyDays = 30

// history yields past traffic. Each hour's events depend on that hour alone, ids
// included, so sending them again changes nothing.
func history(now time.Time) iter.Seq[schema.Event] {
	return func(yield func(schema.Event) bool) {
		for hour := now.Unix()/3600 - historyDays*24; hour <= now.Unix()/3600; hour++ {
			start := time.Unix(hour*3600, 0).UTC()
			busy := 1 + 0.6*math.Sin(float64(hour%24-8)*math.Pi/12)
			if day := start.Weekday(); day == time.Saturday || day == time.Sunday {
				busy *= 0.55
			}
			for i, c := range customers {
				rng := rand.New(rand.NewPCG(uint64(hour), uint64(i)))
				const perHour = 3
				for n := range perHour {
					calls := int64(c.pace*busy/perHour*(0.6+0.8*rng.Float64()) + rng.Float64())
					e := c.event(rng, calls)
					e.ID, e.Usage.Requests = fmt.Sprintf("demo-%d-%d", hour, n), calls
					e.Time = start.Add(time.Duration(rng.Int64N(int64(time.Hour))))
					if calls > 0 && e.Time.Before(now) && !yield(e) {
						return
					}
				}
			}
		}
	}
}
