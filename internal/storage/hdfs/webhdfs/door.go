package webhdfs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/ration"
	"github.com/fallow/fallow/internal/storage/hdfs/datanode"
	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	"github.com/fallow/fallow/internal/ticket"
)

var doorCalls = ration.NewPool(1024)

// A door is WebHDFS as a DataNode serves it.
type door struct {
	node *datanode.Node
	own  *auth.Credential
}

// ServeNode serves those whom a Gateway has sent to the node whose credential is own. It treats
// conn as Gateway.ServeConn does.
func ServeNode(ctx context.Context, conn net.Conn, node *datanode.Node, own *auth.Credential) {
	const stall = 8 * time.Minute // a program streams at its own pace
	f := front{serve: (&door{node, own}).serve, maxHeader: 32 << 10, stall: stall, calls: doorCalls}
	f.ServeConn(ctx, conn)
}

var transfers = map[string]func(*door, *exchange) error{
	"GET OPEN":            (*door).read,
	"GET GETFILECHECKSUM": (*door).checksum,
	"PUT CREATE":          (*door).create,
	"POST APPEND":         (*door).append,
}

func (d *door) serve(x *exchange) error {
	transfer := transfers[x.r.Method+" "+x.op]
	if transfer == nil || len(x.ticket) == 0 {
		return illegalArgument.Newf("this is a node, which serves only what is redirected to it; ask at the --hdfs address of a server or a router")
	}
	// fsspec, which always asks for a range, does not look at the status of a node's reply.
	x.careless = x.op == "OPEN" && x.length < math.MaxInt64
	t, err := ticket.Check(d.own, x.ticket)
	if err != nil {
		return err
	} else if t.Path != x.path {
		return exception.AccessControl.Newf("the ticket is for %s; ask a server or a router for another", t.Path)
	} else if err := x.admit(t.Name); err != nil {
		return err
	}
	leave, err := patiently(x.ctx, d.node.Admit)
	if err != nil {
		return err
	}
	defer leave()
	switch err := transfer(d, x); {
	case errors.Is(err, fault.ErrIsDir):
		return exception.FileAlreadyExists.Newf("%s already exists as a directory", x.path)
	case err != nil:
		return fmt.Errorf("%s: %w", x.path, err)
	}
	return nil
}

// patiently waits out a busy tenant, since few clients of WebHDFS would try another node.
func patiently[T any](ctx context.Context, try func() (T, error)) (T, error) {
	for wait := backoff.For(patience); ; {
		if result, err := try(); !errors.Is(err, fault.ErrBusy) || !wait.Wait(ctx) {
			return result, err
		}
	}
}

type patientReader struct {
	ctx  context.Context
	from io.ReaderAt
}

func (r patientReader) ReadAt(p []byte, offset int64) (int, error) {
	return patiently(r.ctx, func() (int, error) { return r.from.ReadAt(p, offset) })
}

func (d *door) open(x *exchange) (*datanode.File, error) {
	f, err := d.node.Open(x.ctx, x.ticket, x.offset)
	if err == nil {
		f.ReaderAt = patientReader{x.ctx, f.ReaderAt}
	}
	return f, err
}

func (d *door) read(x *exchange) error {
	f, err := d.open(x)
	if err != nil {
		return err
	} else if x.offset > f.Size {
		return outOfRange(x, f.Size)
	}
	length := min(x.length, f.Size-x.offset)
	for window, err := range f.Windows(x.offset, length) {
		if err != nil {
			return err
		} else if !x.begun {
			x.begin(http.StatusOK, binaryType, length)
		}
		if _, err := x.Write(window); err != nil {
			return err
		}
	}
	if length == 0 {
		x.begin(http.StatusOK, binaryType, 0)
	}
	return nil
}
