package dashboard

import (
	"cmp"
	"context"
	"slices"

	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/internal/util/fixed"
	"github.com/tallygate/tallygate/schema"
)

const maxLabelGauges = 50

// labelUses is the fullest of an account's limits on the values of its labels.
type labelUses struct {
	Fullest []schema.LimitUse
	All     int64
}

func (d *dashboard) readLabelUses(ctx context.Context, account string) (labelUses, error) {
	uses, err := d.api.Books.LabelLimits(ctx, account)
	slices.SortStableFunc(uses, func(a, b schema.LimitUse) int { return cmp.Compare(fullness(b), fullness(a)) })
	return labelUses{slices.Clone(uses[:min(len(uses), maxLabelGauges)]), int64(len(uses))}, err
}

func fullness(use schema.LimitUse) int64 {
	if use.Max == nil {
		return 0
	}
	if use.Kind == policy.Concurrent.String() {
		return percent(fixed.Dec(use.Held), fixed.Dec(*use.Max))
	}
	return percent(fixed.Dec(use.Used), fixed.Dec(*use.Max))
}
