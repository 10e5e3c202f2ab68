package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backup"
	"github.com/fallow/fallow/internal/ensemble"
)

// Restore fills a new data folder from a backup.
func Restore(dir string, archive io.Reader) (_ backup.Manifest, err error) {
	f, err := openFolder(dir, "server")
	if err != nil {
		return backup.Manifest{}, err
	}
	defer func() { err = errors.Join(err, f.close()) }()
	return ensemble.Restore(f.dir, archive)
}

// Recover has the next server that is started on dir carry on as the only one.
// It returns the last journal entry that the state there has.
func Recover(ctx context.Context, dir string, dryRun bool) (entry uint64, err error) {
	if _, err := os.Stat(filepath.Join(dir, "FORMAT")); err != nil {
		return 0, fmt.Errorf("%s is not a server's data folder: %w", dir, err)
	}
	f, err := openFolder(dir, "server")
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, f.close()) }()
	var servers []string
	if cred, err := auth.Load(f.path(ServerJoinFile)); err == nil {
		servers = cred.Servers()
	}
	return ensemble.Recover(ctx, f.dir, servers, dryRun)
}
