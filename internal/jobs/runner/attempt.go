package runner

import (
	"cmp"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/tenancy/container"
	"github.com/fallow/fallow/internal/wire"
)

// Files in a task's scratch folder.
const (
	credentialFile = ".fallow-config"
	broadcastFile  = ".fallow-broadcast"
)

// lastWords is how long the worker of an attempt that is cut short has to hand
// over the rest of the log and drop its files.
const lastWords = time.Second

// An attempt is one run of a task: a command, and the worker that moves its data.
type attempt struct {
	task    *wire.Task
	node    string
	sendLog func([]byte)

	outcome *outcome // nil unless the worker has given one
}

func (a *attempt) run(ctx context.Context, cred *auth.Credential, box *container.Container) error {
	task, err := proto.Marshal(a.task)
	if err != nil {
		return err
	}
	pipes, err := box.NewPipes()
	if err != nil {
		return err
	}
	defer pipes.Close()
	w, err := startWorker(box, pipes)
	if err != nil {
		return err
	}
	defer w.close()
	defer context.AfterFunc(ctx, func() { w.stopWithin(lastWords) })()

	// The command must not outlive its worker.
	commandCtx, workerEnded := context.WithCancel(ctx)
	ready := make(chan struct{})
	var listener sync.WaitGroup
	listener.Go(func() {
		defer workerEnded()
		a.listen(w.reports, ready, pipes)
	})

	orders := gob.NewEncoder(w.orders)
	// If the worker takes no orders, it has ended, and that is the error to tell.
	_ = orders.Encode(order{task, cred.Marshal(), a.node, box.Dir(), box.Private()})
	select {
	case <-ready:
		err = box.Run(commandCtx, a.task.Command, a.environment(box), pipes)
	case <-commandCtx.Done():
		err = commandCtx.Err()
	}
	if err == nil {
		_ = orders.Encode(true)
	} else {
		w.stopWithin(patience)
	}
	if ctx.Err() != nil {
		box.Throttle(false) // only the worker is left
	}
	listener.Wait()

	switch o := a.outcome; {
	case o == nil:
		return fmt.Errorf("the process that moves the task's data ended early: %v", cmp.Or(w.wait(), io.ErrUnexpectedEOF)) //nolint:errorlint // its exit status is not the command's
	case o.Unavailable:
		return fault.Newf(fault.ErrUnavailable, "%s", o.Error)
	case o.Error != "":
		return errors.New(o.Error)
	}
	// A worker that was told to give up has no error of its own, and no output.
	return cmp.Or(context.Cause(ctx), err)
}

// listen acts on a worker's reports, up to its last.
func (a *attempt) listen(from io.Reader, ready chan<- struct{}, pipes *container.Pipes) {
	for reports := gob.NewDecoder(from); a.outcome == nil; {
		var r report
		if reports.Decode(&r) != nil {
			return
		}
		switch {
		case r.Ready:
			close(ready)
		case r.Fed:
			pipes.EndInput()
		case len(r.Log) > 0:
			a.sendLog(r.Log)
		}
		a.outcome = r.Outcome
	}
}

func (a *attempt) environment(box *container.Container) []string {
	t := a.task
	env := append(slices.Clone(t.Env),
		"FALLOW_JOB="+t.Job, "FALLOW_STAGE="+t.Stage, fmt.Sprint("FALLOW_TASK=", t.Index), fmt.Sprint("FALLOW_ATTEMPT=", t.Attempt),
		"FALLOW_NODE="+a.node, "FALLOW_CONFIG="+filepath.Join(box.Dir(), credentialFile))
	if len(t.Broadcast) > 0 {
		env = append(env, "FALLOW_BROADCAST="+filepath.Join(box.Dir(), broadcastFile))
	}
	return env
}

func (a *attempt) result(err error) *wire.TaskResult {
	o := cmp.Or(a.outcome, new(outcome))
	result := &wire.TaskResult{Outcome: wire.TaskResult_SUCCEEDED, BytesIn: o.BytesIn, BytesOut: o.BytesOut}
	if err == nil {
		return result
	}
	result.Outcome, result.Error, result.StderrTail = wire.TaskResult_FAILED, wire.Text(err.Error()), o.StderrTail
	if exit, ok := errors.AsType[*container.ExitError](err); ok {
		result.ExitStatus = int32(exit.Code)
	}
	// An attempt whose data stays with busy tenants has made way for them too.
	if errors.As(err, new(eviction)) || errors.Is(err, fault.ErrUnavailable) {
		result.Outcome = wire.TaskResult_EVICTED
	}
	return result
}
