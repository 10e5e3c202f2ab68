package runner

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/container"
)

// How long a box waits for another attempt. It holds no room meanwhile. One for SQL
// takes longer to start, and its next may wait for somebody to type.
const (
	linger    = 3 * time.Second
	sqlLinger = 30 * time.Second
)

// A box is a container with its worker. After a success it is used again, which
// saves starting the worker and, within a job, connecting and fetching files.
type box struct {
	*container.Container
	resources tenancy.Resources
	job       uint64
	// analyst is set if its worker runs SQL. That keeps the user of its first job, and
	// so serves only the jobs of that one's owner.
	analyst string
	expiry  *time.Timer // while it is idle

	hatch                 *container.Hatch
	orderPipe, reportPipe *os.File
	orders                *gob.Encoder
	reports               *gob.Decoder
	kill                  context.CancelFunc
	exited                chan struct{}
	err                   error // the worker's, once it has exited
}

func (s *shelf) newBox(spec container.Spec, analyst string) (*box, error) {
	c, err := s.runtime.Create(spec)
	if err != nil {
		return nil, err
	}
	b := &box{Container: c, resources: spec.Resources, job: spec.Job, analyst: analyst, exited: make(chan struct{})}
	in, orders, errIn := os.Pipe()
	reports, out, errOut := os.Pipe()
	if err = errors.Join(errIn, errOut); err == nil {
		b.hatch, err = container.NewHatch()
	}
	if err != nil {
		for _, f := range []*os.File{in, orders, reports, out} {
			_ = f.Close() // it may be nil
		}
		return nil, errors.Join(err, c.Close())
	}
	b.orderPipe, b.reportPipe, b.orders, b.reports = orders, reports, gob.NewEncoder(orders), gob.NewDecoder(reports)
	var ctx context.Context
	ctx, b.kill = context.WithCancel(context.Background())
	// It is taken here, since an attempt that is cut short closes the hatch at any moment.
	var socket *net.UnixConn
	if analyst != "" {
		socket, _ = b.hatch.Socket() // without one, the worker reads over the network
	}
	go func() {
		defer close(b.exited)
		if analyst != "" {
			if socket != nil {
				defer socket.Close()    //nolint:errcheck // nothing is buffered
				go s.lend.Serve(socket) // ends with that, unless a disk hangs
			}
			b.err = c.Reside(ctx, residentArg, in, out, b.hatch)
		} else {
			b.err = c.Assist(ctx, workerArg, in, out, b.hatch)
		}
	}()
	return b, nil
}

// tell gives the worker an order. If it takes none it has ended, and that is the
// error to report.
func (b *box) tell(o order) { _ = b.orders.Encode(o) }

// stopWithin tells the worker to abandon its attempt, and kills it if it takes too long.
func (b *box) stopWithin(limit time.Duration) {
	_ = b.orderPipe.Close() // it may have been told already
	go func() {             // ends with the worker
		select {
		case <-time.After(limit):
			b.kill()
		case <-b.exited:
		}
	}()
}

func (b *box) wait() error {
	<-b.exited
	return b.err
}

func (b *box) alive() bool {
	select {
	case <-b.exited:
		return false
	default:
		return true
	}
}

func (b *box) close() {
	b.kill()
	<-b.exited
	b.hatch.Close()
	_, _ = b.orderPipe.Close(), b.reportPipe.Close() // pipes have nothing to flush
	_ = b.Close()                                    // whatever is left goes when the agent next starts
}

// A shelf keeps the boxes that are idle.
type shelf struct {
	runtime *container.Runtime
	lend    chunk.Lender

	mu   sync.Mutex
	idle []*box
}

// get returns a box for spec, preferably one that its job has used.
func (s *shelf) get(spec container.Spec, analyst string) (*box, error) {
	fits := func(b *box) bool { return b.resources == spec.Resources && b.analyst == analyst }
	b := s.take(func(b *box) bool { return fits(b) && b.job == spec.Job })
	if b == nil {
		b = s.take(fits)
	}
	if b != nil {
		if b.job = spec.Job; b.alive() && (analyst != "" || b.Renew(spec) == nil) {
			return b, nil
		}
		b.close()
	}
	b, err := s.newBox(spec, analyst)
	if err != nil {
		return nil, fmt.Errorf("make a container: %w", err)
	}
	return b, nil
}

func (s *shelf) take(match func(*box) bool) *box {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, b := range slices.Backward(s.idle) {
		if match(b) {
			b.expiry.Stop()
			s.idle = slices.Delete(s.idle, i, i+1)
			return b
		}
	}
	return nil
}

// put keeps a box whose attempt has succeeded.
func (s *shelf) put(b *box) {
	wait := linger
	if b.Throttle(false); b.analyst != "" {
		wait = sqlLinger
	} else if b.Clear() != nil {
		b.close()
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.idle = append(s.idle, b)
	b.expiry = time.AfterFunc(wait, func() {
		if s.take(func(o *box) bool { return o == b }) != nil {
			b.close()
		}
	})
}

// trim has the idle boxes for SQL closed, the oldest first, until the limits of the
// rest fit in memory. Their workers may keep all that they have used.
func (s *shelf) trim(memory int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range slices.Backward(s.idle) {
		switch {
		case b.analyst == "":
		case b.resources.Memory > memory:
			b.expiry.Reset(0)
		default:
			memory -= b.resources.Memory
		}
	}
}

// expire has the idle boxes closed now, and does not wait for that.
func (s *shelf) expire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range s.idle {
		b.expiry.Reset(0)
	}
}
