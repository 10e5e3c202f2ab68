package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// maxNames bounds the bytes in the names of a sink's files.
	maxNames = 2 << 20
	// Storing a small file is mostly waiting for disks, so several are stored at once.
	smallFile    = 1 << 20
	smallUploads = 16
)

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

// upload moves the files under dir to the cluster. A task can make no folders there, so
// they are numbered, and it encloses a line with the name that each is to have.
func (k *sink) upload(ctx context.Context, dir string) error {
	all, ctx := errgroup.WithContext(ctx)
	all.SetLimit(smallUploads)
	err := filepath.Walk(dir, func(local string, info fs.FileInfo, err error) error {
		if err != nil || info.IsDir() || ctx.Err() != nil {
			return cmp.Or(err, context.Cause(ctx))
		} else if len(k.stored.Enclosed) > maxNames {
			return fault.Newf(fs.ErrInvalid, "one task has written %d files, and can name no more; partition by columns that have fewer values", k.files)
		}
		path := fmt.Sprint(k.Path, "-", k.files)
		k.files, k.stored.Bytes, k.stored.Enclosed = k.files+1, k.stored.Bytes+info.Size(), append(k.stored.Enclosed, local[len(dir)+1:]+"\n"...)
		if info.Size() > smallFile {
			return k.store(local, path)
		}
		all.Go(func() error { return k.store(local, path) })
		return nil
	})
	return cmp.Or(all.Wait(), err)
}

func (k *sink) store(local, path string) error {
	w, err := k.create(path)
	if err != nil {
		return err
	} else if err := move(w, local); err != nil {
		w.Abort()
		return err
	}
	return w.Close()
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
