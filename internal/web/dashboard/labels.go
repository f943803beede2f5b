package dashboard

import (
	"cmp"
	"context"
	"maps"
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

// labelValue writes a value with the label that a limit counts by, as in team=red.
func labelValue(p *policy.Policy, limit, value string) string {
	labels := map[string]bool{}
	for _, plan := range p.Plans {
		if l := plan.Limit(limit); l != nil && l.Label != "" {
			labels[l.Label] = true
		}
	}
	if len(labels) != 1 { // the limit has left the policy, or plans differ
		return value
	}
	return slices.Collect(maps.Keys(labels))[0] + "=" + value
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
