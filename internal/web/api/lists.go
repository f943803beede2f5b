package api

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"net/http"
	"strconv"

	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

const maxAccounts = 1000

// Accounts is one page of accounts.
type Accounts struct {
	Accounts []schema.Account `json:"accounts"`
	// Next is the cursor of the next page, and is empty on the last.
	Next string `json:"next,omitempty"`
}

func (s *Server) accounts(w http.ResponseWriter, r *http.Request) error {
	request, err := readReportRequest(r)
	if err != nil {
		return err
	}
	if request.csv {
		return &schema.FieldError{Field: "format", Problem: "must be json: for a table of accounts, query the view accounts"}
	}
	for name := range request.rest {
		if name != "limit" && name != "cursor" {
			return &schema.FieldError{Field: name, Problem: "is not a parameter of this route, which takes limit and cursor"}
		}
	}
	limit, err := strconv.Atoi(cmp.Or(request.rest.Get("limit"), "100"))
	if err != nil || limit < 1 || limit > maxAccounts {
		return &schema.FieldError{Field: "limit", Problem: fmt.Sprint("is not between 1 and ", maxAccounts)}
	}
	after, err := base64.RawURLEncoding.DecodeString(request.rest.Get("cursor"))
	if err != nil {
		return &schema.FieldError{Field: "cursor", Problem: "is not the next of an earlier page"}
	}
	s.freshen(r, request)
	found, err := s.Books.Accounts(r.Context(), string(after), limit+1)
	if err != nil {
		return err
	}
	page := Accounts{Accounts: found}
	if len(found) > limit {
		page = Accounts{found[:limit], base64.RawURLEncoding.EncodeToString([]byte(found[limit-1].Account))}
	}
	return answer(w, page)
}

// LabelLimits is the use of an account's limits on labels, for each value.
type LabelLimits struct {
	Limits []schema.LimitUse `json:"limits"`
}

func (s *Server) labelLimits(w http.ResponseWriter, r *http.Request) error {
	if err := wire.CheckName("account", r.PathValue("id")); err != nil {
		return err
	}
	s.freshen(r, reportRequest{fresh: true})
	uses, err := s.Books.LabelLimits(r.Context(), r.PathValue("id"))
	if err != nil {
		return err
	}
	return answer(w, LabelLimits{uses})
}
