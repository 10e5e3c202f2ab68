package transfer

import (
	"io"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/wire"
)

const (
	// FrameSize is how much data an ack reports on.
	FrameSize = maxData
	// Pulse is how often a node acks even if it has finished nothing.
	Pulse = 100 * time.Millisecond

	ackDelay = Pulse / 10
)

// A Meter times a node's own share of a write, which is all but its waits for
// the nodes before and behind it, and reports that in acks if the writer wants them.
type Meter struct {
	send func(*wire.TransferAck) // nil if it does not

	mu      sync.Mutex
	least   time.Duration // for a frame
	spent   time.Duration // on this frame, before resumed
	resumed time.Time     // zero during a wait
	bytes   int           // of this frame
	frames  int
}

// MeterOf returns the meter of the body that a Handler was given.
func MeterOf(r io.Reader) *Meter {
	if b, ok := r.(*body); ok {
		return b.meter
	}
	return new(Meter)
}

// startMeter begins to ack on c, and calls gone if the other end has left. No ack
// follows stop.
func startMeter(c *conn, gone func()) (m *Meter, stop func()) {
	out := &ackQueue{conn: c, gone: gone}
	m = &Meter{resumed: time.Now(), send: out.add}
	var pulsing sync.WaitGroup
	stopped := make(chan struct{})
	pulsing.Go(func() {
		pulse := time.NewTicker(Pulse)
		defer pulse.Stop()
		for {
			select {
			case <-pulse.C:
				m.ack(false)
			case <-stopped:
				return
			}
		}
	})
	return m, func() {
		close(stopped)
		pulsing.Wait()
		// The last step has the sync in it. Less than a frame compares with nothing.
		m.ack(m.frames > 0 || m.bytes >= FrameSize)
		out.flush()
	}
}

// An ackQueue sends the acks of a fast write several at a time, since each send wakes
// every process up the pipeline. A pulse is never held back.
type ackQueue struct {
	conn *conn
	gone func()

	mu     sync.Mutex
	frames []byte
	sent   time.Time
}

func (q *ackQueue) add(ack *wire.TransferAck) {
	payload, _ := proto.Marshal(ack) // it has only numbers
	q.mu.Lock()
	q.frames = append(q.conn.appendHeader(q.frames, ackFrame, payload), payload...)
	due := !ack.Finished || time.Since(q.sent) >= ackDelay
	if q.mu.Unlock(); due {
		q.flush()
	}
}

func (q *ackQueue) flush() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.frames) > 0 && q.conn.write(q.frames) != nil {
		q.gone()
	}
	q.frames, q.sent = q.frames[:0], time.Now()
}

// Throttled says that the node takes no more than so many bytes a second. A frame
// then counts for what it takes at that rate at least: behind a node that is just
// as throttled, one never has to wait, and would look fast.
func (m *Meter) Throttled(bytesPerSecond float64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.least = time.Duration(FrameSize / bytesPerSecond * float64(time.Second))
}

// Reset forgets the time spent so far.
func (m *Meter) Reset() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.spent, m.resumed = 0, time.Now()
}

// pause stops the clock for a wait.
func (m *Meter) pause() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.spent, m.resumed = m.busy(), time.Time{}
}

// resume starts the clock, after a wait that brought n bytes.
func (m *Meter) resume(n int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.resumed, m.bytes = time.Now(), m.bytes+n
}

func (m *Meter) busy() time.Duration {
	if m.resumed.IsZero() {
		return m.spent
	}
	return m.spent + time.Since(m.resumed)
}

// hungry pauses for more data, which means that the node is done with what it had.
func (m *Meter) hungry() {
	if m.pause(); m.bytes >= FrameSize {
		m.ack(true)
	}
}

func (m *Meter) ack(finished bool) {
	if m.send == nil {
		return
	}
	m.mu.Lock()
	ack := &wire.TransferAck{Nanos: int64(max(m.busy(), m.least)), Finished: finished}
	if finished {
		m.spent, m.bytes, m.frames = 0, m.bytes-FrameSize, m.frames+1
	}
	m.mu.Unlock()
	m.send(ack)
}
