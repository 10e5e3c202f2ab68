// Package blockserver puts a node's block store on the network: data for the
// holders of tokens, and upkeep for servers.
package blockserver

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"net"
	"os"
	"sync/atomic"

	"golang.org/x/time/rate"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/storage/blockstore"
	"github.com/fallow/fallow/internal/transfer"
	"github.com/fallow/fallow/internal/wire"
)

// maxTransfers bounds the exchanges in progress, and so their buffers.
const maxTransfers = 512

// A Server serves one block store.
type Server struct {
	wire.UnimplementedReplicasServer
	store     *blockstore.Store
	peers     transfer.Client
	bandwidth *rate.Limiter
	repairs   *rate.Limiter
	tokenKey  atomic.Pointer[[]byte]
	busy      atomic.Bool
	moved     chan struct{}
	transfers atomic.Int32
	leaving   departures
}

// New returns a server that reads and writes the store at up to bandwidth bytes a
// second, unless that is zero, of which up to repairRate go to fetching replicas.
// It accepts no token before SetTokenKey.
func New(store *blockstore.Store, bandwidth, repairRate int64) *Server {
	s := &Server{
		store: store, moved: make(chan struct{}, 1), leaving: departures{byDisk: map[*blockstore.Disk]uint64{}},
		bandwidth: newBandwidth(bandwidth), repairs: rate.NewLimiter(rate.Limit(repairRate), fetchWindow),
	}
	s.SetTokenKey(nil)
	return s
}

// SetCredential sets how the node proves itself to others, for encrypted
// connections. It must be called before the server is used.
func (s *Server) SetCredential(own *auth.Credential) { s.peers.Credential = own }

// SetTokenKey sets the key that tokens must be signed with.
func (s *Server) SetTokenKey(key []byte) { s.tokenKey.Store(&key) }

// SetBusy sets whether the tenant needs the node, so that data is refused and
// transfers under way are broken off.
func (s *Server) SetBusy(busy bool) { s.busy.Store(busy) }

// Busy reports what SetBusy last set.
func (s *Server) Busy() bool { return s.busy.Load() }

// Close closes the server's connections to other nodes.
func (s *Server) Close() { s.peers.Close() }

// ServeConn serves a data connection whose preamble has been read.
func (s *Server) ServeConn(ctx context.Context, conn net.Conn) { transfer.Serve(ctx, conn, s.Handle) }

// Handle is a transfer.Handler.
func (s *Server) Handle(ctx context.Context, req *wire.TransferRequest, body io.ReadWriter) error {
	grant, err := transfer.Verify(*s.tokenKey.Load(), req.Token)
	if err != nil {
		return err
	}
	if s.busy.Load() {
		return fault.ErrBusy
	}
	defer s.transfers.Add(-1)
	if s.transfers.Add(1) > maxTransfers {
		return fault.ErrCrowded
	}
	if write := grant.GetWrite(); write != nil {
		return s.write(ctx, grant.Block, write, req.Downstream, pacedReader{ctx, s, body}, transfer.MeterOf(body))
	}
	read := grant.GetRead()
	if req.Offset < 0 || req.Length < 0 || req.Length > read.GetLength()-req.Offset {
		return fault.Newf(fs.ErrPermission, "the token does not cover %d bytes at %d", req.Length, req.Offset)
	}
	return s.store.Read(pacedWriter{ctx, s, body}, grant.Block, read.GetGen(), req.Offset, req.Length)
}

// write stores a segment while passing it on, so that the nodes of a pipeline
// write and sync side by side.
func (s *Server) write(ctx context.Context, block uint64, g *wire.WriteGrant, downstream []*wire.Peer, body io.Reader, meter *transfer.Meter) error {
	segment := blockstore.Segment{ID: block, BaseGen: g.BaseGen, Gen: g.Gen, Offset: g.Offset, Length: g.Length}
	var next string
	if len(downstream) > 0 {
		next = downstream[0].Addr
	}
	if next != g.Next {
		return fault.Newf(fs.ErrPermission, "the token is for another pipeline")
	}
	meter.Throttled(float64(s.bandwidth.Limit()))
	if g.Source != nil {
		if err := s.catchUp(ctx, block, g); err != nil {
			return err
		}
		meter.Reset()
	}
	if len(downstream) == 0 {
		return s.store.Write(ctx, segment, body)
	}
	upload, err := s.peers.Forward(ctx, downstream, meter)
	if err != nil {
		return err
	}
	if err := s.store.Write(ctx, segment, &relay{from: body, to: upload}); err != nil {
		upload.Abort()
		return err
	}
	return upload.Finish()
}

// catchUp copies what is committed of a block whose pipeline this node joins.
func (s *Server) catchUp(ctx context.Context, block uint64, g *wire.WriteGrant) error {
	if err := s.leaving.check(block); err != nil {
		return err
	}
	source := &fetcher{ctx: ctx, server: s, sources: []*wire.Peer{g.Source}, length: g.Offset, awaited: true}
	err := s.store.Replace(ctx, block, g.BaseGen, g.Offset, source)
	if errors.Is(err, fault.ErrStale) {
		return nil // it has a later replica, from an earlier try, which the write will check
	}
	return err
}

// relay is io.TeeReader, but returns no bytes along with an error, which
// io.ReadFull would drop.
type relay struct {
	from io.Reader
	to   io.Writer
}

func (r *relay) Read(p []byte) (int, error) {
	n, err := r.from.Read(p)
	if err != nil {
		return 0, err
	}
	if _, err := r.to.Write(p[:n]); err != nil {
		return 0, err
	}
	return n, nil
}

// Lend is Handle for a process on this node that reads the file itself.
func (s *Server) Lend(token []byte) (f *os.File, terms chunk.Terms, err error) {
	grant, err := transfer.Verify(*s.tokenKey.Load(), token)
	switch read := grant.GetRead(); {
	case err != nil:
	case read == nil:
		err = fs.ErrPermission
	case s.busy.Load():
		err = fault.ErrBusy
	default:
		terms.Readable = read.Length
		f, terms.Replica, err = s.store.Lend(grant.Block, read.Gen, read.Length)
	}
	return f, terms, err
}
