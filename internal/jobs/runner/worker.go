package runner

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/tenancy/container"
	"github.com/fallow/fallow/internal/wire"
)

// workerArg, as a program's only argument, makes it a worker.
const workerArg = "fallow-task-worker"

// patience is how long an attempt holds its container while its data is out of reach.
const patience = 5 * time.Minute

// Any program that can run an agent must be able to be its worker, and tests are
// such programs. Turning off here, before main, asks nothing of them.
func init() {
	if len(os.Args) != 2 || os.Args[1] != workerArg {
		return
	}
	if err := work(os.Stdin, os.Stdout); err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", workerArg, err)
		os.Exit(1)
	}
	os.Exit(0)
}

// An order is the first thing that a worker reads. If the command succeeds, the
// value true follows; the end of the stream abandons the attempt.
type order struct {
	Task             []byte // a wire.Task
	Credential       []byte
	Node             string
	Scratch, Private string
}

// A report is what a worker writes.
type report struct {
	Ready   bool // the command may start
	Fed     bool // all of its input has been written
	Log     []byte
	Outcome *outcome // in the last one
}

type outcome struct {
	Error             string // the worker's own failure, if any
	Unavailable       bool
	BytesIn, BytesOut int64
	StderrTail        []byte
}

var errAbandoned = errors.New("the attempt was abandoned")

// A worker moves one attempt's data: it reads, merges, sorts and stores. It is a
// process of its own so that this work can yield to the tenant as the command
// does. Threads of the agent at idle priority would hold up its garbage
// collector, and with that its heartbeats and reactions.
type worker struct {
	order
	task      wire.Task
	succeeded chan struct{} // closed once the command has

	log               log
	stderr            tail
	bytesIn, bytesOut int64

	mu      sync.Mutex
	reports *gob.Encoder
}

func work(from io.Reader, to io.Writer) error {
	w := &worker{reports: gob.NewEncoder(to), succeeded: make(chan struct{})}
	orders := gob.NewDecoder(from)
	if err := orders.Decode(&w.order); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil // abandoned already
	} else if err != nil {
		return err
	}
	if err := proto.Unmarshal(w.Task, &w.task); err != nil {
		return err
	}
	ctx, abort := context.WithCancelCause(context.Background())
	defer abort(nil)
	go func() { // ends with the process
		if orders.Decode(new(bool)) == nil {
			close(w.succeeded)
			_, _ = io.Copy(io.Discard, from)
		}
		abort(errAbandoned)
	}()

	done := make(chan error)
	go func() { done <- w.run(ctx, abort) }()
	// A quiet log is sent promptly, a chatty one in ever larger pieces.
	for interval := 100 * time.Millisecond; ; {
		select {
		case err := <-done:
			if err != nil && ctx.Err() != nil {
				err = context.Cause(ctx)
			}
			w.report(report{Log: w.log.rest(), Outcome: w.outcome(err)})
			return nil
		case <-time.After(interval):
			if text := w.log.take(); len(text) > 0 {
				w.report(report{Log: text})
				interval = min(2*interval, 5*time.Second)
			}
		}
	}
}

func (w *worker) report(r report) {
	w.mu.Lock()
	defer w.mu.Unlock()
	_ = w.reports.Encode(r) // without the agent, the orders end too
}

func (w *worker) outcome(err error) *outcome {
	o := &outcome{BytesIn: w.bytesIn, BytesOut: w.bytesOut, StderrTail: w.stderr.lines()}
	if err != nil && !errors.Is(err, errAbandoned) {
		o.Error, o.Unavailable = err.Error(), errors.Is(err, fault.ErrUnavailable)
	}
	return o
}

// run does all reading and writing with the job's own credential.
func (w *worker) run(ctx context.Context, abort func(error)) error {
	pump, err := container.HelperPump()
	if err != nil {
		return err
	}
	files, err := client.New(w.Credential, client.WithNode(w.Node), client.WithPatience(patience))
	if err != nil {
		return err
	}
	defer func() { _ = files.Close() }()

	in := &input{files: files, task: &w.task, scratch: w.Private}
	if len(w.task.Broadcast) > 0 {
		if err := w.fetchBroadcast(ctx, in); err != nil {
			return err
		}
	}
	out, err := openOutput(ctx, files, &w.task, w.Private)
	if err != nil {
		return err
	}
	defer out.abort()
	var stdout io.Writer = out
	if len(w.task.Sinks) == 0 {
		stdout = &w.log
	}
	stdin := func(ctx context.Context, pipe io.Writer) error {
		err := in.writeTo(ctx, counter{pipe, &w.bytesIn})
		if err == nil {
			w.report(report{Fed: true})
		}
		return err
	}

	w.report(report{Ready: true})
	pump.Start(ctx, abort, stdin, counter{stdout, &w.bytesOut}, io.MultiWriter(&w.log, &w.stderr))
	select {
	case <-w.succeeded:
	case <-ctx.Done():
	}
	if pump.Finish(); ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return out.close()
}

func (w *worker) fetchBroadcast(ctx context.Context, in *input) error {
	// The folder keeps others out; the task may be another user than we are.
	f, err := os.OpenFile(filepath.Join(w.Scratch, broadcastFile), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o444)
	if err != nil {
		return err
	}
	return errors.Join(f.Chmod(0o444), in.writeFiles(ctx, counter{f, &w.bytesIn}, w.task.Broadcast), f.Close())
}

type counter struct {
	io.Writer
	n *int64
}

func (c counter) Write(p []byte) (int, error) {
	n, err := c.Writer.Write(p)
	*c.n += int64(n)
	return n, err
}
