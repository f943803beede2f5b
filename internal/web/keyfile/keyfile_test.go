package keyfile

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/text/encoding/unicode"

	"github.com/tallygate/tallygate/internal/core/apikey"
	"github.com/tallygate/tallygate/internal/core/node"
)

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const clean = "key,account,name\nsk-one,acme,ci\nsk-two,Café Ltd,\n"
	one, two := apikey.Fingerprint("sk-one"), apikey.Fingerprint("sk-two")
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)
	if err != nil {
		t.Fatal(err)
	}
	for name, text := range map[string]string{
		"clean":        clean,
		"UTF-16":       wide,
		"Windows":      "Key;Account;Name\r\nsk-one;acme;ci\r\n;;\r\nsk-two;Café Ltd;\r\n",
		"tabs":         "\ufeffkey\tname\taccount\nsk-one\tci\tacme\nsk-two\t\tCafé Ltd",
		"aligned":      "key     account  name\nsk-one  acme     ci \n  sk-two\t\"Café Ltd\"\n",
		"title":        "Our keys,,\n\n# a comment, with a comma\n" + clean + "#sk-old,acme\n",
		"more columns": "Account ID, Note, API Key, Key name\nacme, \"a, b\", sk-one, ci\nCafé Ltd,,sk-two\n",
		"joined":       clean + clean,
		"fingerprints": "fingerprint,account,name\n" + one + ",acme,ci\n" + strings.ToUpper(two) + ",Café Ltd\n",
	} {
		got, err := parse([]byte(text))
		if want := (table{one: {"acme", "ci"}, two: {"Café Ltd", two}}); err != nil || !maps.Equal(got, want) {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
}

func TestErrorsNameTheLineAndNoSecret(t *testing.T) {
	for text, want := range map[string]string{
		"":                                      "line 1: the file needs a header",
		"sk-secret,acme\n":                      "line 1: the file needs a header",
		"sk-secret,acme\nkey,account\n":         "line 1: move this row",
		"key,account\nsk-secret,Caf\xe9\n":      "line 2: the text is in a code page",
		"key,secret,account\n":                  "line 1: two columns",
		"key,account\n\nsk-secret acme\n":       "line 3: the account is missing",
		"key,account\n,acme\n":                  "line 2: the key is missing",
		"key,account\nsk-secret,Acme, Inc\n":    "line 2: the row has 3 cells",
		"key,account\n\"sk-secret,acme\n":       "line 2: a quote",
		"key,account\n“sk-secret”,acme\n":       "line 2: the key has a space",
		"key,account\nsk-secret,sk-secret\n":    "line 2: the account and the name are stored",
		"key,account\nsk-secret,a\nsk-secret,b": "line 3: the key is also on line 2",
		"key,account\nsk-secret,a\x01b\n":       "line 2: account: has a control character",
	} {
		if _, err := parse([]byte(text)); err == nil || !strings.HasPrefix(err.Error(), want) || strings.Contains(err.Error(), "sk-secret") {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func TestReload(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "keys.csv")
		write := func(text string) {
			if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		write("key,account\nsk-one,acme\n")
		keys, err := Open(t.Context(), path, zerolog.Nop())
		if err != nil {
			t.Fatal(err)
		}
		expect := func(after time.Duration, want string) {
			t.Helper()
			time.Sleep(after)
			synctest.Wait()
			one, _ := keys.Lookup("sk-one")
			two, _ := keys.Lookup("sk-two")
			if got := fmt.Sprintf("%s/%s", one.Account, two.Account); got != want {
				t.Errorf("got %s, want %s", got, want)
			}
		}
		if _, err := keys.Lookup(apikey.Fingerprint("sk-one")); !errors.Is(err, node.ErrUnknownKey) {
			t.Errorf("a fingerprint served as a key: %v", err)
		}
		write("key,account\nsk-two,glo")
		expect(pollEvery, "acme/")
		write("key,account\nsk-two,globex\n")
		expect(time.Second, "/globex")
		write("key,account\nsk-one\n")
		expect(time.Second, "/globex")
		if err := os.Remove(path); err != nil {
			t.Fatal(err)
		}
		expect(time.Second, "/globex")
		write("key,account\n")
		expect(time.Second, "/")
	})
}
