package ensemble

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backup"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// answerTimeout is how long a server that is running may take to say so.
const answerTimeout = 5 * time.Second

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
// server on it becomes the cluster's only one. It refuses if a server is running at
// one of the given addresses. It returns the last entry that the folder's state has.
func Recover(ctx context.Context, dir string, servers []string, dryRun bool) (uint64, error) {
	id, err := loadIdentity(Config{Dir: dir})
	if err != nil {
		return 0, err
	}
	var at journal.Position
	if id.saved && !id.Joining && hasState(dir) {
		store, err := journal.OpenStore(vfs.Default, filepath.Join(dir, stateDir), slog.New(slog.DiscardHandler))
		if err != nil {
			return 0, err
		}
		at = store.Applied()
		if err := store.Close(); err != nil {
			return 0, err
		}
	}
	if at.Index == 0 {
		return 0, fmt.Errorf("%s holds no state to recover; use another server's folder, or `fallow restore`", dir)
	}
	if dryRun {
		return at.Index, nil
	}
	authority, err := loadAuthority(dir, false)
	if err != nil {
		return 0, err
	}
	if err := checkNoneRuns(ctx, authority, servers); err != nil {
		return 0, err
	}
	id.Recover, id.Others = true, servers
	return at.Index, id.save(dir)
}

// confirmRecovery calls a recovery off if the others have come back since Recover.
func (m *Member) confirmRecovery(ctx context.Context) error {
	err := checkNoneRuns(ctx, m.Authority, m.id.Others)
	if err == nil || ctx.Err() != nil {
		return err
	}
	id, loadErr := loadIdentity(Config{Dir: m.cfg.Dir})
	if loadErr != nil {
		return loadErr
	}
	id.Recover, id.Others = false, nil
	return cmp.Or(id.save(m.cfg.Dir), fmt.Errorf("the recovery has been called off: %w", err))
}

func checkNoneRuns(ctx context.Context, authority *auth.Authority, servers []string) error {
	cred, err := authority.Issue(auth.Identity{Role: auth.Server, Name: "recovery"})
	if err != nil {
		return err
	}
	bounded, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	var asking errgroup.Group
	for _, addr := range servers {
		asking.Go(func() error {
			conn, err := rpc.Dial(cred, addr, auth.Server, "")
			if err != nil {
				return err
			}
			defer func() { _ = conn.Close() }()
			stream, silence := wire.NewSignpostClient(conn).Watch(bounded, &wire.Empty{})
			if silence == nil {
				_, silence = stream.Recv()
			}
			if silence == nil {
				return fmt.Errorf("the server at %s is running; start this one as usual, or else stop all others first", addr)
			}
			return context.Cause(ctx)
		})
	}
	return asking.Wait()
}
