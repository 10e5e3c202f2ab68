package runner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/stream"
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

// When the tenant needs its room, an attempt whose input can be closed has
// commandGrace for its command to exit. Any whose command has exited has
// storingGrace in all.
const (
	commandGrace = 5 * time.Second
	storingGrace = 15 * time.Second
)

// An attempt is one run of a task: a command, any combiners, and the worker that
// moves their data.
type attempt struct {
	task    *wire.Task
	node    string
	sendLog func([]byte)
	box     *box
	feeder  *stream.Feeder // nil unless the task reads a stream

	passed        chan *container.Pipes // to the listener, as they are to the worker
	ready, copied chan struct{}

	storing, madeWay atomic.Bool
	answered         atomic.Bool // the worker has said all that it will
	fed              int64       // bytes that the feeder has written
	outcome          *outcome    // nil unless the worker has given one
}

// closing returns how long the attempt may take to make way by finishing.
func (a *attempt) closing() time.Duration {
	switch {
	case a.storing.Load():
		return storingGrace
	case a.feeder != nil:
		return commandGrace
	}
	return 0
}

// makeWay has the attempt finish with the input that it has had.
func (a *attempt) makeWay(reason string) {
	if !a.madeWay.Swap(true) && a.feeder != nil {
		a.feeder.Close(reason)
	}
}

func (a *attempt) run(ctx context.Context, cred *auth.Credential) error {
	task, err := proto.Marshal(a.task)
	if err != nil {
		return err
	}
	b := a.box
	keep := context.AfterFunc(ctx, func() { b.stopWithin(lastWords) })

	// No command may outlive its worker.
	commandCtx, fail := context.WithCancelCause(ctx)
	a.passed, a.ready, a.copied = make(chan *container.Pipes, 1), make(chan struct{}, 1), make(chan struct{}, 1)
	var listener sync.WaitGroup
	listener.Go(func() {
		defer fail(nil)
		a.listen()
		a.answered.Store(true)
	})
	b.tell(order{Begin: &begin{task, cred.Marshal(), a.node, b.Dir(), b.Private()}})
	run := a.runCommands
	if a.task.Program != nil || a.task.CopyTo != "" {
		run = a.runQuery
	}
	if err = run(commandCtx, fail); err != nil {
		b.stopWithin(patience)
		b.hatch.Close() // where it may be waiting
	}
	if ctx.Err() != nil {
		b.Throttle(false) // only the worker is left
	}
	listener.Wait()
	keep()

	switch o := a.outcome; {
	case o == nil && a.task.Program != nil:
		return cmp.Or(b.wait(), io.ErrUnexpectedEOF)
	case o == nil:
		return fmt.Errorf("the process that moves the task's data ended early: %v", cmp.Or(b.wait(), io.ErrUnexpectedEOF)) //nolint:errorlint // its exit status is not the command's
	case o.Unavailable:
		return fault.Newf(fault.ErrUnavailable, "%s", o.Error)
	case o.Error != "":
		return errors.New(o.Error)
	}
	// A worker that was told to give up has no error of its own, and no output.
	return cmp.Or(context.Cause(ctx), err)
}

func (a *attempt) runCommands(ctx context.Context, fail func(error)) error {
	if err := a.runCommand(ctx, a.task.Command, a.feeder != nil, fail); err != nil {
		return err
	}
	a.storing.Store(true)
	for _, s := range a.task.Sinks {
		if s.Combine == "" {
			continue
		}
		if err := a.runCommand(ctx, s.Combine, false, fail); err != nil {
			return fmt.Errorf("its combiner: %w", err)
		}
	}
	return nil
}

func (a *attempt) runCommand(ctx context.Context, command string, fed bool, fail func(error)) error {
	pipes, err := a.box.NewPipes()
	if err != nil {
		return err
	}
	defer pipes.Close()
	a.passed <- pipes
	if err := a.box.hatch.Pass(pipes); err != nil {
		return err
	}
	awaited, stopFeed := []<-chan struct{}{a.ready}, func() {}
	if fed {
		awaited, stopFeed = append(awaited, a.feeder.Primed()), a.startFeed(ctx, pipes, fail)
	}
	for _, event := range awaited {
		select {
		case <-event:
		case <-ctx.Done(): // and Run says why
		}
	}
	err = a.box.Run(ctx, command, a.environment(), pipes)
	if stopFeed(); err == nil {
		a.box.tell(order{Succeeded: true})
	}
	return err
}

// listen acts on a worker's reports, up to the attempt's last.
func (a *attempt) listen() {
	for pipes := (*container.Pipes)(nil); a.outcome == nil; {
		var r report
		if a.box.reports.Decode(&r) != nil {
			return
		}
		switch {
		case r.Ready:
			pipes = <-a.passed
			a.ready <- struct{}{}
		case r.Copied:
			a.copied <- struct{}{}
		case r.Fed:
			pipes.EndInput()
		case len(r.Log) > 0:
			a.sendLog(r.Log)
		}
		a.outcome = r.Outcome
	}
}

func (a *attempt) environment() []string {
	t := a.task
	env := append(slices.Clone(t.Env),
		"FALLOW_JOB="+t.Job, "FALLOW_STAGE="+t.Stage, fmt.Sprint("FALLOW_TASK=", t.Index), fmt.Sprint("FALLOW_ATTEMPT=", t.Attempt),
		"FALLOW_NODE="+a.node, "FALLOW_CONFIG="+filepath.Join(a.box.Dir(), credentialFile))
	if len(t.Broadcast) > 0 {
		env = append(env, "FALLOW_BROADCAST="+filepath.Join(a.box.Dir(), broadcastFile))
	}
	return env
}

func (a *attempt) result(err error) *wire.TaskResult {
	o := cmp.Or(a.outcome, new(outcome))
	result := &wire.TaskResult{Outcome: wire.TaskResult_SUCCEEDED, BytesIn: o.BytesIn + a.fed, BytesOut: o.BytesOut, MadeWay: a.madeWay.Load()}
	if a.feeder != nil {
		consumed, note := a.feeder.Finish(err == nil)
		result.Spans, result.Note = consumed.Flat(), wire.Text(note)
	}
	if err == nil {
		result.Counters = o.Counters
		for _, s := range o.Stored {
			k := &wire.Stored{Bytes: s.Bytes, Samples: s.Samples}
			if result.Stored = append(result.Stored, k); s.Enclosed {
				k.Enclosed = append([]byte{}, s.Content...) // not nil, even if it is empty
			}
		}
		return result
	}
	result.Outcome, result.Error, result.StderrTail, result.LostInput = wire.TaskResult_FAILED, wire.Text(err.Error()), o.StderrTail, o.LostInput
	result.Final = o.Final
	if exit, ok := errors.AsType[*container.ExitError](err); ok {
		result.ExitStatus = int32(exit.Code)
	}
	// An attempt whose data stays with busy tenants has made way for them too.
	if errors.As(err, new(eviction)) || errors.Is(err, fault.ErrUnavailable) {
		result.Outcome = wire.TaskResult_EVICTED
	}
	return result
}
