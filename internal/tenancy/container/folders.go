package container

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// folders is a pair: one for tasks to work in, and one for the agent alone.
// A Runtime has a pair, and each container a pair inside those.
type folders struct {
	scratch, private string
}

// makeFolders makes a Runtime's folders afresh. If tasks run as otherUsers, the
// scratch folder goes where they can reach it; the private one need not move.
func makeFolders(cfg Config, otherUsers bool) (folders, error) {
	name := cfg.name()
	homes := []string{filepath.Join(cfg.Dir, "scratch"), filepath.Join(os.TempDir(), name), filepath.Join("/tmp", name)}
	private := filepath.Join(cfg.Dir, "spill")
	if cfg.Scratch != "" {
		homes, private = []string{filepath.Join(cfg.Scratch, name)}, filepath.Join(cfg.Scratch, name+".spill")
	}
	if err := os.MkdirAll(filepath.Dir(private), 0o755); err != nil {
		return folders{}, err
	}

	var f folders
	var unreachable error
	for _, home := range homes {
		// An earlier run may have chosen any of them.
		if err := removeOwn(home); err != nil {
			return folders{}, err
		}
		if f.scratch == "" {
			if otherUsers {
				unreachable = reachable(filepath.Dir(home))
			}
			if unreachable == nil {
				f.scratch = home
			}
		}
	}
	if f.scratch == "" {
		return folders{}, fmt.Errorf("tasks run as other users, but %w; choose another scratch folder", unreachable)
	}
	if err := removeOwn(private); err != nil {
		return folders{}, err
	}
	var err error
	if f.scratch, err = makeFresh(f.scratch, 0o711); err != nil {
		return folders{}, err
	}
	if f.private, err = makeFresh(private, 0o700); err != nil {
		return folders{}, errors.Join(err, os.Remove(f.scratch))
	}
	return f, nil
}

// makeFresh makes a folder and returns its real, absolute path. It fails on
// anything already there, which in a shared folder may be anyone's.
func makeFresh(dir string, mode fs.FileMode) (string, error) {
	if err := os.Mkdir(dir, mode); err != nil {
		return "", err
	}
	if err := os.Chmod(dir, mode); err != nil { // whatever the umask
		return "", err
	}
	return realPath(dir)
}

func realPath(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(path)
}

// reachable returns an error unless any user may enter dir.
func reachable(dir string) error {
	dir, err := realPath(dir)
	if err != nil {
		return err
	}
	for ; ; dir = filepath.Dir(dir) {
		info, err := os.Stat(dir)
		switch {
		case err != nil:
			return err
		case info.Mode()&0o001 == 0:
			return fmt.Errorf("%s has mode %04o, which shuts them out", dir, info.Mode().Perm())
		case dir == filepath.Dir(dir):
			return nil
		}
	}
}

// makeChild makes a container's folders. Their names are random, so a new task
// never meets a folder that could not be removed.
func (f folders) makeChild(files map[string][]byte, uid int) (folders, error) {
	var child folders
	var err error
	if child.scratch, err = os.MkdirTemp(f.scratch, ""); err == nil {
		child.private, err = os.MkdirTemp(f.private, "")
	}
	if err == nil {
		err = furnish(child.scratch, files, uid)
	}
	if err != nil {
		return folders{}, errors.Join(err, child.remove())
	}
	return child, nil
}

// furnish writes files under dir and gives it all to uid.
func furnish(dir string, files map[string][]byte, uid int) error {
	for name, content := range files {
		if !filepath.IsLocal(name) {
			return fmt.Errorf("file name %q is not a path inside the task's folder", name)
		}
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			return err
		}
		if err := os.WriteFile(path, content, 0o600); err != nil {
			return err
		}
		for ; path != dir; path = filepath.Dir(path) {
			if err := os.Lchown(path, uid, uid); err != nil {
				return err
			}
		}
	}
	// Last, since the job's other tasks can reach inside from then on.
	if err := os.Lchown(dir, uid, uid); err != nil {
		return fmt.Errorf("%w; where root cannot give files to user %d, run the agent as an ordinary user", err, uid)
	}
	return nil
}

func (f folders) remove() error {
	return errors.Join(removeTree(f.scratch), removeTree(f.private))
}

// removeOwn removes dir if it is a folder of this user's, and leaves anything
// else of that name alone.
func removeOwn(dir string) error {
	if info, err := os.Lstat(dir); err == nil && info.IsDir() && int(info.Sys().(*syscall.Stat_t).Uid) == os.Geteuid() {
		return removeTree(dir)
	}
	return nil
}

// removeTree is os.RemoveAll for a tree whose folders may have lost their
// permissions. It follows no symbolic link.
func removeTree(dir string) error {
	if err := os.RemoveAll(dir); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	parent, err := os.OpenRoot(filepath.Dir(dir))
	if err != nil {
		return err
	}
	unlock(parent, filepath.Base(dir))
	return errors.Join(parent.Close(), os.RemoveAll(dir))
}

// unlock restores the owner's permissions on the folders of a tree. What it
// cannot reach, the removal that follows will report.
func unlock(parent *os.Root, name string) {
	if info, err := parent.Lstat(name); err != nil || !info.IsDir() || parent.Chmod(name, 0o700) != nil {
		return
	}
	dir, err := parent.OpenRoot(name)
	if err != nil {
		return
	}
	entries, _ := fs.ReadDir(dir.FS(), ".")
	for _, e := range entries {
		if e.IsDir() {
			unlock(dir, e.Name())
		}
	}
	_ = dir.Close()
}
