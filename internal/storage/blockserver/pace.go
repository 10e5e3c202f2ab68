package blockserver

import (
	"context"
	"io"

	"golang.org/x/time/rate"

	"github.com/fallow/fallow/internal/fault"
)

// paceStep is the most that moves between two looks at the limit and the busy flag.
const paceStep = 256 << 10

// newBandwidth returns a limit that lets half a second's worth go by at once, so
// that a node that has been quiet serves a block without delay.
func newBandwidth(bytesPerSecond int64) *rate.Limiter {
	if bytesPerSecond == 0 {
		return rate.NewLimiter(rate.Inf, 0)
	}
	return rate.NewLimiter(rate.Limit(bytesPerSecond), int(max(bytesPerSecond/2, fetchWindow)))
}

// pace waits until n more bytes fit in the node's bandwidth. It fails if the
// node is busy by then.
func (s *Server) pace(ctx context.Context, n int) error {
	if err := s.bandwidth.WaitN(ctx, n); err != nil {
		return err
	}
	if s.busy.Load() {
		return fault.ErrBusy
	}
	select {
	case s.moved <- struct{}{}:
	default:
	}
	return nil
}

// Moved returns a channel that is ready if data has moved since it was last read.
func (s *Server) Moved() <-chan struct{} { return s.moved }

type pacedReader struct {
	ctx    context.Context
	server *Server
	r      io.Reader
}

// Read returns no bytes along with an error, which io.ReadFull would drop.
func (p pacedReader) Read(buf []byte) (int, error) {
	n, err := p.r.Read(buf[:min(len(buf), paceStep)])
	if err == nil {
		err = p.server.pace(p.ctx, n)
	}
	if err != nil {
		return 0, err
	}
	return n, nil
}

// A pacedWriter takes the pieces that a store reads, of up to paceStep bytes.
type pacedWriter struct {
	ctx    context.Context
	server *Server
	w      io.Writer
}

func (p pacedWriter) Write(piece []byte) (int, error) {
	if err := p.server.pace(p.ctx, len(piece)); err != nil {
		return 0, err
	}
	return p.w.Write(piece)
}
