package transfer

import (
	"bytes"
	"context"
	"io"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/wire"
)

// A tap keeps all that passes over a connection.
type tap struct {
	net.Conn
	heard *bytes.Buffer
}

func (c tap) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.heard.Write(p[:n])
	return n, err
}

func (c tap) Write(p []byte) (int, error) {
	c.heard.Write(p)
	return c.Conn.Write(p)
}

func TestSealedPeers(t *testing.T) {
	issue := func(role auth.Role, name string, by *auth.Authority) *auth.Credential {
		cred, err := by.Issue(auth.Identity{Role: role, Name: name})
		if err != nil {
			t.Fatal(err)
		}
		return cred
	}
	ours, _ := auth.NewAuthority()
	theirs, _ := auth.NewAuthority()
	node, user, secret := issue(auth.Agent, "n1", ours), issue(auth.User, "etl", ours), []byte("what the block holds")
	for name, c := range map[string]struct {
		caller             *auth.Credential
		node               string
		sealed, sealedOnly bool
		want               string // in the error
	}{
		"plain":                 {caller: user, node: "n1"},
		"sealed":                {caller: user, node: "n1", sealed: true, sealedOnly: true},
		"a sealed token, plain": {caller: user, node: "n1", sealedOnly: true, want: "only be moved over an encrypted connection"},
		"another node":          {caller: user, node: "n2", sealed: true, want: `instead of "n2"`},
		"another cluster":       {caller: issue(auth.User, "etl", theirs), node: "n1", sealed: true, want: "unknown authority"},
	} {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		var heard bytes.Buffer
		var serving sync.WaitGroup
		serving.Go(func() {
			raw, _ := l.Accept()
			conn, start := net.Conn(tap{raw, &heard}), make([]byte, len(Preamble))
			if _, _ = io.ReadFull(conn, start); string(start) == SealedPreamble {
				conn = Unseal(conn, node)
			}
			Serve(t.Context(), conn, func(_ context.Context, _ *wire.TransferRequest, body io.ReadWriter) error {
				_, err := body.Write(secret)
				return err
			})
		})
		client, got, token := &Client{Credential: c.caller}, make([]byte, len(secret)), Sign([]byte("key"), &wire.Grant{Sealed: c.sealedOnly})
		_, err = client.Read(t.Context(), &wire.Peer{Node: c.node, Addr: l.Addr().String(), Token: token, Sealed: c.sealed}, got, 0)
		client.Close()
		serving.Wait()
		_ = l.Close()

		switch overheard := bytes.Contains(heard.Bytes(), secret); {
		case c.want != "" && (err == nil || !strings.Contains(err.Error(), c.want) || overheard):
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		case c.want == "" && (err != nil || !bytes.Equal(got, secret) || overheard == c.sealed || bytes.Contains(heard.Bytes(), token) == c.sealed):
			t.Errorf("%s: read %q, %v; overheard: %t", name, got, err, overheard)
		}
	}
}

func TestByDefaultOnlyLoopbackIsPlain(t *testing.T) {
	for addr, want := range map[string]bool{"127.0.0.2:7710": false, "[::1]:7710": false, "192.0.2.1:7710": true, "[2001:db8::1]:7710": true, "web-1:7710": true} {
		if Encryption("").Covers(addr) != want || OffLoopback.Covers(addr) != want || !Always.Covers(addr) || Never.Covers(addr) {
			t.Errorf("%s is covered wrongly", addr)
		}
	}
}
