package engine

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

// maxNames bounds the bytes in the names of a sink's files.
const maxNames = 2 << 20

// A sink is a file, or a number of them, that an attempt writes.
type sink struct {
	*wire.Sink
	stored     *wire.Stored
	create     func(path string) (*client.Writer, error)
	partitions [][]string // the local files of each, if it leads to another stage
	files      int        // that have been uploaded

	held []byte         // while that may be all, and can be enclosed
	file *client.Writer // after that
}

// Write writes to the sink's file.
func (k *sink) Write(p []byte) (n int, err error) {
	if k.stored.Bytes += int64(len(p)); k.file == nil && k.stored.Bytes <= k.Enclose {
		k.held = append(k.held, p...)
		return len(p), nil
	} else if err := k.open(); err != nil {
		return 0, err
	}
	return k.file.Write(p)
}

func (k *sink) open() (err error) {
	if k.file != nil {
		return nil
	} else if k.file, err = k.create(k.Path); err != nil {
		return err
	}
	_, err = k.file.Write(k.held)
	return err
}

// close makes the sink's file durable, or encloses it.
func (k *sink) close(edge bool) error {
	if edge {
		if err := writeEdge(k, k.partitions); err != nil {
			return err
		}
	}
	if k.file == nil && k.Enclose > 0 {
		k.stored.Enclosed = append([]byte{}, k.held...) // not nil, even if it is empty
		return nil
	} else if err := k.open(); err != nil {
		return err
	}
	return k.file.Close()
}

func (k *sink) abort() {
	if k.file != nil {
		k.file.Abort()
	}
}

// upload moves a local file to the cluster. A task can make no folders there, so its
// files are numbered, and it encloses a line with the name that each is to have.
func (k *sink) upload(local, name string) (err error) {
	if len(k.stored.Enclosed) > maxNames {
		return fault.Newf(fs.ErrInvalid, "one task has written %d files, and can name no more; partition by columns that have fewer values", k.files)
	}
	if k.file, err = k.create(fmt.Sprint(k.Path, "-", k.files)); err != nil {
		return err
	} else if err := move(k, local); err != nil {
		return err
	}
	k.files, k.stored.Enclosed = k.files+1, append(k.stored.Enclosed, name+"\n"...)
	return k.file.Close()
}

// move writes a local file to w, and removes it.
func move(w io.Writer, local string) error {
	f, err := os.Open(local)
	if err != nil {
		return err
	}
	_, err = io.Copy(w, f)
	return errors.Join(err, f.Close(), os.Remove(local))
}
