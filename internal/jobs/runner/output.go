package runner

import (
	"context"
	"io"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/shuffle"
	"github.com/fallow/fallow/internal/wire"
)

// A task's sorters for output together take a quarter as much memory as the task
// has, within these bounds. One for its input may take as much again.
const (
	minSortMemory = 1 << 20
	maxSortMemory = 256 << 20
)

func (s *shift) sortMemory() int64 {
	return max(min(s.task.Resources.GetMemory()/4, maxSortMemory)/int64(max(len(s.task.Sinks), 1)), minSortMemory)
}

// An output takes a task's standard output to each of its sinks.
type output []*sink

type sink struct {
	*wire.Sink
	file      func() (*client.Writer, error) // it is made while the command starts
	newSorter func(partitions uint32) *shuffle.Sorter
	sorter    *shuffle.Sorter // nil if the output is stored as it is written
	packer    io.WriteCloser  // nil unless that is compressed
	stored
}

// stored says what a sink's file has got.
type stored struct {
	Bytes   int64
	Samples [][]byte
	// With Enclosed, the file is not in the cluster but in Content.
	Enclosed bool
	Content  []byte
}

func (s *shift) openOutput(ctx context.Context) (out output) {
	for _, to := range s.task.Sinks {
		k := &sink{Sink: to, newSorter: func(partitions uint32) *shuffle.Sorter {
			return shuffle.NewSorter(int(max(partitions, 1)), s.sortMemory(), s.Private)
		}}
		k.file = sync.OnceValues(func() (*client.Writer, error) {
			return s.files.Create(ctx, to.Path, &client.CreateOptions{Replicas: int(to.Replicas)})
		})
		go k.file() //nolint:errcheck // abort waits for it, and whoever needs the file has the error
		switch {
		case to.Combine != "":
			k.sorter = k.newSorter(1)
		case to.Partitions > 0 || to.Samples > 0:
			k.sorter = k.newSorter(to.Partitions)
		case to.Compress != "":
			k.packer = input.Codec(to.Compress).NewWriter(k)
		}
		out = append(out, k)
	}
	return out
}

func (o output) Write(p []byte) (_ int, err error) {
	for _, k := range o {
		switch {
		case k.sorter != nil:
			_, err = k.sorter.Write(p)
		case k.packer != nil:
			_, err = k.packer.Write(p)
		default:
			_, err = k.Write(p)
		}
		if err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

// Write writes to the sink's file.
func (k *sink) Write(p []byte) (int, error) {
	file, err := k.file()
	if err != nil {
		return 0, err
	}
	return counter{file, &k.Bytes}.Write(p)
}

// combine passes the sink's lines through run, if it has a combiner.
func (k *sink) combine(run func(sorted func(io.Writer) error, combined io.Writer) error) error {
	if k.Combine == "" {
		return nil
	}
	raw := k.sorter
	defer raw.Close() //nolint:errcheck // its spills go with the container anyway
	k.sorter = k.newSorter(k.Partitions)
	return run(raw.WriteLines, k.sorter)
}

// close makes every sink's file durable.
func (o output) close() ([]stored, error) {
	all := make([]stored, len(o))
	var closing errgroup.Group
	for i, k := range o {
		closing.Go(func() error {
			err := k.close()
			all[i] = k.stored
			return err
		})
	}
	return all, closing.Wait()
}

func (k *sink) close() error {
	file, err := k.file()
	switch {
	case err != nil:
	case k.Sink.Samples > 0:
		k.stored.Samples, err = k.sorter.WriteRanged(k, int(k.Sink.Samples))
	case k.sorter != nil:
		_, err = k.sorter.WriteTo(k)
	case k.packer != nil:
		err = k.packer.Close()
	}
	if err != nil {
		return err
	}
	return file.Close()
}

// abort drops whatever close has not stored.
func (o output) abort() {
	for _, k := range o {
		if file, err := k.file(); err == nil {
			file.Abort()
		}
		if k.sorter != nil {
			_ = k.sorter.Close() // its spills go with the container anyway
		}
	}
}
