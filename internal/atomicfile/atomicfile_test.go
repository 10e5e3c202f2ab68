package atomicfile

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestRewriteKeepsModeAndLinks(t *testing.T) {
	dir := t.TempDir()
	file, link := filepath.Join(dir, "file"), filepath.Join(dir, "link")
	if err := errors.Join(Write(file, []byte("old")), os.Chmod(file, 0o640), os.Symlink(file, link), Rewrite(link, []byte("new"))); err != nil {
		t.Fatal(err)
	}
	info, _ := os.Stat(file)
	if text, _ := os.ReadFile(file); string(text) != "new" || info.Mode() != 0o640 {
		t.Errorf("the file holds %q with mode %v", text, info.Mode())
	}
	if err := errors.Join(os.Chmod(file, 0o400), Rewrite(file, nil)); !errors.Is(err, os.ErrPermission) {
		t.Errorf("rewriting a read-only file: %v", err)
	}
}

func TestFailedFillLeavesTheOldFileAlone(t *testing.T) {
	dir, broken := t.TempDir(), errors.New("broken")
	file := filepath.Join(dir, "file")
	err := errors.Join(Write(file, []byte("old")), Fill(file, func(f *os.File) error {
		_, _ = f.WriteString("half")
		return broken
	}))
	entries, _ := os.ReadDir(dir)
	if text, _ := os.ReadFile(file); !errors.Is(err, broken) || string(text) != "old" || len(entries) != 1 {
		t.Errorf("got %v, %q and %d files", err, text, len(entries))
	}
}
