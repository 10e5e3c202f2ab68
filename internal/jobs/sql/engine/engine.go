// Package engine runs the tasks of SQL jobs, one after another, in one DuckDB. It copies
// what a task reads into its folder a batch at a time, since DuckDB can reach nothing else.
package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/source"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// Heap is how much of a task's memory is for Go, and so for data on its way.
	Heap = 96 << 20
	// duckShare is how much of the rest DuckDB may count on. It does not count all that it uses.
	duckShare = 0.7
	// transfers is how many files are fetched at once.
	transfers = 8
	// mostPieces bounds the files in a batch.
	mostPieces = 500
)

// An Engine serves one container.
type Engine struct {
	db      *duck.DB
	work    string
	spares  *source.Spares
	memory  int64
	planned bool // its last program's joins were
}

// Open returns an engine that keeps to a folder and to a task's resources.
func Open(ctx context.Context, dir string, r *wire.Resources) (*Engine, error) {
	// The spares hold what earlier jobs have read, and so lie outside DuckDB's reach.
	reach := filepath.Join(dir, "duckdb")
	if err := os.Mkdir(reach, 0o700); err != nil {
		return nil, err
	}
	db, err := duck.Open(ctx, duck.Config{Dir: reach, Memory: int64(duckShare * float64(r.GetMemory()-Heap)), Threads: int(max(r.GetMilliCores()/1000, 1))})
	return &Engine{db: db, work: filepath.Join(reach, "work"), spares: &source.Spares{Dir: dir}, memory: r.GetMemory()}, err
}

// A Task is an attempt, and its ways to the cluster.
type Task struct {
	*wire.Task
	Files     *client.Client
	OpenPiece func(context.Context, *wire.Piece) (input.File, error)
	OpenEdge  func(context.Context, string) (input.File, error)
	// Next returns another piece of the streamed input, or io.EOF. It is not called until
	// the task is ready for more.
	Next func(context.Context) (*wire.Piece, error)
}

// A Result is what an attempt has done.
type Result struct {
	BytesIn, BytesOut, Rows int64
	Stored                  []*wire.Stored // by sink
}

// Final reports whether another attempt would end in the same error.
func Final(err error) bool {
	if refusal, ok := errors.AsType[*duck.Error](err); ok {
		return refusal.Kind != "IO" && refusal.Kind != "INTERNAL" && refusal.Kind != "FATAL"
	}
	return errors.Is(err, fs.ErrInvalid)
}

type run struct {
	Task
	Result
	program record.Program
	session *duck.Session
	dir     string
	spares  *source.Spares

	sources []string         // the query for each
	readers []*source.Reader // nil for one that is not a scan
	outputs []*output
	batches int
}

// Run runs a task to its end.
func (e *Engine) Run(ctx context.Context, t Task) (_ Result, err error) {
	r := &run{Task: t, dir: e.work, spares: e.spares}
	if err := errors.Join(proto.Unmarshal(t.Program, &r.program), os.Mkdir(r.dir, 0o700)); err != nil {
		return Result{}, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(r.dir)) }()
	defer r.openOutputs(ctx)()
	if r.session, err = e.db.Session(ctx); err != nil {
		return Result{}, err
	}
	defer r.session.Close()
	if err := e.optimizeFor(ctx, r); err != nil {
		return Result{}, err
	}
	if err = r.fetch(ctx); err == nil {
		err = r.stream(ctx)
	}
	if err == nil {
		err = r.store(ctx)
	}
	if refusal, ok := errors.AsType[*duck.Error](err); ok && refusal.Kind == "Out of Memory" {
		refusal.Message = fmt.Sprintf("a task needs more than its %d MiB for something that cannot spill to disk; SET task_memory higher", e.memory>>20)
	}
	return r.Result, err
}

// optimizeFor leaves the order of joins to DuckDB only in a query that is as the user
// wrote it. The planner has chosen that of others, knowing more than one batch can tell.
func (e *Engine) optimizeFor(ctx context.Context, r *run) error {
	planned := !slices.ContainsFunc(r.program.Steps, func(s *record.Step) bool { return s.View })
	switch was := e.planned; {
	case planned == was:
		return nil
	case planned:
		e.planned = true
		return r.session.Without(ctx, "join_order")
	}
	e.planned = false
	return r.session.Without(ctx)
}

func (r *run) folder(kind string, number int) (string, error) {
	dir := filepath.Join(r.dir, fmt.Sprint(kind, "-", number))
	return dir, os.MkdirAll(dir, 0o700)
}

// fetch readies all sources but one that is streamed.
func (r *run) fetch(ctx context.Context) error {
	n := len(r.program.Sources)
	r.sources, r.readers = make([]string, n), make([]*source.Reader, n)
	fetched := make([]int64, n)
	// The group's context ends with this call, and a file may be read again to explain an error.
	all, fetching := errgroup.WithContext(ctx)
	all.SetLimit(transfers)
	for i, s := range r.program.Sources {
		all.Go(func() error {
			dir, err := r.folder("source", i)
			if err != nil {
				return err
			} else if s.Scan == nil {
				r.sources[i], fetched[i], err = r.receive(fetching, s, dir)
				return err
			}
			r.readers[i] = source.NewReader(s.Scan, dir)
			r.readers[i].Spares = r.spares
			for _, f := range s.Files {
				if fetching.Err() != nil {
					return context.Cause(fetching)
				}
				staged, err := r.add(ctx, r.readers[i], &wire.Piece{Path: f.Path, File: f.File, Length: f.Length, FileSize: f.FileSize}, new(input.File))
				if fetched[i] += staged; err != nil {
					return err
				}
			}
			r.sources[i] = r.readers[i].SQL()
			return nil
		})
	}
	err := all.Wait()
	for _, n := range fetched {
		r.BytesIn += n
	}
	return err
}

// add fetches a piece. last is the file of the one before.
func (r *run) add(ctx context.Context, to *source.Reader, p *wire.Piece, last *input.File) (staged int64, err error) {
	if last.Path != p.Path {
		if *last, err = r.OpenPiece(ctx, p); err != nil {
			return 0, err
		}
	}
	return to.Add(ctx, p.File, *last, p.Offset, p.Length)
}

// stream runs the program on each batch of the streamed source, and at least once.
func (r *run) stream(ctx context.Context) error {
	streamed := -1
	for i, s := range r.program.Sources {
		if s.Streamed {
			streamed = i
		}
	}
	if streamed < 0 {
		return r.batch(ctx)
	}
	reader := r.readers[streamed]
	var last input.File
	for length, pieces := int64(0), 0; ; {
		p, err := r.Next(ctx)
		ended := errors.Is(err, io.EOF)
		if err == nil && (r.program.Enough == 0 || r.Rows < r.program.Enough) {
			var staged int64
			staged, err = r.add(ctx, reader, p, &last)
			r.BytesIn, length, pieces = r.BytesIn+staged, length+p.Length, pieces+1
		}
		if err != nil && !ended {
			return err
		}
		if reader.Empty() {
			length, pieces = 0, 0
		}
		if ended && (pieces > 0 || r.batches == 0) || pieces > 0 && length >= r.program.Batch || pieces == mostPieces {
			r.sources[streamed], length, pieces = reader.SQL(), 0, 0
			if err := errors.Join(r.batch(ctx), reader.Reset()); err != nil {
				return err
			}
		}
		if ended {
			return nil
		}
	}
}

func (r *run) batch(ctx context.Context) error {
	for _, step := range r.program.Steps {
		kind := map[bool]string{false: "TABLE", true: "VIEW"}[step.View]
		if _, err := r.execute(ctx, "CREATE OR REPLACE TEMP "+kind+" "+step.Name+" AS "+step.Query, step.Settings); err != nil {
			return err
		}
	}
	for _, o := range r.outputs {
		if err := r.write(ctx, o); err != nil {
			return err
		}
	}
	r.batches++
	return nil
}

// execute returns how many rows a statement has written.
func (r *run) execute(ctx context.Context, statement string, settings map[string]string) (rows int64, err error) {
	if err := r.session.Apply(ctx, settings); err != nil {
		return 0, err
	}
	result, err := r.session.Query(ctx, duck.Fill(statement, r.sources))
	if err == nil && len(result) > 0 {
		rows, _ = result[0][0].(int64)
	}
	for i := 0; i < len(r.readers) && err != nil; i++ {
		if r.readers[i] == nil {
			continue
		} else if better := r.readers[i].Explain(ctx, r.session, err); better != nil {
			return 0, better
		}
	}
	return rows, err
}
