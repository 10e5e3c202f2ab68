package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

const (
	edgeOptions = "FORMAT parquet, COMPRESSION lz4_raw, WRITE_BLOOM_FILTER false"
	// A reader of a range fetches whole row groups.
	rangedOptions = edgeOptions + ", ROW_GROUP_SIZE 16384"
	// maxSampleKey is how much of a sort key a sample has.
	maxSampleKey = 256
	// uploads is how many files are stored at once. Each may hold 32 MiB.
	uploads = 2
)

// An output is one of a program's, with the sinks that it goes to.
type output struct {
	*record.Output
	number int
	sinks  []*sink
}

// openOutputs returns a function that drops whatever store has not made durable.
func (r *run) openOutputs(ctx context.Context) (abort func()) {
	for i, o := range r.program.Outputs {
		r.outputs = append(r.outputs, &output{Output: o, number: i})
	}
	var all []*sink
	for _, to := range r.Sinks {
		k := &sink{Sink: to, stored: new(wire.Stored), partitions: make([][]string, max(to.Partitions, 1))}
		k.create = func(path string) (*client.Writer, error) {
			return r.Files.Create(ctx, path, &client.CreateOptions{Replicas: int(to.Replicas)})
		}
		r.Stored, all = append(r.Stored, k.stored), append(all, k)
		for _, o := range r.outputs {
			if o.goesTo(to) {
				o.sinks = append(o.sinks, k)
			}
		}
	}
	return func() {
		for _, k := range all {
			k.abort()
		}
	}
}

func (o *output) goesTo(k *wire.Sink) bool {
	if k.Reader == nil {
		return (o.Kind == record.Output_ANSWER || o.Kind == record.Output_FILES) && o.Export == k.Slot
	}
	return slices.ContainsFunc(o.Targets, func(t *record.Target) bool { return t.Fragment == *k.Reader && t.Slot == k.Slot })
}

// write puts out one batch's rows.
func (r *run) write(ctx context.Context, o *output) error {
	if len(o.sinks) == 0 {
		return nil
	}
	dir, err := r.folder("output", o.number)
	if err != nil {
		return err
	}
	local := filepath.Join(dir, fmt.Sprint(r.batches))
	put := func(query, to, options string) (int64, error) {
		rows, err := r.execute(ctx, "COPY ("+query+") TO "+duck.Literal(to)+" ("+options+")", o.Settings)
		r.Rows += rows
		return rows, err
	}
	switch o.Kind {
	case record.Output_ANSWER:
		if _, err := put(o.Query, local, "FORMAT json"); err != nil {
			return err
		}
		return move(o.sinks[0], local)
	case record.Output_FILES:
		return r.writeFiles(ctx, o, local, put)
	case record.Output_HASHED:
		return writeHashed(o, local, put)
	}
	options := map[bool]string{false: edgeOptions, true: rangedOptions}[o.Kind == record.Output_RANGED]
	rows, err := put(o.Query, local, options)
	for i := 0; i < len(o.sinks) && rows > 0; i++ {
		o.sinks[i].partitions[0] = append(o.sinks[i].partitions[0], local)
	}
	return err
}

type copier func(query, to, options string) (rows int64, err error)

// writeHashed is for an output with one reader, as a shuffle has.
func writeHashed(o *output, dir string, put copier) error {
	k := o.sinks[0]
	query := fmt.Sprintf(`SELECT * REPLACE ("key" %% %d AS "key") FROM (%s)`, len(k.partitions), o.Query)
	if rows, err := put(query, dir, edgeOptions+`, PARTITION_BY ("key")`); rows == 0 {
		return err
	}
	return filepath.WalkDir(dir, func(local string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
			return err
		}
		var partition int
		if _, err := fmt.Sscanf(filepath.Base(filepath.Dir(local)), "key=%d", &partition); err != nil {
			return err
		}
		k.partitions[partition] = append(k.partitions[partition], local)
		return nil
	})
}

// writeFiles stores a batch's files, under names that no other has or will have, and
// that sort as the rows do.
func (r *run) writeFiles(ctx context.Context, o *output, dir string, put copier) error {
	k := o.sinks[0]
	stage, _, _ := strings.Cut(r.Stage, "-")
	name := fmt.Sprintf("part-%06d-%s-%d-%05d-%03d", r.JobNumber, stage, o.Export, r.Index, r.batches)
	to, options := filepath.Join(dir, name+o.Suffix), o.Options
	if o.Partitioned {
		to, options = dir, options+", FILENAME_PATTERN "+duck.Literal(name+"-{i}")
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	// One file with no rows still tells of the columns.
	if rows, err := put(o.Query, to, options); err != nil || rows == 0 && (o.Sparing || r.batches > 0) {
		return err
	}
	return k.upload(ctx, dir)
}

// store makes every sink's file durable.
func (r *run) store(ctx context.Context) error {
	var all errgroup.Group
	all.SetLimit(uploads)
	var err error
	for _, o := range r.outputs {
		for _, k := range o.sinks {
			if o.Kind == record.Output_RANGED && err == nil {
				err = r.sample(ctx, k)
			}
			if o.Kind != record.Output_FILES {
				all.Go(func() error { return k.close(o.Kind != record.Output_ANSWER) })
			}
		}
	}
	err = errors.Join(err, all.Wait())
	for _, s := range r.Stored {
		r.BytesOut += s.Bytes
	}
	return err
}

func (r *run) sample(ctx context.Context, k *sink) error {
	if len(k.partitions[0]) == 0 {
		return nil
	}
	rows, err := r.session.Query(ctx, fmt.Sprintf(`SELECT "key" FROM read_parquet(%s) USING SAMPLE %d ROWS`, duck.List(k.partitions[0]), k.Samples))
	for _, row := range rows {
		key, _ := row[0].([]byte)
		k.stored.Samples = append(k.stored.Samples, key[:min(len(key), maxSampleKey)])
	}
	return err
}
