package runner

import (
	"bytes"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/jobs/sql/engine"
	"github.com/fallow/fallow/internal/tenancy/container"
)

// As a program's first argument, these make it a worker: beside a command, or for SQL.
const (
	workerArg   = "fallow-task-worker"
	residentArg = "fallow-sql-worker"
)

// patience is how long an attempt holds its container while its data is out of reach.
const patience = 5 * time.Minute

// Any program that can run an agent must be able to be its worker, and tests are
// such programs. Turning off here, before main, asks nothing of them.
func init() {
	switch {
	case len(os.Args) == 3 && os.Args[1] == residentArg:
		if err := container.Settle(os.Args[2]); err != nil {
			fmt.Fprintln(os.Stderr, "fallow:", err)
			os.Exit(1)
		}
	case len(os.Args) != 2 || os.Args[1] != workerArg:
		return
	}
	work(os.Stdin, os.Stdout)
	os.Exit(0)
}

// An order is what a worker reads; one of its fields is set. The end of the orders
// abandons the attempt.
type order struct {
	Begin     *begin
	Piece     []byte // a wire.Piece of the stream, to write to the command
	EndInput  bool   // the stream has no more
	Succeeded bool   // the command has
}

type begin struct {
	Task             []byte // a wire.Task
	Credential       []byte
	Node             string
	Scratch, Private string
}

// A report is what a worker writes.
type report struct {
	Ready   bool // the next command may start
	Copied  bool // the piece has been written
	Fed     bool // all of the command's input has been
	Log     []byte
	Outcome *outcome // in an attempt's last
}

type outcome struct {
	Error             string // the worker's own failure, if any
	Unavailable       bool
	Final             bool // another attempt would fail in the same way
	LostInput         string
	BytesIn, BytesOut int64
	StderrTail        []byte
	Counters          map[string]int64
	Stored            []stored
}

var errAbandoned = errors.New("the attempt was abandoned")

// A worker moves the data of one attempt after another: it reads, merges, sorts and
// stores. It is a process of its own so that this work can yield to the tenant as
// the command does. Threads of the agent at idle priority would hold up its garbage
// collector, and with that its heartbeats and reactions.
type worker struct {
	// These are the last attempt's job's.
	credential []byte
	files      *client.Client
	fetched    bool // its shipped files are in the private folder

	// These are set once it has had a task of SQL.
	engine   *engine.Engine
	borrower chunk.Borrower

	mu      sync.Mutex
	reports *gob.Encoder
}

func work(from io.Reader, to io.Writer) {
	w := &worker{reports: gob.NewEncoder(to)}
	ctx, abandon := context.WithCancelCause(context.Background())
	defer abandon(nil)
	begun := make(chan *shift, 1)
	go func() { // ends with the process
		defer close(begun)
		defer abandon(errAbandoned)
		var s *shift
		for orders := gob.NewDecoder(from); ; {
			var o order
			switch {
			case orders.Decode(&o) != nil:
				return
			case o.Begin != nil:
				s = &shift{worker: w, begin: o.Begin, pieces: make(chan []byte, 1), succeeded: make(chan struct{}, 1)}
				begun <- s
			case o.Succeeded:
				s.succeeded <- struct{}{}
			case o.EndInput:
				close(s.pieces)
			default:
				s.pieces <- o.Piece
			}
		}
	}()
	for s := range begun {
		if !s.serve(ctx) {
			return
		}
	}
}

func (w *worker) report(r report) {
	w.mu.Lock()
	defer w.mu.Unlock()
	_ = w.reports.Encode(r) // without the agent, the orders end too
}

// join has all reading and writing done with a job's own credential.
func (w *worker) join(b *begin) (err error) {
	if bytes.Equal(b.Credential, w.credential) {
		return nil
	}
	if w.files != nil {
		_ = w.files.Close() // its writers are closed
	}
	w.credential, w.fetched = b.Credential, false
	w.files, err = connect(b.Credential, b.Node)
	return err
}
