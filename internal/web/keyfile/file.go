package keyfile

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/tallygate/tallygate/enforcer"
	"github.com/tallygate/tallygate/internal/core/apikey"
	"github.com/tallygate/tallygate/internal/core/node"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/internal/util/chans"
)

// pollEvery is how often the file is looked at. Polling follows a file through
// renames, swapped symlinks and network mounts, where notifications do not.
const pollEvery = 250 * time.Millisecond

// File is the keys in a file as it last was when it could be read. It is safe for concurrent use.
type File struct {
	path string
	keys atomic.Pointer[table]
	// trouble is why the last change was not loaded, or nil.
	trouble atomic.Pointer[error]
}

// Open reads a file, and follows its changes until ctx ends.
func Open(ctx context.Context, path string, log zerolog.Logger) (*File, error) {
	f := &File{path: path}
	loaded := f.version()
	if err := f.load(); err != nil {
		return nil, err
	}
	go f.follow(ctx, loaded, log)
	return f, nil
}

// Lookup returns the owner of a secret key.
func (f *File) Lookup(secret string) (Owner, error) {
	if secret == "" {
		return Owner{}, apikey.ErrMissing
	}
	owner, known := (*f.keys.Load())[apikey.Fingerprint(secret)]
	if !known {
		return Owner{}, node.ErrUnknownKey
	}
	return owner, nil
}

// Identify returns the owner of a secret that Tallygate issued, or that is in the file. It accepts a nil File.
func (f *File) Identify(e *enforcer.Enforcer, secret string) (Owner, error) {
	key, err := e.Authenticate(secret)
	// A row in the file must not bring back a key that has ended, even one that nodes have forgotten.
	if err == nil || f == nil || errors.Is(err, node.ErrEndedKey) || strings.HasPrefix(secret, wire.SecretPrefix) {
		return Owner{key.Account, key.Name}, err
	}
	if owner, unlisted := f.Lookup(secret); unlisted == nil {
		return owner, nil
	}
	return Owner{}, err
}

// Trouble says why the keys in force are not those in the file, or is nil. It accepts a nil File.
func (f *File) Trouble() error {
	if f == nil {
		return nil
	}
	if err := f.trouble.Load(); err != nil && *err != nil {
		return fmt.Errorf("the keys file was not reloaded, and its old keys stay in force: %w", *err)
	}
	return nil
}

func (f *File) load() error {
	data, err := os.ReadFile(f.path)
	if err != nil {
		return fmt.Errorf("reading the keys: %w", err)
	}
	keys, err := parse(data)
	if err != nil {
		return fmt.Errorf("%s: %w", f.path, err)
	}
	f.keys.Store(&keys)
	return nil
}

// follow loads a change once it has stood for one poll. Half a file can be valid,
// with its last account cut short.
func (f *File) follow(ctx context.Context, loaded os.FileInfo, log zerolog.Logger) {
	for previous := loaded; ; {
		if !chans.Sleep(ctx, pollEvery) {
			return
		}
		current := f.version()
		if same(current, previous) && !same(current, loaded) {
			loaded = current
			err := f.load()
			f.trouble.Store(&err)
			if err != nil {
				log.Error().Err(err).Msg("the keys were not reloaded, and the old ones stay in force")
			} else {
				log.Info().Int("keys", len(*f.keys.Load())).Msg("reloaded the keys")
			}
		}
		previous = current
	}
}

// version is nil while the file is out of reach, and load then says why.
func (f *File) version() os.FileInfo {
	info, _ := os.Stat(f.path)
	return info
}

func same(a, b os.FileInfo) bool {
	if a == nil || b == nil {
		return a == b
	}
	return os.SameFile(a, b) && a.ModTime().Equal(b.ModTime()) && a.Size() == b.Size() && a.Mode() == b.Mode()
}
