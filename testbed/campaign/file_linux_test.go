package campaign

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"

	"github.com/fallow/fallow/client"
)

// A file is what its writer knows of one. Its bytes follow from its first name.
type file struct {
	Origin         string
	Names          []string // it has one of these
	Former         []string // and none of these
	Optional       bool     // or none at all
	Acked, Written int64
}

func newFile(name string) *file { return &file{Origin: name, Names: []string{name}, Optional: true} }

func content(origin string, from, to int64) []byte {
	data := make([]byte, to)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(origin))).Read(data) // never fails
	return data[from:]
}

// errWrong is a file that differs from what its writer was told.
var errWrong = errors.New("it is not as acknowledged")

// check reads the file back.
func (f *file) check(read func(name string) ([]byte, error)) error {
	for _, name := range f.Former {
		if _, err := read(name); err == nil {
			return fmt.Errorf("%s: %w: it is back", name, errWrong)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	found := 0
	for _, name := range f.Names {
		data, err := read(name)
		switch size := int64(len(data)); {
		case errors.Is(err, fs.ErrNotExist):
			continue
		case err != nil:
			return err
		case size < f.Acked || size > f.Written:
			return fmt.Errorf("%s: %w: it has %d bytes, not %d to %d", name, errWrong, size, f.Acked, f.Written)
		case !bytes.Equal(data, content(f.Origin, 0, size)):
			return fmt.Errorf("%s: %w: its bytes differ", name, errWrong)
		}
		found++
	}
	if found > 1 || found == 0 && !f.Optional {
		return fmt.Errorf("%s: %w: %d of its names %v exist", f.Origin, errWrong, found, f.Names)
	}
	return nil
}

func reader(ctx context.Context, c *client.Client) func(string) ([]byte, error) {
	return func(name string) ([]byte, error) { return fs.ReadFile(c.FS(ctx), name[1:]) }
}
