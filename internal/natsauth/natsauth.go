// Package natsauth holds the NATS users and permissions under which a node can
// read decisions and cannot write them.
//
// Subject permissions alone are not enough. NATS does not check a request's
// reply subject, so a user who may only ask for stream info can have the answer
// published over a decision. Nodes therefore live in an account of their own
// and reach JetStream through a service import: their replies land in their
// own account, where there is no stream.
//
// Nodes that share a user are not protected from each other: one can read
// another's inbox, have an API answer sent to it, or delete its consumer.
package natsauth

import (
	"fmt"
	"strconv"
	"strings"
)

const (
	// User has all rights. The aggregator and the API use it.
	User = "tallygate"
	// NodeUser may only read streams, through ordered consumers.
	NodeUser = "node"
)

// NodePublish returns the subjects to which NodeUser may publish.
func NodePublish() []string {
	return []string{
		"$JS.API.STREAM.INFO.*",
		"$JS.API.CONSUMER.CREATE.*.>",
		"$JS.API.CONSUMER.INFO.*.*",
		"$JS.API.CONSUMER.MSG.NEXT.*.*",
		"$JS.API.CONSUMER.DELETE.*.*",
	}
}

// NodeSubscribe returns the subjects to which NodeUser may subscribe.
func NodeSubscribe() []string { return []string{"_INBOX.>"} }

// Config returns the accounts block of a nats-server configuration file.
func Config(password, nodePassword string) string {
	return fmt.Sprintf(`accounts {
  TALLYGATE {
    jetstream: enabled
    users: [{user: %q, password: %q}]
    exports: [{service: "$JS.API.>", response_type: stream, accounts: [NODES]}]
  }
  NODES {
    users: [{
      user: %q, password: %q
      permissions: {
        publish: {allow: [%s]}
        subscribe: {allow: [%s]}
      }
    }]
    imports: [{service: {account: TALLYGATE, subject: "$JS.API.>"}}]
  }
}
`, User, password, NodeUser, nodePassword, list(NodePublish()), list(NodeSubscribe()))
}

func list(subjects []string) string {
	for i, s := range subjects {
		subjects[i] = strconv.Quote(s)
	}
	return strings.Join(subjects, ", ")
}
