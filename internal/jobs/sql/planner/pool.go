// Package planner keeps users' SQL out of the server's process. Scripts are planned by
// others, which run as no job's user, cannot open the server's files, see of the cluster
// only what the submitter may, and are killed if they take too much time or memory.
package planner

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/sql/compile"
	"github.com/fallow/fallow/internal/ration"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/tenancy/container"
	"github.com/fallow/fallow/internal/wire"
)

const (
	maxProcesses = 8 // rationed among users
	timeLimit    = 2 * time.Minute
	// linger is how long a process waits for another script.
	linger = 5 * time.Minute
)

// A Request is a script to plan.
type Request = compile.Request

// An order is what a process reads: a request, or the answer to its question.
type order struct {
	Request *Request
	Alone   bool // there is no cluster to ask about

	Tables []*record.Table
	Files  []*record.Piece
	Fault  *wire.Fault
}

// A report is what it writes: a question, or with Done the outcome.
type report struct {
	Table, Pattern string
	AllTables      bool

	Done   bool
	Plan   []byte
	Fault  *wire.Fault
	Broken bool // the process can plan no more
}

// A Pool starts processes as they are needed. Its zero value is ready.
type Pool struct {
	once  sync.Once
	turns *ration.Pool

	mu     sync.Mutex
	idle   []*process
	closed bool
}

// Plan returns a script's plan. Without a cluster it only checks the syntax.
func (p *Pool) Plan(ctx context.Context, cluster compile.Cluster, req *Request) (*record.Plan, error) {
	p.once.Do(func() { p.turns = ration.NewPool(maxProcesses) })
	if err := p.turns.Take(ctx, req.Owner); err != nil {
		return nil, err
	}
	defer p.turns.Give(req.Owner)
	worker, err := p.get()
	if err != nil {
		return nil, fmt.Errorf("start a planner: %w", err)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, timeLimit, fault.Newf(fs.ErrInvalid, "the script could not be planned within %v", timeLimit))
	defer cancel()
	spare := context.AfterFunc(ctx, func() { _ = worker.Process.Kill() }) // it may have ended
	outcome, err := worker.converse(cluster, req)
	if !spare() || err != nil {
		return nil, worker.failure(ctx)
	}
	if outcome.Broken {
		worker.close()
	} else {
		p.put(worker)
	}
	if outcome.Fault != nil {
		return nil, outcome.Fault.Err()
	}
	plan := new(record.Plan)
	return plan, proto.Unmarshal(outcome.Plan, plan)
}

func (p *Pool) get() (*process, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.idle) > 0 {
		worker := p.idle[len(p.idle)-1]
		p.idle = p.idle[:len(p.idle)-1]
		worker.expiry.Stop()
		select {
		case <-worker.exited:
			worker.close()
		default:
			return worker, nil
		}
	}
	return start()
}

func (p *Pool) put(worker *process) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		worker.close()
		return
	}
	p.idle, worker.expiry = append(p.idle, worker), time.AfterFunc(linger, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if i := slices.Index(p.idle, worker); i >= 0 {
			p.idle = slices.Delete(p.idle, i, i+1)
			worker.close()
		}
	})
}

// Close ends the idle processes, and the others as they finish.
func (p *Pool) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, worker := range p.idle {
		worker.expiry.Stop()
		worker.close()
	}
	p.idle, p.closed = nil, true
}

type process struct {
	*exec.Cmd
	dir     string
	orders  *gob.Encoder
	reports *gob.Decoder
	exited  chan struct{}
	expiry  *time.Timer
}

func start() (_ *process, err error) {
	self, err := container.Self()
	if err != nil {
		return nil, err
	}
	p := &process{exited: make(chan struct{})}
	user, uid := container.Nobody()
	parent := ""
	if uid >= 0 {
		parent = "/tmp" // which another user can reach, whatever root's TMPDIR is
	}
	if p.dir, err = os.MkdirTemp(parent, "fallow-planner-"); err != nil {
		return nil, err
	}
	p.Cmd = exec.Command(self, processArg, user, p.dir)
	p.Env, p.Dir, p.Stderr = []string{"GOMAXPROCS=2", "HOME=" + p.dir}, "/", os.Stderr
	in, errIn := p.StdinPipe()
	out, errOut := p.StdoutPipe()
	if err = errors.Join(errIn, errOut, os.Lchown(p.dir, uid, uid)); err == nil {
		err = container.StartApart(p.Cmd, p.dir)
	}
	if err != nil {
		return nil, errors.Join(err, os.Remove(p.dir))
	}
	p.orders, p.reports = gob.NewEncoder(in), gob.NewDecoder(out)
	go func() { // close waits for it
		_ = p.Wait() // its state tells
		close(p.exited)
	}()
	return p, nil
}

func (p *process) close() {
	_ = p.Process.Kill() // it may have ended
	<-p.exited
	_ = os.RemoveAll(p.dir) // it holds only samples
}

// failure ends a process that has given no outcome, and says why.
func (p *process) failure(ctx context.Context) error {
	switch p.close(); {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case p.ProcessState.ExitCode() == greedyStatus:
		return fault.Newf(fs.ErrInvalid, "the script could not be planned within %d MiB of memory", memoryLimit>>20)
	}
	return fmt.Errorf("the planner ended early (%v); the server's log may say more: %w", p.ProcessState, io.ErrUnexpectedEOF)
}

func (p *process) converse(cluster compile.Cluster, req *Request) (report, error) {
	for o := (order{Request: req, Alone: cluster == nil}); ; {
		var r report
		if err := p.orders.Encode(o); err != nil {
			return r, err
		} else if err := p.reports.Decode(&r); err != nil || r.Done {
			return r, err
		}
		switch o = (order{}); {
		case cluster == nil:
		case r.AllTables:
			o.Tables = cluster.Tables()
		case r.Pattern != "":
			var err error
			if o.Files, err = cluster.List(r.Pattern); err != nil {
				o.Fault = wire.NewFault(err)
			}
		default:
			if t := cluster.Table(r.Table); t != nil {
				o.Tables = []*record.Table{t}
			}
		}
	}
}
