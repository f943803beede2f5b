package api_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/testenv/stack"
	"github.com/tallygate/tallygate/internal/testkit"
	"github.com/tallygate/tallygate/internal/util/clock"
	"github.com/tallygate/tallygate/internal/web/api"
	"github.com/tallygate/tallygate/producer"
)

func TestANodeThatIsYearsBehindRefusesNoEventForGood(t *testing.T) {
	s := stack.Start(t, policy)
	s.Kafka.Stop()
	s.NATS.Stop()
	t.Setenv(clock.SkewVariable, "-87600h")
	e, err := enforcer.New(enforcer.Config{NATS: s.NATS.URL(), Producer: producer.Config{Brokers: []string{s.Kafka.Addr()}, SpoolDir: t.TempDir()}})
	testkit.Must(t, err)
	defer e.Close(t.Context())
	node := api.New(api.Config{Tokens: api.Tokens{Token: []string{"t"}}, Enforcer: e, Metrics: prometheus.NewRegistry()})
	expectStatus := func(at time.Time, want int) {
		t.Helper()
		request := httptest.NewRequest(http.MethodPost, "/v1/events", strings.NewReader(fmt.Sprintf(`{"account":"a","time":%q}`, at.Format(time.RFC3339))))
		request.Header.Set("Authorization", "Bearer t")
		answer := httptest.NewRecorder()
		node.ServeHTTP(answer, request)
		if answer.Code != want {
			t.Errorf("an event of %v got %d %s, want %d", at, answer.Code, answer.Body, want)
		}
	}
	expectStatus(time.Now(), http.StatusServiceUnavailable)
	s.Kafka.Restart()
	s.NATS.Restart()
	testkit.Must(t, e.WaitReady(testkit.Patient(t)))
	expectStatus(time.Now(), http.StatusAccepted)
	expectStatus(time.Now().AddDate(0, 0, 2), http.StatusBadRequest)
}
