package container

import (
	"fmt"
	"os"
	"path/filepath"
)

// keepSecrets chooses the fences. Commands that run as other users need none, unless
// a secret is open to all and cannot be closed, as on a read-only mount.
func (r *Runtime) keepSecrets(cfg Config) error {
	for _, path := range cfg.Shared {
		if _, err := os.Stat(path); err != nil {
			return fmt.Errorf("sharing a path with tasks: %w", err)
		}
	}
	var open []string
	for _, path := range cfg.Secrets {
		if r.root && shutOutOthers(path) != nil {
			open = append(open, path)
		}
	}
	if cfg.noFence || !canFence() {
		return nil
	}
	hidden := append([]string{cfg.Dir, r.folders.scratch, r.folders.private}, cfg.Secrets...)
	r.residentFence = new(systemFence().hiding(hidden...))
	switch {
	case !r.root:
		r.fence = new(commandFence(r.path, cfg.Shared).hiding(hidden...).fixed())
	case len(open) > 0:
		r.fence = new(fence{}.granting(everything, "/").hiding(open...))
	}
	return nil
}

// shutOutOthers takes from other users any right that they have to what is at path.
func shutOutOthers(path string) error {
	path, err := realPath(path)
	if err != nil || reachable(filepath.Dir(path)) != nil {
		return nil //nolint:nilerr // they find nothing there
	}
	info, err := os.Stat(path)
	if err != nil || info.Mode()&0o007 == 0 {
		return err
	}
	return os.Chmod(path, info.Mode()&^0o007)
}
