// Package ipc is the server's side of Hadoop's RPC: it frames, authenticates and
// multiplexes calls, and knows nothing of what they mean.
//
// A client sends a preamble, authenticates by SASL if it holds a token, and sends a
// context. After that each frame is a call, and replies go back in any order.
package ipc

import (
	"bufio"
	"context"
	"errors"
	"log/slog"
	"net"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/lobby"
	"github.com/fallow/fallow/internal/ration"
	"github.com/fallow/fallow/internal/storage/hdfs/delegation"
)

const (
	maxGreeting = 8 << 10 // a frame from a client that is not yet admitted
	maxFrame    = 128 << 10
	maxMessage  = 16 << 10 // of an exception
	maxClientID = 16

	maxConns     = 16384
	maxCalls     = 4096 // from a request's first byte to its reply's last
	maxConnCalls = 256
	// Replies that wait to be sent are counted in whole pages, so small ones are free.
	page     = 64 << 10
	maxPages = 4096

	handshakeTime = 20 * time.Second
	frameTime     = time.Minute     // to send a request that has begun, or to take a reply
	idleTime      = 5 * time.Minute // with no call in flight
	farewellTime  = 2 * time.Second
)

// A Caller is whom a connection belongs to.
type Caller struct {
	auth.Identity
	Until time.Time // when the token expires; zero without one
}

// A Call is one request.
type Call struct {
	Caller           auth.Identity
	From             net.Addr
	Protocol, Method string
	Request          []byte // the message, without its length
	// Client and ID stay the same when a call is sent again. Client may be empty.
	Client      []byte
	ID, Retries int32
}

// A Server answers the connections that it is given. Its fields must not change once it has one.
type Server struct {
	Tokens *delegation.Keeper
	// Simple takes the word of a client without a token, and gives it the role auth.Claimed.
	Simple bool
	// Handle is called concurrently, with a context that ends with the connection. Its
	// error reaches the client by exception.Of. A nil reply is an empty one.
	Handle func(context.Context, *Call) (proto.Message, error)
	Log    *slog.Logger

	once                sync.Once
	conns, calls, pages *ration.Pool // by user
}

// ServeConn serves conn from its first byte, until it or ctx ends. When it returns, conn is
// closed and its calls have ended.
func (s *Server) ServeConn(ctx context.Context, conn net.Conn) {
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	c := s.connect(conn, hangUp)

	err := fault.Contain(func() error { return c.serve(ctx) })
	if f, ok := errors.AsType[*fatal](err); ok {
		if s.Log != nil {
			s.Log.Debug("closing a Hadoop client's connection", "from", conn.RemoteAddr(), "reason", f)
		}
		c.calls.Wait()
		c.farewell(f)
	}
	hangUp()
	_ = conn.Close() // all that could be said has been
	c.calls.Wait()
}

func (s *Server) connect(conn net.Conn, hangUp func()) *connection {
	s.once.Do(func() {
		s.conns = ration.NewPool(min(maxConns, lobby.Descriptors()/4))
		s.calls, s.pages = ration.NewPool(maxCalls), ration.NewPool(maxPages)
	})
	return &connection{server: s, conn: conn, in: bufio.NewReader(conn), hangUp: hangUp, slots: make(chan struct{}, maxConnCalls)}
}
