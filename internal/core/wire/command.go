package wire

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/zeebo/xxh3"

	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

// RiskLevels names the levels of a key's risk, from the lowest.
var RiskLevels = []string{"normal", "warned", "escalated", "critical"}

// commandFields lists what each command needs and what it may also have. Any
// other field is refused: an "until" that set_plan ignored would be a surprise.
var commandFields = map[schema.CommandType]struct{ required, optional []string }{
	schema.SetPlan:          {required: []string{"plan"}},
	schema.AddCredits:       {[]string{"amount"}, []string{"until", "for_ms", "promotional"}},
	schema.RemoveCredits:    {[]string{"amount"}, []string{"grant"}},
	schema.VoidEvent:        {required: []string{"event"}},
	schema.ResetLimit:       {[]string{"limit"}, []string{"key", "user", "label"}},
	schema.CloseMonth:       {[]string{"month"}, []string{"timezone"}},
	schema.Refund:           {[]string{"amount"}, []string{"month"}},
	schema.SetSpendLimit:    {required: []string{"amount"}},
	schema.ClearSpendLimit:  {},
	schema.SetPaymentMethod: {required: []string{"present"}},
	schema.InvoiceFailed:    {required: []string{"invoice"}},
	schema.InvoicePaid:      {required: []string{"invoice"}},
	schema.SetRisk:          {required: []string{"key", "level"}},
	schema.OverrideLimit:    {[]string{"limit", "max"}, []string{"key", "label", "from", "until", "for_ms"}},
	schema.ClearOverride:    {[]string{"limit"}, []string{"key", "label"}},
	schema.Ban:              {optional: []string{"key", "until", "for_ms"}},
	schema.Unban:            {optional: []string{"key", "until"}}, // the fold refuses until: older nodes send it, and wait for an answer
	schema.Acquire:          {[]string{"limit", "resource"}, []string{"count"}},
	schema.IssueKey:         {[]string{"key", "issue"}, []string{"until", "for_ms"}},
	schema.RotateKey:        {[]string{"key", "issue"}, []string{"until", "for_ms"}},
	schema.ExpireKey:        {[]string{"key"}, []string{"until", "for_ms"}},
	schema.RevokeKey:        {required: []string{"key"}},
	schema.Release:          {required: []string{"limit", "resource"}},
}

// CheckCommand checks all that can be known of a command without its account's state.
func CheckCommand(c *schema.Command) error {
	fields, ok := commandFields[c.Type]
	if !ok {
		return bad("type", fmt.Sprintf("%.40q is not one of %v", c.Type, slices.Sorted(maps.Keys(commandFields))))
	}
	if c.Account == "" {
		return bad("account", "is required")
	}
	type given struct {
		field, text string
		set         bool
	}
	text := func(field, s string) given { return given{field, s, s != ""} }
	for _, g := range []given{
		{"id", c.ID, false}, {"account", c.Account, false},
		text("plan", c.Plan), text("invoice", c.Invoice), text("key", c.Key), text("level", c.Level),
		text("limit", c.Limit), text("resource", c.Resource), text("grant", c.Grant), text("event", c.Event),
		text("user", c.User), text("month", c.Month), text("timezone", c.Timezone),
		{"label", "", c.Label != ""}, {"issue", "", c.Issue != nil}, {"promotional", "", c.Promotional}, {"for_ms", "", c.ForMS != 0},
		{"amount", "", c.Amount != nil}, {"present", "", c.Present != nil}, {"max", "", c.Max != nil},
		{"from", "", !c.From.IsZero()}, {"until", "", !c.Until.IsZero()}, {"count", "", c.Count != 0},
	} {
		required := slices.Contains(fields.required, g.field)
		if required && !g.set {
			return bad(g.field, "is required for "+string(c.Type))
		}
		if g.set && !required && !slices.Contains(fields.optional, g.field) {
			return bad(g.field, "does not belong to "+string(c.Type))
		}
		if err := CheckName(g.field, g.text); err != nil {
			return err
		}
	}
	return cmp.Or(checkCommandValues(c), checkLabelValue(c), checkIssue(c.Issue))
}

func checkCommandValues(c *schema.Command) error {
	outside := func(d *fixed.Dec) bool { return d != nil && (d.Negative() || fixed.Int(MaxAmount).Less(*d)) }
	distant := func(t time.Time) bool { return !t.IsZero() && (t.Unix() <= 0 || t.Year() >= 2200) }
	month, badMonth := time.Parse(MonthLayout, c.Month)
	switch {
	case outside((*fixed.Dec)(c.Amount)):
		return bad("amount", "must be from 0 to 1e15")
	case outside((*fixed.Dec)(c.Max)):
		return bad("max", "must be from 0 to 1e15")
	case c.Count < 0 || c.Count > MaxAmount:
		return bad("count", "must be from 1 to 1e15")
	case c.Level != "" && !slices.Contains(RiskLevels, c.Level):
		return bad("level", "must be one of "+strings.Join(RiskLevels, ", "))
	case distant(c.From):
		return bad("from", "must be between 1970 and 2200")
	case distant(c.Until):
		return bad("until", "must be between 1970 and 2200; leave it out for no end")
	case !c.Until.IsZero() && !c.From.Before(c.Until):
		return bad("until", "must be after from")
	case c.ForMS < 0 || c.ForMS > longestSpan.Milliseconds():
		return bad("for_ms", "must be from 1 ms to 50 years")
	case c.ForMS != 0 && !c.Until.IsZero():
		return bad("for_ms", "cannot go with until")
	case c.Month != "" && (badMonth != nil || distant(month.AddDate(0, 1, 0))):
		return bad("month", "must be a month from 1970 to 2199, such as 2026-01")
	case c.Type == schema.ExpireKey && c.Until.IsZero() && c.ForMS == 0:
		return bad("until", "is required for expire_key; to end a key at once, revoke it")
	case len(c.Note) > 2048:
		return bad("note", "is longer than 2048 bytes")
	case !utf8.ValidString(c.Note):
		return bad("note", "is not valid UTF-8")
	}
	return nil
}

func checkLabelValue(c *schema.Command) error {
	name, value, _ := strings.Cut(c.Label, "=")
	switch {
	case c.Label == "":
		return nil
	case !IsIdentifier(name) || value == "":
		return bad("label", "must be a label and its value, as in team=red")
	case c.Key != "" || c.User != "":
		return bad("label", "cannot go with a key or a user")
	}
	return CheckName("label", value)
}

// MonthLayout is how a month is written.
const MonthLayout = "2006-01"

const longestSpan = 50 * 365 * 24 * time.Hour

// CommandDigest stands for a command's contents, and is never zero.
func CommandDigest(c *schema.Command) uint64 {
	return xxh3.Hash((&Record{Kind: KindCommand, Command: c}).Append(nil)) | 1
}
