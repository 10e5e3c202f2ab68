package backup

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/auth"
)

func archiveOf(t testing.TB) (archive []byte, authority *auth.Authority) {
	dir := t.TempDir()
	authority, err := auth.NewAuthority()
	var buf bytes.Buffer
	err = errors.Join(err, os.WriteFile(filepath.Join(dir, "000004.sst"), []byte("table"), 0o600), os.WriteFile(filepath.Join(dir, "marker.manifest.1"), nil, 0o600))
	if err = errors.Join(err, Write(&buf, authority, "", dir)); err != nil {
		t.Fatal(err)
	}
	return buf.Bytes(), authority
}

func TestRoundTrip(t *testing.T) {
	archive, want := archiveOf(t)
	dir := filepath.Join(t.TempDir(), "state")
	m, got, err := Unpack(bytes.NewReader(archive), dir)
	if err != nil {
		t.Fatal(err)
	}
	text, _ := os.ReadFile(filepath.Join(dir, "000004.sst"))
	if m.Cluster != want.Cluster() || m.Files != 2 || !bytes.Equal(got.Marshal(), want.Marshal()) || string(text) != "table" {
		t.Errorf("got %+v and %q", m, text)
	}
}

func TestDamageIsFound(t *testing.T) {
	archive, _ := archiveOf(t)
	contents := func(archive []byte) []byte {
		zipped, _ := gzip.NewReader(bytes.NewReader(archive))
		all, _ := io.ReadAll(zipped)
		return all
	}
	for i := range archive {
		if _, err := Check(bytes.NewReader(archive[:i])); err == nil {
			t.Fatalf("the first %d of %d bytes pass", i, len(archive))
		}
		flipped := bytes.Clone(archive)
		flipped[i] ^= 0x10
		if _, err := Check(bytes.NewReader(flipped)); err == nil && !bytes.Equal(contents(flipped), contents(archive)) {
			t.Fatalf("a flipped bit in byte %d passes", i)
		}
	}
}

func TestStrangeArchivesAreRefused(t *testing.T) {
	_, authority := archiveOf(t)
	const plain = `{"format": 1, "state_format": 1, "files": 1}`
	for _, c := range []struct{ manifest, name, want string }{
		{`{"format": 2, "files": "many"}`, "state/a", "newer release"},
		{`{"format": 1, "state_format": 99}`, "state/a", "newer release"},
		{`[]`, "state/a", "not a Fallow backup"},
		{plain, "state/../a", "no place"},
		{plain, "state/..", "no place"},
		{plain, "/a", "no place"},
	} {
		var buf bytes.Buffer
		zipped := gzip.NewWriter(&buf)
		w := tar.NewWriter(zipped)
		for _, file := range [][2]string{{manifestName, c.manifest}, {authorityName, string(authority.Marshal())}, {c.name, ""}} {
			_ = w.WriteHeader(&tar.Header{Name: file[0], Size: int64(len(file[1]))})
			_, _ = io.WriteString(w, file[1])
		}
		if err := errors.Join(w.Close(), zipped.Close()); err != nil {
			t.Fatal(err)
		}
		if _, _, err := Unpack(&buf, filepath.Join(t.TempDir(), "state")); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s with %s: got %v, want %q", c.manifest, c.name, err, c.want)
		}
	}
}
