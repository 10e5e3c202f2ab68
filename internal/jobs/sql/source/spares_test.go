package source

import (
	"os"
	"path/filepath"
	"testing"
)

func TestSparesAreBoundedAndGoToTheNearestSize(t *testing.T) {
	dir := t.TempDir()
	s, path := &Spares{Dir: dir}, filepath.Join(dir, "file")
	for _, c := range []struct {
		size int64
		kept bool
	}{{leastSpare - 1, false}, {1 << 20, true}, {8 << 20, true}, {mostSpares, false}} {
		if err := os.WriteFile(path, nil, 0o600); err != nil || os.Truncate(path, c.size) != nil {
			t.Fatal(err)
		}
		if s.keep(path) != c.kept {
			t.Errorf("a file of %d bytes: kept should be %v", c.size, c.kept)
		}
	}
	for _, want := range []int64{8 << 20, 1 << 20} {
		s.offer(path, 6<<20)
		if info, err := os.Stat(path); err != nil || info.Size() != want {
			t.Errorf("got %v, %v; want the file of %d bytes", info, err, want)
		}
	}
}
