// Package backup owns the archive that holds a cluster's state and its
// certificate authority. It is a gzipped tar file: a manifest, the authority, and
// a Pebble checkpoint under state/.
package backup

import (
	"archive/tar"
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
)

const (
	format        = 1
	manifestName  = "fallow-backup.json"
	authorityName = "authority.pem"
	maxSmall      = 64 << 10 // for either of those
)

var stateName = regexp.MustCompile(`^state/\w[\w.-]*$`)

// A Manifest says what an archive is of.
type Manifest struct {
	Format      int       `json:"format"`
	StateFormat int       `json:"state_format"`
	Cluster     string    `json:"cluster"`
	Subcluster  string    `json:"subcluster,omitempty"` // in a federation
	Time        time.Time `json:"time"`
	Files       int       `json:"files"` // under state/
}

// Subject says in words what the archive is of.
func (m Manifest) Subject() string {
	if m.Subcluster != "" {
		return fmt.Sprintf("the subcluster %s of cluster %s", m.Subcluster, m.Cluster)
	}
	return "cluster " + m.Cluster
}

// Write writes an archive of the checkpoint in dir. subcluster is empty outside a federation.
func Write(w io.Writer, authority *auth.Authority, subcluster, dir string) error {
	files, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	m := Manifest{format, record.Format, authority.Cluster(), subcluster, time.Now().UTC().Truncate(time.Second), len(files)}
	manifest, err := json.Marshal(m)
	if err != nil {
		return err
	}
	zipped, _ := gzip.NewWriterLevel(w, gzip.BestSpeed) // the level is valid
	archive := tar.NewWriter(zipped)
	add := func(name string, size int64, r io.Reader) error {
		if err := archive.WriteHeader(&tar.Header{Name: name, Size: size, Mode: 0o600, ModTime: m.Time}); err != nil {
			return err
		}
		_, err := io.Copy(archive, r)
		return err
	}
	pem := authority.Marshal()
	if err := errors.Join(add(manifestName, int64(len(manifest)), bytes.NewReader(manifest)), add(authorityName, int64(len(pem)), bytes.NewReader(pem))); err != nil {
		return err
	}
	for _, file := range files {
		f, err := os.Open(filepath.Join(dir, file.Name()))
		if err != nil {
			return err
		}
		info, err := f.Stat()
		if err == nil {
			err = add("state/"+file.Name(), info.Size(), f)
		}
		if err = errors.Join(err, f.Close()); err != nil {
			return err
		}
	}
	return errors.Join(archive.Close(), zipped.Close())
}

// Check reads an archive to its end, and fails unless it is whole.
func Check(r io.Reader) (Manifest, error) {
	m, _, err := read(r, func(string, io.Reader) error { return nil })
	return m, err
}

// Unpack is Check that also puts the state in dir, which it makes, durably. What
// it leaves there on failure is of no use.
func Unpack(r io.Reader, dir string) (Manifest, *auth.Authority, error) {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return Manifest{}, nil, err
	}
	m, authority, err := read(r, func(name string, r io.Reader) error {
		f, err := os.OpenFile(filepath.Join(dir, name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		_, err = io.Copy(f, r)
		return errors.Join(err, f.Sync(), f.Close())
	})
	return m, authority, cmp.Or(err, atomicfile.SyncDir(dir))
}

func read(r io.Reader, take func(name string, r io.Reader) error) (m Manifest, authority *auth.Authority, err error) {
	zipped, err := gzip.NewReader(r)
	if err != nil {
		return m, nil, explain("not a Fallow backup", err)
	}
	archive := tar.NewReader(zipped)
	text, err := small(archive, manifestName)
	if err == nil {
		err = json.Unmarshal(text, &m)
	}
	switch {
	case m.Format > format || m.StateFormat > record.Format: // whose other fields need not decode
		return m, nil, fmt.Errorf("the backup has format %d.%d, from a newer release; this one reads up to %d.%d", m.Format, m.StateFormat, format, record.Format)
	case err != nil:
		return m, nil, explain("not a Fallow backup", err)
	}
	if text, err = small(archive, authorityName); err == nil {
		authority, err = auth.ParseAuthority(text)
	}
	for i := 0; err == nil && i < m.Files; i++ {
		var h *tar.Header
		if h, err = archive.Next(); err != nil {
			break
		}
		if h.Typeflag != tar.TypeReg || !stateName.MatchString(h.Name) {
			err = fmt.Errorf("%q has no place in it", h.Name)
		} else {
			err = take(filepath.Base(h.Name), archive)
		}
	}
	if err == nil {
		// The checksum is at the very end.
		_, err = io.Copy(io.Discard, zipped)
	}
	return m, authority, explain("the backup is damaged or cut short", err)
}

func small(archive *tar.Reader, name string) ([]byte, error) {
	h, err := archive.Next()
	if err != nil {
		return nil, err
	}
	if h.Name != name || h.Size > maxSmall {
		return nil, fmt.Errorf("it has %q where %s belongs", h.Name, name)
	}
	return io.ReadAll(archive)
}

// explain blames the archive for err, unless that is the disk's or the network's.
func explain(verdict string, err error) error {
	if err == nil || errors.As(err, new(*fs.PathError)) || errors.Is(err, fault.ErrUnavailable) ||
		errors.Is(err, fs.ErrPermission) || errors.Is(err, fault.ErrUnauthenticated) || errors.Is(err, context.Canceled) {
		return err
	}
	return fmt.Errorf("%s: %w", verdict, err)
}
