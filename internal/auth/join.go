package auth

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/fallow/fallow/internal/backoff"
)

// joinFileWait lets a daemon be started along with the server that writes its join file.
const joinFileWait = 3 * time.Second

// LoadJoin reads a join file of the given role, and waits a moment for one that is missing.
// who says, for an error, what is joining.
func LoadJoin(ctx context.Context, path string, role Role, who string) (*Credential, error) {
	for wait := backoff.For(joinFileWait); ; {
		cred, err := Load(path)
		switch {
		case errors.Is(err, fs.ErrNotExist) && wait.Wait(ctx):
		case err == nil && cred.Identity.Role != role:
			return nil, fmt.Errorf("%s is a %s credential; %s joins with a server's %s", path, cred.Identity.Role, who, Identity{Role: role}.ServerFile())
		default:
			return cred, err
		}
	}
}
