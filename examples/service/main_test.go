package main

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/testenv/stack"
)

func TestShoutIsBilled(t *testing.T) {
	s := stack.Start(t, "demo")
	s.Command("example", `{"type": "issue_key", "key": "first", "issue": {"fingerprint": "`+enforcer.Fingerprint("example-secret")+`"}}`)
	gate := s.Enforcer(t)
	for secret, want := range map[string]int{"example-secret": http.StatusOK, "wrong": http.StatusUnauthorized, "": http.StatusUnauthorized} {
		request := httptest.NewRequest(http.MethodPost, "/v1/shout", strings.NewReader("hello there"))
		request.Header.Set("Authorization", "Bearer "+secret)
		response := httptest.NewRecorder()
		if routes(gate).ServeHTTP(response, request); response.Code != want {
			t.Errorf("key %q: status %d, want %d: %s", secret, response.Code, want, response.Body)
		}
	}
	s.Settle(gate)
	got := s.SQL("SELECT account, sum(requests), sum(input_tokens), sum(cost) FROM usage_month GROUP BY account")
	if want := "example 1 2 0.000006"; got != want {
		t.Errorf("the books have %q, want %q", got, want)
	}
}
