// Package client reads and writes a Fallow cluster's files and runs its jobs.
//
//	c, err := client.Dial("")
//	...
//	defer c.Close()
//	data, err := fs.ReadFile(c.FS(ctx), "books/moby-dick.txt")
//
// Paths are separated by slashes, and one that does not start with a slash is
// taken from the root. Errors about a path are *fs.PathError, and match the
// errors of io/fs and of this package under errors.Is.
package client

import (
	"context"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/transfer"
	"github.com/fallow/fallow/internal/wire"
)

// Errors to test for, beside fs.ErrNotExist, fs.ErrExist, fs.ErrPermission,
// fs.ErrInvalid and fs.ErrClosed.
var (
	ErrNotDir   = fault.ErrNotDir
	ErrIsDir    = fault.ErrIsDir
	ErrNotEmpty = fault.ErrNotEmpty
	// ErrNoSpace means that the space that would keep the copies apart is full,
	// or that a folder's quota would be exceeded.
	ErrNoSpace = fault.ErrNoSpace
	// ErrLeased means that another writer has the file open.
	ErrLeased = fault.ErrLeased
	// ErrLost means that some part of a file has no good copy.
	ErrLost = fault.ErrLost
	// ErrUnavailable means that the servers or nodes needed were busy or out of
	// reach for as long as the client waited.
	ErrUnavailable = fault.ErrUnavailable
	// ErrIncomplete comes with a list that lacks the part of a subcluster that is down. It
	// also matches ErrUnavailable.
	ErrIncomplete = fault.Newf(ErrUnavailable, "the list is incomplete")
	// ErrUnauthenticated means that the cluster does not accept the credential.
	ErrUnauthenticated = fault.ErrUnauthenticated
)

// A Client acts as one user of one cluster. It is safe for concurrent use.
type Client struct {
	patience     time.Duration
	node         string
	attributeAge time.Duration
	user         string

	leader *rpc.Leader
	files  wire.FilesClient
	jobs   wire.JobsClient
	data   transfer.Client
	slots  chan struct{} // one for each segment on its way
	leases leaseSet
	tail   tailState

	stop    context.CancelFunc
	running sync.WaitGroup
}

// An Option changes how a Client behaves.
type Option func(*Client)

// WithPatience sets how long an operation waits for a server to return, or for
// a node that is busy with its tenant. The default is one minute. For a server it
// waits five minutes at most, and five seconds if none has ever answered.
func WithPatience(d time.Duration) Option { return func(c *Client) { c.patience = d } }

// WithNode says which node the client runs on. It reads from that node where it
// can, and puts there the first copy of what it writes.
func WithNode(name string) Option { return func(c *Client) { c.node = name } }

// Dial returns a client for the credential file at path. An empty path stands
// for $FALLOW_CONFIG or else ~/.config/fallow/config. The connection is made
// when it is first needed.
func Dial(path string, opts ...Option) (*Client, error) {
	cred, err := auth.Load(path)
	if err != nil {
		return nil, err
	}
	return newClient(cred, opts)
}

// New is Dial for the contents of a credential file.
func New(credential []byte, opts ...Option) (*Client, error) {
	cred, err := auth.Parse(credential)
	if err != nil {
		return nil, err
	}
	return newClient(cred, opts)
}

func newClient(cred *auth.Credential, opts []Option) (c *Client, err error) {
	c = &Client{patience: time.Minute, user: cred.Identity.Name, slots: make(chan struct{}, maxSending)}
	c.data.Credential = cred
	for _, opt := range opts {
		opt(c)
	}
	if c.leader, err = rpc.DialLeader(cred, c.patience); err != nil {
		return nil, err
	}
	c.files = reclaiming{wire.NewFilesClient(cacheAttributes(c.leader, c.attributeAge))}
	c.jobs = wire.NewJobsClient(c.leader)

	var ctx context.Context
	ctx, c.stop = context.WithCancel(context.Background())
	c.running.Go(func() { c.leases.renew(ctx, wire.NewFilesClient(c.leader)) })
	return c, nil
}

// Close releases the client's connections. Close its writers first: what they
// have not synced is lost. Calls that need a server then fail with fs.ErrClosed.
func (c *Client) Close() error {
	c.stop()
	c.running.Wait()
	c.data.Close()
	return c.leader.Close()
}
