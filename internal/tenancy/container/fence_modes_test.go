package container

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestChangingModesOpensNoSecret(t *testing.T) {
	shared, err := realPath(t.TempDir())
	at := func(name string) string { return filepath.Join(shared, name) }
	put := func(mode fs.FileMode, names ...string) {
		for _, name := range names {
			err = errors.Join(err, os.MkdirAll(filepath.Dir(at(name)), 0o711), os.WriteFile(at(name), nil, mode))
		}
	}
	put(0o600, "server/FORMAT", "server/agent.join", "server/authority.pem", "admin.conf")
	put(0o644, "model")
	f := fence{}.granting(everything, shared).hiding(at("server/agent.join")).fixed()

	put(0o600, "server/later", "agent/FORMAT", "agent/node.conf")
	for _, name := range []string{"server/authority.pem", "server/later", "admin.conf", "agent"} {
		err = errors.Join(err, os.Chmod(at(name), 0o755))
	}
	if open := f.openings(); err != nil || !slices.Equal(open, []grant{{at("model"), everything}}) {
		t.Errorf("a task may open %v; %v", open, err)
	}
}
