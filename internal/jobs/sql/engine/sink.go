package engine

import (
	"errors"
	"io"
	"os"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/wire"
)

// A sink is a file, or a folder of them, that an attempt writes.
type sink struct {
	*wire.Sink
	stored     *wire.Stored
	create     func(path string) (*client.Writer, error)
	partitions [][]string // the local files of each, if it leads to another stage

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

// upload moves a local file to a path in the sink's folder.
func (k *sink) upload(local, path string) (err error) {
	if k.file, err = k.create(path); err != nil {
		return err
	} else if err := move(k, local); err != nil {
		return err
	}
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
