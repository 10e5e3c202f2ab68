package ensemble

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/lobby"
)

const (
	helloTimeout = 10 * time.Second
	// peerTimeout is what etcd's own listener allows a write. One that is stuck
	// keeps a member from using a new connection to the same peer.
	peerTimeout = 5 * time.Second
)

// Sort takes a new connection to the server's port. It keeps one that is from
// another's etcd, and returns any other as it came, or nil.
func (m *Member) Sort(conn net.Conn) net.Conn {
	// Only gRPC offers HTTP/2. The handshake is broken off once that is known.
	var read bytes.Buffer
	var hello *tls.ClientHelloInfo
	_ = conn.SetReadDeadline(time.Now().Add(helloTimeout)) // fails only if closed, as will the read
	_ = tls.Server(diverted{conn, io.TeeReader(conn, &read), io.Discard}, &tls.Config{
		GetConfigForClient: func(h *tls.ClientHelloInfo) (*tls.Config, error) {
			hello = h
			return nil, io.EOF
		},
	}).Handshake()

	rewound := diverted{conn, io.MultiReader(&read, conn), conn}
	switch {
	case hello == nil || conn.SetReadDeadline(time.Time{}) != nil:
	case slices.Contains(hello.SupportedProtos, "h2"):
		return rewound
	case m.peers != nil:
		m.peers.Hand(impatient{rewound})
		return nil
	}
	_ = conn.Close()
	return nil
}

type diverted struct {
	net.Conn
	r io.Reader
	w io.Writer
}

func (c diverted) Read(p []byte) (int, error)  { return c.r.Read(p) }
func (c diverted) Write(p []byte) (int, error) { return c.w.Write(p) }

type impatient struct{ net.Conn }

func (c impatient) Write(p []byte) (int, error) {
	_ = c.SetWriteDeadline(time.Now().Add(peerTimeout)) // fails only if closed, as will the write
	return c.Conn.Write(p)
}

// peerListener admits only the cluster's servers.
func peerListener(l net.Listener, cred *auth.Credential) net.Listener {
	return tls.NewListener(l, &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		cfg := cred.ServerTLS()
		cfg.VerifyConnection = func(s tls.ConnectionState) error {
			if id, err := auth.IdentityOf(s.PeerCertificates[0]); err != nil || id.Role != auth.Server {
				return errors.New("only a server may talk to etcd")
			}
			lobby.Admit(hello.Conn)
			return nil
		}
		return cfg, nil
	}})
}
