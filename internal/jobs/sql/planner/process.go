package planner

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"sync"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/sql/compile"
	"github.com/fallow/fallow/internal/jobs/sql/source"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/tenancy/container"
	"github.com/fallow/fallow/internal/wire"
)

// processArg, as a program's first argument, makes it a planner.
const processArg = "fallow-sql-planner"

// DuckDB folds constants, however large, outside its own limit. A process that grows
// beyond memoryLimit exits with greedyStatus.
const (
	memoryLimit  = 2 << 30
	greedyStatus = 3
	watchEvery   = 50 * time.Millisecond
)

// Any program that can run a server must be able to be its planner, and tests are such programs.
func init() {
	if len(os.Args) != 4 || os.Args[1] != processArg {
		return
	}
	signal.Ignore(os.Interrupt, syscall.SIGTERM) // which are for the server, and it ends this
	_ = os.WriteFile("/proc/self/oom_score_adj", []byte("1000"), 0)
	err := container.Settle(os.Args[2])
	if err == nil {
		err = serve(os.Args[3])
	}
	fmt.Fprintln(os.Stderr, "fallow: planner:", err)
	os.Exit(1)
}

// A server is the other end of the process's pipes.
type server struct {
	orders  chan order
	reports *gob.Encoder
}

func serve(dir string) error {
	s := &server{make(chan order), gob.NewEncoder(os.Stdout)}
	go func() { // ends with the process
		for orders := gob.NewDecoder(os.Stdin); ; {
			var o order
			if orders.Decode(&o) != nil {
				_ = os.RemoveAll(dir) // the server has died
				os.Exit(0)
			}
			s.orders <- o
		}
	}()
	compiler, err := compile.New(context.Background(), dir)
	for err == nil {
		r := report{Done: true}
		if r.Plan, err = s.plan(compiler, <-s.orders); err != nil {
			r.Fault, r.Broken = wire.NewFault(err), compiler.Broken(context.Background())
		}
		err = s.reports.Encode(r)
	}
	return err
}

func (s *server) plan(compiler *compile.Compiler, o order) (encoded []byte, err error) {
	ctx, done := context.WithCancel(context.Background())
	defer done()
	go watchMemory(ctx)
	defer func() {
		if p := recover(); p != nil {
			fmt.Fprintf(os.Stderr, "fallow: planner: %v\n%s", p, debug.Stack())
			err = fmt.Errorf("the planner has failed, which is a fault in Fallow: %v", p)
		}
	}()

	var files *client.Client
	connect := sync.OnceValue(func() (err error) {
		files, err = client.New(o.Request.Credential)
		return err
	})
	open := func(ctx context.Context, f source.File) (input.File, error) {
		if err := connect(); err != nil {
			return input.File{}, err
		}
		file, err := files.Open(ctx, f.Path)
		if err != nil {
			return input.File{}, err
		}
		if info, err := file.Stat(); err != nil || info.(*client.FileInfo).ID() != f.ID {
			return input.File{}, errors.Join(err, fmt.Errorf("%s has been replaced while the script was planned; run it again", f.Path))
		}
		return input.File{ReaderAt: file, Path: f.Path, Size: f.Size}, nil
	}
	var cluster compile.Cluster
	if !o.Alone {
		cluster = s
	}
	plan, err := compiler.Compile(ctx, cluster, open, o.Request)
	if files != nil {
		_ = files.Close() // it has written nothing
	}
	if err != nil {
		return nil, err
	}
	return proto.Marshal(plan)
}

func watchMemory(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(watchEvery):
		}
		self, _ := procfs.Self()
		if stat, err := self.Stat(); err == nil && stat.ResidentMemory() > memoryLimit {
			os.Exit(greedyStatus)
		}
	}
}

func (s *server) ask(question report) order {
	_ = s.reports.Encode(question) // without the server, the orders end too
	return <-s.orders
}

func (s *server) Tables() []*record.Table { return s.ask(report{AllTables: true}).Tables }

func (s *server) Table(name string) *record.Table {
	if found := s.ask(report{Table: name}).Tables; len(found) > 0 {
		return found[0]
	}
	return nil
}

func (s *server) List(pattern string) ([]*record.Piece, error) {
	answer := s.ask(report{Pattern: pattern})
	if answer.Fault != nil {
		return nil, answer.Fault.Err()
	}
	return answer.Files, nil
}
