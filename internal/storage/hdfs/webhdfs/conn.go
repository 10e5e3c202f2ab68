// Package webhdfs serves HDFS's REST protocol. A Gateway, on a server or a router, turns requests
// into calls of the package namenode, which has the rules. It redirects those that move data to a
// node, with a ticket in place of the caller's token.
package webhdfs

import (
	"context"
	"io"
	"log"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/lobby"
	"github.com/fallow/fallow/internal/ration"
)

const (
	headerTime = 20 * time.Second
	idleTime   = time.Minute
	// patience is how long a request waits for its turn, or for a busy node. Java waits a minute.
	patience = 45 * time.Second
)

// conns are those that have left the lobby, by user. Like that, they are the process's.
var conns = ration.NewPool(min(4096, lobby.Descriptors()/8))

// Begins reports whether a connection's first four bytes are those of an HTTP request.
func Begins(start []byte) bool {
	return slices.Contains([]string{"GET ", "PUT ", "POST", "DELE", "HEAD", "OPTI"}, string(start))
}

// A front is what a gateway and a node have in common: HTTP, within limits.
type front struct {
	serve     func(*exchange) error
	maxHeader int
	// stall is how long a client may keep a body waiting, its own or the reply's.
	stall time.Duration
	calls *ration.Pool // by user
}

// ServeConn serves conn from its first byte, until it or ctx ends. When it returns, conn is closed
// and its requests have ended.
func (f *front) ServeConn(ctx context.Context, conn net.Conn) {
	c := &connection{Conn: conn, front: f, closed: make(chan struct{})}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	server := &http.Server{
		Handler: c, BaseContext: func(net.Listener) context.Context { return ctx }, DisableGeneralOptionsHandler: true,
		MaxHeaderBytes: f.maxHeader, ReadHeaderTimeout: headerTime, WriteTimeout: headerTime, IdleTimeout: idleTime,
		ErrorLog: log.New(io.Discard, "", 0), // panics are logged by fault.Contain
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				close(c.closed)
			}
		},
	}
	_ = server.Serve(&lone{conn: c}) // always net.ErrClosed
	if c.user != "" {
		conns.Give(c.user)
	}
}

type connection struct {
	net.Conn
	front  *front
	user   string // whom it counts against, once it has left the lobby
	closed chan struct{}
}

// lone is a listener with one connection, which it does not outlast.
type lone struct {
	conn  *connection
	taken bool
}

func (l *lone) Accept() (net.Conn, error) {
	if l.taken {
		<-l.conn.closed
		return nil, net.ErrClosed
	}
	l.taken = true
	return l.conn.Conn, nil
}

func (l *lone) Close() error   { return nil }
func (l *lone) Addr() net.Addr { return l.conn.LocalAddr() }

func (c *connection) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := newExchange(c, w, r)
	defer func() {
		if x.user != "" {
			c.front.calls.Give(x.user)
		}
	}()
	err := fault.Contain(func() (err error) {
		if x.request, err = parseRequest(r.URL); err != nil {
			return err
		}
		return c.front.serve(x)
	})
	if err != nil {
		x.fail(err)
	}
}

// admit waits for the turn of a user who has authenticated. A connection beyond the user's
// share is served too, but stays in the lobby.
func (x *exchange) admit(user string) error {
	c := x.conn
	if c.user == "" {
		if _, ok := conns.TryTake(user); ok {
			c.user = user
			lobby.Admit(c.Conn)
		}
	}
	ctx, cancel := context.WithTimeout(x.ctx, patience)
	defer cancel()
	if c.front.calls.Take(ctx, user) != nil {
		return fault.Newf(fault.ErrBusy, "%s has too many requests in progress; try again", user)
	}
	x.user = user
	return nil
}
