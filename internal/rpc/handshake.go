package rpc

import (
	"net"
	"sync"
	"time"

	"google.golang.org/grpc/credentials"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/lobby"
)

// farewell is how long a connection that is refused stays, to be told why.
const farewell = 2 * time.Second

// A doorman is TLS that counts each caller's connections.
type doorman struct {
	credentials.TransportCredentials
	load *load
}

// A pass is what a handshake has settled.
type pass struct {
	credentials.TLSInfo
	caller  auth.Identity
	refusal error // of every call on the connection
	hangUp  func()
}

func (d doorman) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn, info, err := d.TransportCredentials.ServerHandshake(raw)
	if err != nil {
		return nil, nil, err
	}
	p := pass{TLSInfo: info.(credentials.TLSInfo), hangUp: func() { _ = raw.Close() }} // it may have closed
	var give func()
	if p.caller, p.refusal = identify(p.TLSInfo); p.refusal == nil {
		give, p.refusal = try(d.load.conns, p.caller, "connections")
	}
	if p.refusal != nil {
		time.AfterFunc(farewell, p.hangUp)
		return conn, p, nil //nolint:nilerr // a handshake that fails could not say why
	}
	lobby.Admit(raw)
	return counted{conn, sync.OnceFunc(give)}, p, nil
}

func identify(info credentials.TLSInfo) (auth.Identity, error) {
	if len(info.State.VerifiedChains) == 0 {
		return auth.Identity{}, fault.ErrUnauthenticated
	}
	caller, err := auth.IdentityOf(info.State.VerifiedChains[0][0])
	if err != nil {
		return caller, fault.Newf(fault.ErrUnauthenticated, "%v: %v", fault.ErrUnauthenticated, err)
	}
	return caller, nil
}

type counted struct {
	net.Conn
	give func()
}

func (c counted) Close() error {
	c.give()
	return c.Conn.Close()
}
