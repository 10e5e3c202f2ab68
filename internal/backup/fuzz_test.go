package backup

import (
	"bytes"
	"compress/gzip"
	"io"
	"path/filepath"
	"testing"
)

// What lies inside the compression is varied, since its checksum would stop all else.
func FuzzRead(f *testing.F) {
	archive, _ := archiveOf(f)
	zipped, _ := gzip.NewReader(bytes.NewReader(archive))
	inside, _ := io.ReadAll(zipped)
	f.Add(inside)
	f.Fuzz(func(t *testing.T, inside []byte) {
		var archive bytes.Buffer
		w, _ := gzip.NewWriterLevel(&archive, gzip.NoCompression)
		_, _ = w.Write(inside) // a buffer takes everything
		_ = w.Close()
		files := 0
		m, authority, err := read(&archive, func(name string, _ io.Reader) error {
			if files++; filepath.Dir(filepath.Join("/state", name)) != "/state" {
				t.Fatalf("it would write %q", name)
			}
			return nil
		})
		if err == nil && (authority == nil || files != max(m.Files, 0) || m.Format > format) {
			t.Fatalf("accepted %d files for %+v", files, m)
		}
	})
}
