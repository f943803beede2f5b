// Package inside lets the API and the proxy read an enforcer's node, which saves public names that no user needs.
package inside

import (
	"github.com/tallygate/tallygate/internal/core/node"
	"github.com/tallygate/tallygate/internal/core/policy"
	"github.com/tallygate/tallygate/schema"
)

// Enforcer stands for *enforcer.Enforcer, whose package imports this one.
type Enforcer interface {
	Account(id string) schema.Account
}

// Node returns an enforcer's node and its time. The package enforcer sets it.
var Node func(Enforcer) (n *node.Node, now int64)

// Policy returns the policy that an enforcer has in force.
func Policy(e Enforcer) *policy.Policy {
	n, _ := Node(e)
	return n.Policy()
}
