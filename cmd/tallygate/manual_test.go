package main

import (
	"cmp"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tallygate/tallygate/internal/testkit"
)

var (
	fencedBlock = regexp.MustCompile("(?ms)^```.*?^```")
	heading     = regexp.MustCompile(`(?m)^#+ (.+)$`)
	link        = regexp.MustCompile(`\]\(([^)#]*)#?([^)]*)\)`)
	notInAnchor = regexp.MustCompile(`[^a-z0-9 _-]`)
)

func hasAnchor(page, anchor string) bool {
	return slices.ContainsFunc(heading.FindAllStringSubmatch(page, -1), func(found []string) bool {
		return strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(found[1]), ""), " ", "-") == anchor
	})
}

func TestEveryPageIsReachedAndEveryLinkResolves(t *testing.T) {
	root := os.DirFS("../..")
	top, err := fs.Glob(root, "docs/*.md")
	testkit.Must(t, err)
	grouped, err := fs.Glob(root, "docs/*/*.md")
	testkit.Must(t, err)
	prose := func(page string) string { return fencedBlock.ReplaceAllString(repoFile(t, page), "") }
	for _, page := range slices.Concat(top, grouped, []string{"README.md"}) {
		if page != "README.md" && !strings.Contains(prose("README.md"), "("+page+")") {
			t.Errorf("the README does not list %s", page)
		}
		for _, found := range link.FindAllStringSubmatch(prose(page), -1) {
			target, anchor := path.Join(path.Dir(page), cmp.Or(found[1], path.Base(page))), found[2]
			if strings.HasPrefix(found[1], "https://") {
				continue
			}
			if _, err := fs.Stat(root, target); err != nil || anchor != "" && !hasAnchor(prose(target), anchor) {
				t.Errorf("%s: the link %s leads nowhere", page, found[0][1:])
			}
		}
	}
}
