package main

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/tallygate/tallygate/internal/util/table"
	"github.com/tallygate/tallygate/internal/web/api"
	"github.com/tallygate/tallygate/internal/web/client"
	"github.com/tallygate/tallygate/schema"
)

type keyCmd struct {
	Issue  issueKeyCmd  `cmd:"" help:"Issue a key, and print its secret. That cannot be shown again."`
	List   listKeysCmd  `cmd:"" help:"List an account's keys."`
	Rotate rotateKeyCmd `cmd:"" help:"Give a key a new secret, and print it."`
	Expire expireKeyCmd `cmd:"" help:"Set when a key ends."`
	Revoke revokeKeyCmd `cmd:"" help:"End a key at once."`
}

// namedKey is the arguments of a command on one key.
type namedKey struct {
	Account string `arg:"" help:"The account."`
	Name    string `arg:"" help:"The key's name, which reports and limits go by."`
	client.Client
}

func (k *namedKey) path() string { return keysPath(k.Account) + "/" + client.PathSegment(k.Name) }

func keysPath(account string) string { return client.AccountPath(account) + "/keys" }

// keyEnd is the flags that say when a key ends.
type keyEnd struct {
	Until time.Time     `xor:"end" help:"When the key ends (RFC 3339)." env:"-"`
	For   time.Duration `xor:"end" help:"How long the key lasts, such as 720h." env:"-"`
}

// newSecret is the flags of a command that makes a secret.
type newSecret struct {
	Label  map[string]string `mapsep:"," placeholder:"NAME=VALUE" help:"A label for each of the key's calls, such as team=red." env:"-"`
	Format string            `enum:"text,json" default:"text" help:"How to print: the secret alone as text, or the whole key as json." env:"-"`
}

func (n *newSecret) print(key api.NewKey, err error) error {
	if err != nil {
		return err
	}
	warn(key.Warnings)
	if n.Format == "json" {
		return printJSON(key)
	}
	_, err = fmt.Println(key.Secret)
	return err
}

type issueKeyCmd struct {
	namedKey
	keyEnd
	newSecret
}

func (c *issueKeyCmd) Run(ctx context.Context) error {
	request := api.KeyRequest{Name: c.Name, Labels: c.Label, Until: c.Until, ForMS: c.For.Milliseconds()}
	return c.print(client.Post[api.NewKey](ctx, &c.Client, keysPath(c.Account), request))
}

type rotateKeyCmd struct {
	namedKey
	newSecret
	Grace time.Duration `help:"How long the former secret goes on working (default: not at all)." env:"-"`
}

func (c *rotateKeyCmd) Run(ctx context.Context) error {
	return c.print(client.Post[api.NewKey](ctx, &c.Client, c.path()+"/rotate", api.Rotation{GraceMS: c.Grace.Milliseconds(), Labels: c.Label}))
}

type expireKeyCmd struct {
	namedKey
	keyEnd
}

func (c *expireKeyCmd) Run(ctx context.Context) error {
	command := schema.Command{Type: schema.ExpireKey, Key: c.Name, Until: c.Until, ForMS: c.For.Milliseconds()}
	_, err := client.Post[schema.Account](ctx, &c.Client, client.AccountPath(c.Account)+"/commands", command)
	return err
}

type revokeKeyCmd struct{ namedKey }

func (c *revokeKeyCmd) Run(ctx context.Context) error {
	_, err := client.Call[struct{}](ctx, &c.Client, http.MethodDelete, c.path(), nil)
	return err
}

type listKeysCmd struct {
	Account string `arg:"" help:"The account."`
	Format  string `enum:"table,json,csv" default:"table" help:"How to print: ${enum}."`
	client.Client
}

func (c *listKeysCmd) Run(ctx context.Context) error {
	issued, err := client.Call[api.Keys](ctx, &c.Client, http.MethodGet, keysPath(c.Account), nil)
	if err != nil {
		return err
	}
	if c.Format == "json" {
		return printJSON(issued)
	}
	when := func(t time.Time) string {
		if t.IsZero() {
			return ""
		}
		return t.Format(time.RFC3339)
	}
	list := table.Table{Columns: table.Text("name", "status", "labels", "issued", "until", "former_until", "fingerprint")}
	for _, key := range issued.Keys {
		var labels []string
		for _, name := range slices.Sorted(maps.Keys(key.Labels)) {
			labels = append(labels, name+"="+key.Labels[name])
		}
		list.Rows = append(list.Rows, []string{key.Name, key.Status, strings.Join(labels, " "), when(key.Issued), when(key.Until), when(key.FormerUntil), key.Fingerprint})
	}
	return list.Write(os.Stdout, c.Format)
}
