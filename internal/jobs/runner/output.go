package runner

import (
	"context"
	"io"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/jobs/shuffle"
	"github.com/fallow/fallow/internal/wire"
)

// A task's sorters, which live in its worker, together take a quarter as much
// memory as the task has, within these bounds.
const (
	minSortMemory = 1 << 20
	maxSortMemory = 256 << 20
)

// An output takes a task's standard output to each of its sinks.
type output struct {
	io.Writer
	sinks []sink
}

type sink struct {
	file   *client.Writer
	sorter *shuffle.Sorter // nil unless the sink is a shuffle
}

func openOutput(ctx context.Context, files *client.Client, task *wire.Task, scratch string) (*output, error) {
	out := new(output)
	var writers []io.Writer
	for _, s := range task.Sinks {
		file, err := files.Create(ctx, s.Path, &client.CreateOptions{Replicas: int(s.Replicas)})
		if err != nil {
			out.abort()
			return nil, err
		}
		if s.Partitions == 0 {
			out.sinks, writers = append(out.sinks, sink{file: file}), append(writers, file)
			continue
		}
		memory := min(task.Resources.GetMemory()/4, maxSortMemory) / int64(len(task.Sinks))
		sorter := shuffle.NewSorter(int(s.Partitions), max(memory, minSortMemory), scratch)
		out.sinks, writers = append(out.sinks, sink{file, sorter}), append(writers, sorter)
	}
	out.Writer = io.MultiWriter(writers...)
	return out, nil
}

// close makes every sink's file durable.
func (o *output) close() error {
	for _, s := range o.sinks {
		if s.sorter != nil {
			if _, err := s.sorter.WriteTo(s.file); err != nil {
				return err
			}
		}
		if err := s.file.Close(); err != nil {
			return err
		}
	}
	return nil
}

// abort drops whatever close has not stored.
func (o *output) abort() {
	for _, s := range o.sinks {
		s.file.Abort()
		if s.sorter != nil {
			_ = s.sorter.Close() // its spills go with the container anyway
		}
	}
}
