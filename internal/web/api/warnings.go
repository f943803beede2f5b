package api

import (
	"context"
	"slices"

	"github.com/tallygate/tallygate/internal/books"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/schema"
)

// Warnings says where a command that has been applied to an account may not do what its sender meant.
func (s *Server) Warnings(ctx context.Context, c schema.Command, account schema.Account) (warnings []string) {
	if c.Type == schema.InvoicePaid && slices.Contains(account.Reasons, policy.ReasonInvoiceFailed) {
		warnings = append(warnings, "the account still has a failed invoice under another name")
	}
	ctx, cancel := context.WithTimeout(ctx, 2*books.FreshWait)
	defer cancel()
	doubts, err := s.Books.Doubts(ctx, c, account)
	if err != nil {
		doubts = append(doubts, "the command was applied, but could not be checked against the books for mistakes: "+err.Error())
	}
	return append(warnings, doubts...)
}
