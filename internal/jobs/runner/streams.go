package runner

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/stream"
	"github.com/fallow/fallow/internal/transfer"
	"github.com/fallow/fallow/internal/wire"
)

// An attempt's input is closed after this much, so that no more can be lost with it.
const (
	longestUncommitted = time.Minute
	mostUncommitted    = 1 << 30
)

// Stream implements wire.TasksServer.
func (r *Runner) Stream(call wire.Tasks_StreamServer) error {
	first, err := call.Recv()
	if err != nil {
		return err
	}
	open := first.GetOpen()
	if open.GetSlice() <= 0 {
		return fault.Newf(fs.ErrInvalid, "a stream must start with the order to open it")
	}
	cred, err := r.Node.As(open.Certificate, open.Key)
	if err != nil {
		return err
	}
	files, err := connect(cred.Marshal(), r.Node.Identity.Name)
	if err != nil {
		return err
	}
	defer func() { _ = files.Close() }()

	send := func(news *wire.StreamNews) { _ = call.Send(news) } // a failure ends Recv too
	ctx := transfer.WithShortcut(call.Context(), r.Node.Identity.Name, func(ctx context.Context, req *wire.TransferRequest, body io.ReadWriter) error {
		err := r.Blocks(ctx, req, body)
		if errors.Is(err, fault.ErrUnauthenticated) {
			return transfer.ErrDetour // the token may be for a node of the same name in another subcluster
		}
		return err
	})
	s := stream.New(ctx, r.Disks, stream.Config{Slice: open.Slice, ByReference: open.ByReference, Send: send, Open: func(ctx context.Context, p *wire.Piece) (input.File, error) {
		return openPiece(ctx, files, p)
	}})
	defer s.Close()
	r.streams.Store(open.Id, s)
	defer r.streams.Delete(open.Id)

	send(&wire.StreamNews{News: &wire.StreamNews_Disks{Disks: uint32(r.Disks.Count)}})
	for {
		order, err := call.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		s.Obey(order)
	}
}

// feeder returns the feeder of a task that reads a stream, or else nil.
func (r *Runner) feeder(task *wire.Task) (*stream.Feeder, error) {
	if task.Stream == 0 {
		return nil, nil
	}
	s, ok := r.streams.Load(task.Stream)
	if !ok {
		return nil, stream.ErrClosed
	}
	// An attempt that is doing well must not run into its timeout, nor fill its
	// scratch folder with what waits to be sorted.
	limits := stream.Limits{Time: longestUncommitted, Bytes: mostUncommitted}
	if task.Timeout > 0 {
		limits.Time = min(limits.Time, time.Duration(task.Timeout)/2)
	}
	if scratch := r.Runtime.ScratchLimit(); scratch > 0 {
		limits.Bytes = min(limits.Bytes, scratch/8)
	}
	return s.(*stream.Stream).Feeder(task.Attempt, formatOf(task), limits), nil
}

func formatOf(task *wire.Task) input.Format {
	return input.Format{Kind: input.Kind(task.Format.GetKind()), Record: task.Format.GetRecord()}
}

func connect(credential []byte, node string) (*client.Client, error) {
	return client.New(credential, client.WithNode(node), client.WithPatience(patience))
}

// open returns a file that need not be closed: it holds nothing but memory.
func open(ctx context.Context, files *client.Client, path string) (input.File, uint64, error) {
	f, err := files.Open(ctx, path)
	if err != nil {
		return input.File{}, 0, err
	}
	info, err := f.Stat()
	return input.File{ReaderAt: f, Path: path, Size: info.Size()}, info.(*client.FileInfo).ID(), err
}

// openPiece returns a piece's file as it was when the job was submitted.
func openPiece(ctx context.Context, files *client.Client, p *wire.Piece) (input.File, error) {
	f, id, err := open(ctx, files, p.Path)
	if f.Size = p.FileSize; err == nil && id != p.File {
		err = fmt.Errorf("input %s has been replaced since the job was submitted", p.Path)
	}
	return f, err
}
