package transfer

import (
	"bytes"
	"errors"
	"io"
	"math"
	"net"
	"slices"
	"strconv"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/wire"
)

func (*tape) RemoteAddr() net.Addr { return new(net.TCPAddr) }

func FuzzToken(f *testing.F) {
	key := []byte("this node's")
	payload, _ := proto.Marshal(&wire.Grant{Block: 7, Expires: math.MaxInt64})
	signed := slices.Concat(payload, signature(key, payload))
	f.Add(signed)
	f.Add(payload)
	f.Fuzz(func(t *testing.T, token []byte) {
		g, err := Verify(key, token)
		if described := Describe(token); (err == nil) != bytes.Equal(token, signed) || err == nil && !proto.Equal(g, described) {
			t.Fatalf("got %v and error %v, described as %v", g, err, described)
		}
	})
}

// framed turns a script of kinds, lengths and payloads into frames whose checksums
// are right, which chance would not make them. It also returns the leading data.
func framed(script []byte) (c *conn, data []byte) {
	recording := new(tape)
	for out, leading := newConn(recording), true; len(script) >= 2; {
		kind, payload := script[0], script[2:min(2+int(script[1]), len(script))]
		_ = out.send(kind, payload) // a tape takes everything
		if leading = leading && kind == dataFrame; leading {
			data = append(data, payload...)
		}
		script = script[2+len(payload):]
	}
	return newConn(&tape{in: bytes.NewReader(recording.out.Bytes())}), data
}

func FuzzReplies(f *testing.F) {
	f.Add([]byte("D\x02abD\x01cR\x00"), uint8(3))
	f.Add([]byte("A\x02\x08\x01R\x06\x0a\x02\x08\x0e\x10\x09"), uint8(0))
	f.Fuzz(func(t *testing.T, script []byte, length uint8) {
		c, data := framed(script)
		p := make([]byte, length)
		if n, err := (exchange{conn: c}).receive(p); !bytes.HasPrefix(data, p[:n]) || err == nil && n != len(p) || errors.Is(err, io.EOF) {
			t.Fatalf("a read of %d bytes got %q of %q and error %v", length, p[:n], data, err)
		}

		c, _ = framed(script)
		u := &Upload{x: exchange{conn: c}, pipeline: []*wire.Peer{{Node: "0"}, {Node: "1"}}, answered: make(chan struct{})}
		u.readErr = u.listen(func(a Ack) {
			if a.Hop < 0 || a.Hop > 1 {
				t.Errorf("got %+v", a)
			}
		})
		close(u.answered)
		err := u.await(0, nil)
		if hop, ok := errors.AsType[*HopError](err); err != nil && (!ok || hop.Node != strconv.Itoa(hop.Hop)) {
			t.Fatalf("a write got error %v, which blames none of its nodes", err)
		}
	})
}
