package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/lobby"
)

// The ports of daemons whose --listen names none.
const (
	serverPort = "7700"
	agentPort  = "7710"
)

// portWait is for a daemon's last run to let go of its port, which a child that
// it has just forked holds too.
const portWait = 2 * time.Second

// listen opens HOST[:PORT]. The default host is loopback.
func listen(ctx context.Context, flag, addr, defaultPort string) (net.Listener, error) {
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		host, port = strings.Trim(addr, "[]"), defaultPort
	}
	for wait := backoff.For(portWait); ; {
		l, err := net.Listen("tcp", net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port))
		if err == nil {
			return l, nil
		}
		if !errors.Is(err, syscall.EADDRINUSE) || !wait.Wait(ctx) {
			return nil, fmt.Errorf("%w; choose another address with %s", err, flag)
		}
	}
}

// accept serves each of l's connections in a goroutine until ctx ends. Then it
// closes l and waits for them. They are in the lobby until they authenticate.
func accept(ctx context.Context, l net.Listener, serve func(net.Conn)) {
	var conns sync.WaitGroup
	defer conns.Wait()
	defer context.AfterFunc(ctx, func() { _ = l.Close() })()
	for wait := new(backoff.Backoff); ; {
		conn, err := l.Accept()
		if err == nil {
			wait = new(backoff.Backoff)
			lobby.Enter(ctx, conn)
			conns.Go(func() { serve(conn) })
		} else if errors.Is(err, net.ErrClosed) || !wait.Wait(ctx) { // such as too many open files
			return
		}
	}
}
