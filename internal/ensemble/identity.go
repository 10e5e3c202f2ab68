package ensemble

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/journal/etcdhost"
)

const identityFormat = 1

// An identity is what a data folder knows of its place among the servers. A
// folder without one has never been part of a cluster.
type identity struct {
	Format int    `json:"format"`
	Name   string `json:"name"`
	// Unless it is of the first subcluster, which its is, and where the first was then.
	Subcluster string   `json:"subcluster,omitempty"`
	Main       []string `json:"main,omitempty"`

	Etcd    etcdhost.Outside `json:"etcd,omitzero"`
	Joining bool             `json:"joining,omitempty"` // it has yet to catch up for the first time
	Peers   []string         `json:"peers,omitempty"`   // for its etcd's first start
	// Recover has it become the only server at its next start, unless one of Others is running.
	Recover bool     `json:"recover,omitempty"`
	Others  []string `json:"others,omitempty"`

	saved bool
}

// newName never repeats itself, so a server that was removed cannot come back
// as another.
func newName() string { return "server-" + strings.ToLower(rand.Text()[:6]) }

// loadIdentity returns the folder's identity, with what cfg changes in it.
func loadIdentity(cfg Config) (id identity, err error) {
	path := filepath.Join(cfg.Dir, identityFile)
	text, err := os.ReadFile(path)
	if id.saved = err == nil; id.saved {
		err = json.Unmarshal(text, &id)
	} else if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	given := len(cfg.Etcd.URLs) > 0
	switch {
	case id.Format > identityFormat:
		return id, fmt.Errorf("%s has format %d, from a newer release; this one reads up to %d", path, id.Format, identityFormat)
	case err != nil:
		return id, fmt.Errorf("%s: %w", path, err)
	case id.saved && id.Name == "":
		return id, fmt.Errorf("%s is damaged: it names no server", path)
	case !id.saved && cfg.Join == "" && !hasState(cfg.Dir) && cmp.Or(cfg.Subcluster, first) != first:
		return id, fmt.Errorf("the first subcluster is %s; to start %s, give --join with the server.join of a server that is running", first, cfg.Subcluster)
	case !id.saved && cfg.Join != "" && hasState(cfg.Dir):
		return id, fmt.Errorf("%s holds a cluster's state; start it without --join, or join from an empty folder", cfg.Dir)
	case id.saved && given && len(id.Etcd.URLs) == 0 && !id.Recover:
		return id, fmt.Errorf("%s belongs to a cluster with an embedded etcd; to move to an outside one, stop all servers and run `fallow servers recover` on this one first", cfg.Dir)
	}
	if given {
		id.Etcd.URLs = cfg.Etcd.URLs
	}
	for _, file := range []struct{ given, kept *string }{{&cfg.Etcd.CA, &id.Etcd.CA}, {&cfg.Etcd.Cert, &id.Etcd.Cert}, {&cfg.Etcd.Key, &id.Etcd.Key}} {
		if *file.given != "" {
			if *file.kept, err = filepath.Abs(*file.given); err != nil {
				return id, err
			}
		} else if given {
			*file.kept = ""
		}
	}
	return id, id.Etcd.Check()
}

func (id *identity) save(dir string) error {
	id.Format, id.saved = identityFormat, true
	text, _ := json.MarshalIndent(id, "", "  ") // strings and numbers always encode
	return atomicfile.Write(filepath.Join(dir, identityFile), append(text, '\n'))
}

func hasState(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, stateDir))
	return err == nil
}

// loadAuthority reads the folder's authority, or makes one for a folder that is new.
func loadAuthority(dir string, isNew bool) (*auth.Authority, error) {
	path := filepath.Join(dir, authorityFile)
	pem, err := os.ReadFile(path)
	switch missing := errors.Is(err, fs.ErrNotExist); {
	case missing && isNew && !hasState(dir):
		a, err := auth.NewAuthority()
		if err != nil {
			return nil, err
		}
		return a, atomicfile.Write(path, a.Marshal())
	case missing:
		return nil, fmt.Errorf("%s is missing; copy it from another server or a backup, for without it no node or user can connect", path)
	case err != nil:
		return nil, err
	}
	a, err := auth.ParseAuthority(pem)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return a, nil
}

func resetScratch(dir string) error {
	path := filepath.Join(dir, scratchDir)
	return errors.Join(os.RemoveAll(path), os.Mkdir(path, 0o700))
}
