package ensemble

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backup"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// Restore fills a new data folder, which this process has locked, from a backup.
// The server that is started on it is the cluster's only one.
func Restore(dir string, archive io.Reader) (backup.Manifest, error) {
	for _, name := range []string{authorityFile, identityFile, stateDir, etcdDir} {
		if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
			return backup.Manifest{}, fmt.Errorf("%s already holds a server; restore into a new folder", dir)
		}
	}
	state, fetched := filepath.Join(dir, stateDir), filepath.Join(dir, scratchDir, stateDir)
	if err := resetScratch(dir); err != nil {
		return backup.Manifest{}, err
	}
	manifest, authority, err := backup.Unpack(archive, fetched)
	if err != nil {
		return manifest, errors.Join(err, os.RemoveAll(fetched))
	}
	// A state without its authority is refused, but the reverse would be an empty cluster.
	if err := cmp.Or(os.Rename(fetched, state), atomicfile.SyncDir(dir)); err != nil {
		return manifest, err
	}
	return manifest, atomicfile.Write(filepath.Join(dir, authorityFile), authority.Marshal())
}

// Recover marks a data folder, which this process has locked, so that the next
// server on it becomes the cluster's only one. It refuses if one of the given
// servers leads the cluster.
func Recover(ctx context.Context, dir string, servers []string) error {
	id, err := loadIdentity(Config{Dir: dir})
	if err != nil {
		return err
	}
	if !id.saved || id.Joining || !hasState(dir) {
		return fmt.Errorf("%s holds no whole state to recover; use another server's folder, or `fallow restore`", dir)
	}
	authority, err := loadAuthority(dir, false)
	if err != nil {
		return err
	}
	if len(servers) > 0 {
		leader, err := dialAsServer(authority, id.Name, servers, 0)
		if err != nil {
			return err
		}
		defer func() { _ = leader.Close() }()
		if _, err := wire.NewServersClient(leader).List(ctx, &wire.Empty{}); err == nil {
			return errors.New("the cluster has a leader, so there is nothing to recover; start this server as usual, or empty its folder and join again")
		}
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	id.Recover = true
	return id.save(dir)
}

func dialAsServer(authority *auth.Authority, name string, servers []string, patience time.Duration) (*rpc.Leader, error) {
	cred, err := authority.Issue(auth.Identity{Role: auth.Server, Name: name}, servers...)
	if err != nil {
		return nil, err
	}
	return rpc.DialLeader(cred, patience)
}
