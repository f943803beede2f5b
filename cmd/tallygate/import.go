package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"slices"

	"github.com/tallygate/tallygate/internal/books"
	"github.com/tallygate/tallygate/internal/files/fileimport"
	"github.com/tallygate/tallygate/internal/util/printable"
	"github.com/tallygate/tallygate/internal/web/api"
	"github.com/tallygate/tallygate/internal/web/client"
)

type importCmd struct {
	File   string `arg:"" help:"The file, which may be gzipped, or - for standard input."`
	Undo   bool   `help:"Void what an import of this file, with these flags, booked. It can then be imported again."`
	UndoID string `name:"undo-id" env:"-" placeholder:"ID" help:"Void what the import with this id booked, whatever its flags were."`
	Again  bool   `env:"-" help:"Import the file even though the first release seems to have booked it."`
	fileimport.Options
	client.Client
}

func (c *importCmd) Run(ctx context.Context) error {
	if isTerminal(os.Stderr) {
		c.Progress = os.Stderr
	}
	if c.Undo || c.UndoID != "" {
		return c.undo(ctx)
	}
	review := importReview{cmd: c}
	c.Review = review.compare
	batch := client.Batch{Client: &c.Client}
	summary, err := fileimport.Run(ctx, c.File, c.Options, batch.Add)
	if err == nil {
		err = batch.Flush(ctx)
	}
	if failure, ok := errors.AsType[*client.Error](err); ok && failure.Field == "history" {
		return fmt.Errorf("the server is too old for --history: upgrade it (%w)", err)
	}
	if err != nil && summary.Sent > 0 {
		return fmt.Errorf("%w\nRun the same command again: what was already sent will not count twice", err)
	}
	if err != nil {
		return err
	}
	fmt.Println(summary)
	fmt.Println(review.outcome())
	if batch.Unnamed {
		fmt.Println("The server is of the first release, so --undo will find only the rows that have no id of their own.")
	}
	for _, warning := range slices.Concat(summary.Warnings, review.warnings(summary)) {
		fmt.Fprintln(os.Stderr, "WARNING:", printable.Line(warning, maxLine))
	}
	if review.didNothingAsked() && !c.DryRun {
		return errors.New("nothing was imported")
	}
	return nil
}

func importPath(id string) string { return "/v1/imports/" + client.PathSegment(id) }

func (c *importCmd) booked(ctx context.Context, id string) (books.Import, error) {
	booked, err := client.Call[books.Import](ctx, &c.Client, http.MethodGet, importPath(id), nil)
	if lacksRoute(err) {
		err = errNoBooks
	}
	return booked, err
}

var errNoBooks = errors.New("the server is a plain node or of an older release, and cannot look imports up")

func lacksRoute(err error) bool {
	failure, ok := errors.AsType[*client.Error](err)
	return ok && (failure.Status == http.StatusNotFound || failure.Status == http.StatusMethodNotAllowed)
}

// undo voids the file's import, both as it is read now and as the first release read it.
func (c *importCmd) undo(ctx context.Context) error {
	summary := fileimport.Summary{ID: c.UndoID}
	var unreadable error
	if c.UndoID == "" {
		summary, unreadable = fileimport.Identify(ctx, c.File, c.Options)
	}
	found := false
	for _, id := range []string{summary.ID, summary.EarlierID} {
		if id == "" {
			continue
		}
		booked, err := c.booked(ctx, id)
		if err == nil && booked.Events > 0 {
			found = true
			err = c.void(ctx, id, booked, summary)
		}
		if err != nil {
			return err
		}
	}
	if found {
		return nil
	}
	return cmp.Or(unreadable, errors.New("nothing was voided, since the books have no event that an import of this file booked: it was undone before, or had other flags, "+
		"or retention has removed its events, or the first release sent rows with ids of their own, which only void-event takes back"))
}

func (c *importCmd) void(ctx context.Context, id string, booked books.Import, file fileimport.Summary) error {
	what := fmt.Sprintf("of the file's %d events", file.Events)
	if id == file.EarlierID {
		what, file.Events = "events of the first release's import of this file", 0
	} else if c.UndoID != "" {
		what = "events of that import"
	}
	warn(booked.Warnings)
	if c.DryRun {
		fmt.Printf("dry run: would void %d %s, which cost $%s\n", booked.Events, what, booked.Cost)
		return nil
	}
	var voided books.Import
	for request := (api.UndoRequest{Note: "import undone"}); ; {
		page, err := client.Post[books.Undone](ctx, &c.Client, importPath(id)+"/undo", request)
		if err != nil {
			return fmt.Errorf("%w\nRun the same command again: nothing is voided twice", err)
		}
		voided.Events, voided.Cost, request.Cursor = voided.Events+page.Events, voided.Cost.Add(page.Cost), page.Next
		if page.Next == "" {
			break
		}
	}
	fmt.Printf("%d %s voided, which cost $%s\n", voided.Events, what, voided.Cost)
	if rest := file.Events - voided.Events; rest > 0 {
		fmt.Printf("The other %d were void already, were counted before this import, or are past retention.\n", rest)
	}
	after, err := c.booked(ctx, id)
	warn(slices.DeleteFunc(after.Warnings, func(warning string) bool { return slices.Contains(booked.Warnings, warning) }))
	return err
}
