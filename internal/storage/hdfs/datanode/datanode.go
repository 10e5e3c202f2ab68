// Package datanode has a node speak HDFS's data-transfer protocol. It stores nothing itself: it
// reads and writes for the client as Fallow's own client would, under the ticket that the client
// has for a block token.
package datanode

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/porter"
	"github.com/fallow/fallow/internal/storage/hdfs"
	"github.com/fallow/fallow/internal/ticket"
	"github.com/fallow/fallow/internal/transfer"
	"github.com/fallow/fallow/internal/wire"

	_ "github.com/fallow/fallow/client" // provides porter.New
)

const (
	// maxExchanges may be under way. A reader's takes up to a window of memory.
	maxExchanges = 1024
	// maxMemory is for what writers have sent, and has yet to be committed.
	maxMemory = 256 << 20
	// maxBodyMemory is the part of that for Store, which keeps it for as long as its client
	// takes. The rest is for packets, whose memory comes free with each commit.
	maxBodyMemory = 192 << 20
	// leaderWait is how long a write outlasts a lack of leader, which no other node would
	// escape. Clients hang up after a minute.
	leaderWait = 50 * time.Second
	// busyWait is how long a writer is held up for the tenant before it is sent to another node.
	// Not every client can go there.
	busyWait = 10 * time.Second

	// What the leader has said of a file is used for up to maxAge, and so outlasts a user's
	// rights by no more. Clients ask anew for each small read.
	maxAge   = time.Minute
	maxKnown = 4096
)

// Config says which node a Node is.
type Config struct {
	Credential *auth.Credential
	Leader     wire.FilesClient
	// Blocks reads and writes the node's own replicas.
	Blocks transfer.Handler
	// Busy reports whether the tenant needs the node.
	Busy func() bool
	Log  *slog.Logger
}

// A Node moves data for clients that have tickets.
type Node struct {
	cfg       Config
	porter    porter.Porter
	exchanges atomic.Int32
	conns     atomic.Int32
	memory    *semaphore.Weighted
	bodies    *semaphore.Weighted

	mu    sync.Mutex
	known map[spot]sighting
}

// A spot is a place in the file that a ticket is for.
type spot struct {
	ticket string
	offset int64
}

type sighting struct {
	*wire.LocateResponse
	until time.Time
}

// New returns a Node.
func New(cfg Config) *Node {
	return &Node{
		cfg: cfg, porter: porter.New(cfg.Leader, cfg.Credential), known: map[spot]sighting{},
		memory: semaphore.NewWeighted(maxMemory), bodies: semaphore.NewWeighted(maxBodyMemory),
	}
}

// Close closes the connections to other nodes.
func (n *Node) Close() { n.porter.Close() }

// Admit counts an exchange until it leaves, unless the node is busy or has too many.
func (n *Node) Admit() (leave func(), err error) {
	if n.cfg.Busy() {
		return nil, fault.ErrBusy
	}
	leave = func() { n.exchanges.Add(-1) }
	if n.exchanges.Add(1) > maxExchanges {
		leave()
		return nil, fault.ErrCrowded
	}
	return leave, nil
}

// awaitIdle holds up a writer while the node is busy.
func (n *Node) awaitIdle(ctx context.Context) error {
	if !n.cfg.Busy() {
		return nil
	}
	for wait := backoff.For(busyWait); n.cfg.Busy(); {
		if !wait.Wait(ctx) {
			return fault.ErrBusy
		}
	}
	return nil
}

// under returns ctx for moving data under a ticket.
func (n *Node) under(ctx context.Context, signed []byte) context.Context {
	return transfer.WithinNode(ticket.Show(ctx, signed), n.cfg.Credential.Identity.Name, n.cfg.Blocks)
}

// A File is what a ticket lets its bearer read. Reads fail while the node is busy.
type File struct {
	io.ReaderAt
	Size      int64
	BlockSize int64

	blocks []*wire.Block // the first few from where it was opened
}

// Open returns the file that a ticket is for, ready to be read from offset. ctx governs the reads.
func (n *Node) Open(ctx context.Context, signed []byte, offset int64) (*File, error) {
	ctx = n.under(ctx, signed)
	located, err := n.locate(ctx, signed, offset)
	if err != nil {
		return nil, err
	}
	return &File{yielding{n.porter.Reader(ctx, located), n.cfg.Busy}, located.Info.GetSize(), hdfs.BlockSize(located.Info), located.Blocks}, nil
}

func (n *Node) locate(ctx context.Context, signed []byte, offset int64) (*wire.LocateResponse, error) {
	at := spot{string(signed), offset}
	n.mu.Lock()
	seen := n.known[at]
	n.mu.Unlock()
	if time.Now().Before(seen.until) {
		return seen.LocateResponse, nil
	}
	t, err := ticket.Check(n.cfg.Credential, signed)
	if err != nil {
		return nil, err
	} else if t.File == 0 {
		return nil, fault.Newf(fault.ErrUnauthenticated, "the block token is not for reading")
	}
	located, err := n.cfg.Leader.Locate(ctx, &wire.LocateRequest{File: t.File, Subcluster: t.Subcluster, Offset: offset})
	if err != nil {
		return nil, err
	} else if located.Info.GetDir() {
		return nil, fault.ErrIsDir
	}
	located.Blocks = slices.Clone(located.Blocks[:min(len(located.Blocks), 4)]) // most likely, one has all that will be read

	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.known) >= maxKnown {
		clear(n.known)
	}
	n.known[at] = sighting{located, time.Now().Add(min(maxAge, time.Until(time.Unix(t.Expires, 0))))}
	return located, nil
}

// yielding gives way to the tenant even where the bytes come from other nodes.
type yielding struct {
	from io.ReaderAt
	busy func() bool
}

func (y yielding) ReadAt(p []byte, offset int64) (int, error) {
	if y.busy() {
		return 0, fault.ErrBusy
	}
	return y.from.ReadAt(p, offset)
}

// check refuses a range that is not within f.
func (f *File) check(offset, length int64) error {
	if offset < 0 || length < 0 || length > f.Size-offset {
		return fmt.Errorf("%w: the file has %d bytes, and so not %d at %d", fs.ErrInvalid, f.Size, length, offset)
	}
	return nil
}
