package audit

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

const (
	backlog = 8192 // events that may wait for the disk
	// Events are gathered for up to gatherTime or gatherSize, and written as one.
	gatherTime = 100 * time.Millisecond
	gatherSize = 64 << 10
	// maxDurable is how many events of a series the journal keeps.
	maxDurable = 10_000
	// lossCall is the call of an event that stands for those that were dropped.
	lossCall = "Audit.Lost"
)

// A Series is the durable events of one kind. Each has room of its own, so that the
// holder of a join file cannot push out what admins have done.
type Series uint64

// The series. Each is part of a key, so its value is fixed.
const (
	Administration Series = 1
	Enrollment     Series = 2
)

// Config says where a Log keeps its events.
type Config struct {
	Dir     string
	Size    int64  // that its files may take
	Server  string // this one's address
	Journal *journal.Journal
	Logger  *slog.Logger
}

// A Log takes the events of one term.
type Log struct {
	Config
	queue   chan *Event
	flushes chan chan struct{}
	lost    atomic.Int64 // since that was last recorded
}

// New returns a Log, which writes nothing until Start.
func New(cfg Config) *Log {
	return &Log{Config: cfg, queue: make(chan *Event, backlog), flushes: make(chan chan struct{})}
}

func (l *Log) stamp(e *Event) { e.Format, e.Time, e.Server = Format, time.Now().UTC(), l.Server }

// Record takes over an event. It never waits: if the disk does not keep up, the event
// is only counted.
func (l *Log) Record(e *Event) {
	l.stamp(e)
	l.enqueue(e)
}

func (l *Log) enqueue(e *Event) {
	select {
	case l.queue <- e:
	default:
		l.lost.Add(1)
	}
}

// Keep is Record for an event that is also in the journal when it returns nil.
func (l *Log) Keep(ctx context.Context, series Series, e *Event) error {
	l.stamp(e)
	e.Durable = true
	line, prefix := e.Line(), record.Audit.Num(uint64(series))
	// The caller's leaving does not undo what has been done.
	err := l.Journal.Update(context.WithoutCancel(ctx), func(tx *journal.Tx) error {
		var last uint64
		for key := range journal.Backward[record.Text](tx.View, prefix, prefix.End()) {
			last = key.NumAfter(prefix)
			break
		}
		if tx.Put(prefix.Num(last+1), &record.Text{Text: line}); last >= maxDurable {
			tx.Delete(prefix.Num(last + 1 - maxDurable))
		}
		return nil
	})
	e.Durable = err == nil
	l.enqueue(e)
	return err
}

// Start writes events until stop is called, which waits for the last.
func (l *Log) Start() (stop func()) {
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		l.run(stopping)
	}()
	return func() {
		close(stopping)
		<-stopped
	}
}

func (l *Log) run(stopping <-chan struct{}) {
	w := &writer{Log: l, files: files{dir: l.Dir, size: l.Size}}
	defer func() { w.complain(w.files.close()) }()
	var due <-chan time.Time
	for {
		select {
		case e := <-l.queue:
			if w.add(e); due == nil {
				due = time.After(gatherTime)
			}
		case <-due:
			due = nil
			w.drain()
		case done := <-l.flushes:
			w.drain()
			close(done)
		case <-stopping:
			w.drain()
			return
		}
	}
}

// flush returns once the files hold, or have lost, all that has been recorded.
func (l *Log) flush(ctx context.Context) error {
	done := make(chan struct{})
	for flushes := l.flushes; ; flushes = nil {
		select {
		case flushes <- done:
		case <-done:
			return nil
		case <-ctx.Done():
			return errors.Join(errors.New("the audit log's disk does not answer"), context.Cause(ctx))
		}
	}
}

// A writer is the part of a Log that only its goroutine uses.
type writer struct {
	*Log
	files   files
	lines   []byte
	events  int64 // in lines
	failing bool
}

func (w *writer) add(e *Event) {
	w.lines, w.events = append(append(w.lines, e.Line()...), '\n'), w.events+1
	if int64(len(w.lines)) >= min(gatherSize, w.files.each()) {
		w.write()
	}
}

func (w *writer) drain() {
	for range len(w.queue) {
		w.add(<-w.queue)
	}
	w.write()
}

func (w *writer) write() {
	lost := w.lost.Swap(0)
	if lost > 0 {
		e := &Event{Call: lossCall, Outcome: Failed, Details: map[string]any{"events": lost}, Reason: "the disk was full, failing or too slow"}
		w.stamp(e)
		w.lines = append(append(w.lines, e.Line()...), '\n')
	}
	if len(w.lines) == 0 {
		return
	}
	err := w.files.append(w.lines)
	if w.complain(err); err != nil {
		w.lost.Add(lost + w.events)
	}
	w.lines, w.events = w.lines[:0], 0
}

func (w *writer) complain(err error) {
	if err != nil && !w.failing {
		w.Logger.Error("cannot write the audit log, so events are being lost", "error", err)
	}
	w.failing = err != nil
}
