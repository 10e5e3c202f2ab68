package transfer

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
)

// SealedPreamble takes the place of Preamble on a connection that goes on in TLS.
const SealedPreamble = "FLS\x01"

// An Encryption says which nodes' block traffic goes over TLS.
type Encryption string

// The choices. The zero value is OffLoopback.
const (
	OffLoopback Encryption = "auto"
	Always      Encryption = "always"
	Never       Encryption = "never"
)

// ParseEncryption reads one of the choices.
func ParseEncryption(s string) (Encryption, error) {
	if e := Encryption(s); e == OffLoopback || e == Always || e == Never {
		return e, nil
	}
	return "", fmt.Errorf("use %s, %s or %s", OffLoopback, Always, Never)
}

// Covers reports whether traffic to the node at addr is encrypted.
func (e Encryption) Covers(addr string) bool {
	if e == Always || e == Never {
		return e == Always
	}
	at, err := netip.ParseAddrPort(addr)
	return err != nil || !at.Addr().IsLoopback()
}

// Unseal returns what is inside a connection whose SealedPreamble has been read.
func Unseal(c net.Conn, own *auth.Credential) net.Conn {
	return sealed{tls.Server(c, own.ServerTLS())}
}

func seal(ctx context.Context, c net.Conn, own *auth.Credential, node string) (net.Conn, error) {
	if own == nil || node == "" {
		return nil, errors.New("an encrypted connection needs a credential and a node's name")
	}
	ctx, cancel := context.WithTimeout(ctx, stall)
	defer cancel()
	conn := tls.Client(c, own.ClientTLS(auth.Agent, node))
	if err := conn.HandshakeContext(ctx); err != nil {
		return nil, fmt.Errorf("start an encrypted connection: %w", err)
	}
	return sealed{conn}, nil
}

type sealed struct{ *tls.Conn }

// Close does not wait to say goodbye. Frames tell where the data ends.
func (c sealed) Close() error { return c.NetConn().Close() }

// checkSealed refuses a token that may be used only in TLS, if c is not.
func checkSealed(c net.Conn, token []byte) error {
	switch c.(type) {
	case sealed, inside:
		return nil
	}
	if Describe(token).GetSealed() {
		return fault.Newf(fs.ErrPermission, "this node's blocks may only be moved over an encrypted connection")
	}
	return nil
}
