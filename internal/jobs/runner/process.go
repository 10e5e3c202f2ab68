package runner

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/fallow/fallow/internal/tenancy/container"
)

// A workerProcess is the agent's hold on a worker.
type workerProcess struct {
	orders, reports *os.File
	kill            context.CancelFunc
	exited          chan struct{}
	err             error
}

func startWorker(box *container.Container, pipes *container.Pipes) (*workerProcess, error) {
	in, orders, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	reports, out, err := os.Pipe()
	if err != nil {
		return nil, errors.Join(err, in.Close(), orders.Close())
	}
	ctx, kill := context.WithCancel(context.Background())
	w := &workerProcess{orders: orders, reports: reports, kill: kill, exited: make(chan struct{})}
	go func() {
		defer close(w.exited)
		w.err = box.Assist(ctx, workerArg, in, out, pipes)
	}()
	return w, nil
}

// stopWithin tells the worker to abandon the attempt, and kills it if it takes too long.
func (w *workerProcess) stopWithin(limit time.Duration) {
	_ = w.orders.Close() // it may have been told already
	go func() {          // ends with the worker
		select {
		case <-time.After(limit):
			w.kill()
		case <-w.exited:
		}
	}()
}

func (w *workerProcess) wait() error {
	<-w.exited
	return w.err
}

func (w *workerProcess) close() {
	w.kill()
	<-w.exited
	_, _ = w.orders.Close(), w.reports.Close() // pipes have nothing to flush
}
