package transfer

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

func random(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

// listen serves handle on loopback, and counts the connections.
func listen(t *testing.T, handle Handler) (*wire.Peer, *atomic.Int32) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var serving sync.WaitGroup
	conns := new(atomic.Int32)
	serving.Go(func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			conns.Add(1)
			serving.Go(func() {
				_, _ = io.CopyN(io.Discard, c, int64(len(Preamble)))
				Serve(t.Context(), c, handle)
			})
		}
	})
	t.Cleanup(func() {
		_ = l.Close()
		serving.Wait()
	})
	return &wire.Peer{Node: "head", Addr: l.Addr().String()}, conns
}

func newClient(t *testing.T) *Client {
	c := new(Client)
	t.Cleanup(c.Close)
	return c
}

func upload(ctx context.Context, c *Client, data []byte, pipeline ...*wire.Peer) error {
	u, err := c.Upload(ctx, pipeline, nil)
	if err != nil {
		return err
	}
	if _, err := u.Write(data); err != nil {
		u.Abort()
		return err
	}
	return u.Finish()
}

func TestExchangesShareAConnection(t *testing.T) {
	sizes, stored := make(chan int, 1), make(chan []byte, 1)
	peer, conns := listen(t, func(_ context.Context, req *wire.TransferRequest, body io.ReadWriter) error {
		if req.Length > 0 {
			_, err := body.Write(<-stored)
			return err
		}
		var data bytes.Buffer // reads in pieces both smaller and larger than a frame
		_, err := io.CopyN(&data, body, int64(<-sizes))
		stored <- data.Bytes()
		return err
	})
	c := newClient(t)
	for _, size := range []int{1, maxData - 1, maxData, maxData + 1, 5 * maxData} {
		sizes <- size
		data, got := random(size), make([]byte, size)
		if err := upload(t.Context(), c, data, peer); err != nil {
			t.Fatal(err)
		}
		if n, err := c.Read(t.Context(), peer, got, 0); err != nil || !bytes.Equal(got[:n], data) {
			t.Fatalf("read %d of %d bytes, with error %v", n, size, err)
		}
	}
	if conns.Load() != 1 {
		t.Errorf("%d connections were made", conns.Load())
	}
}

func TestReadThatEndsWrong(t *testing.T) {
	for name, c := range map[string]struct {
		sent, good int
		failure    error
	}{"with an error": {40, 40, fault.ErrCorrupt}, "too soon": {40, 40, nil}, "too late": {101, 0, nil}} {
		peer, _ := listen(t, func(_ context.Context, _ *wire.TransferRequest, body io.ReadWriter) error {
			_, err := body.Write(random(c.sent))
			return errors.Join(err, c.failure)
		})
		n, err := newClient(t).Read(t.Context(), peer, make([]byte, 100), 0)
		if n != c.good || err == nil || errors.Is(err, io.EOF) || c.failure != nil && !errors.Is(err, c.failure) {
			t.Errorf("%s: read %d bytes, with error %v", name, n, err)
		}
	}
}

func TestRefusalInterruptsAnUploadAndNamesItsHop(t *testing.T) {
	data := make([]byte, wire.MaxSegment)
	for want, failure := range map[string]error{"head": fault.ErrNoSpace, "last": &HopError{Hop: 1, Err: fault.ErrNoSpace}} {
		head, _ := listen(t, func(context.Context, *wire.TransferRequest, io.ReadWriter) error { return failure })
		err := upload(t.Context(), newClient(t), data, head, &wire.Peer{Node: "middle"}, &wire.Peer{Node: "last"})
		if hop, ok := errors.AsType[*HopError](err); !ok || hop.Node != want || !errors.Is(err, fault.ErrNoSpace) {
			t.Errorf("got error %v, want no space on %s", err, want)
		}
	}
}

func TestCancelEndsAStalledExchange(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	hungUp := make(chan error)
	peer, _ := listen(t, func(_ context.Context, _ *wire.TransferRequest, body io.ReadWriter) error {
		cancel()
		_, err := body.Read(make([]byte, 1))
		hungUp <- err
		return err
	})
	if _, err := newClient(t).Read(ctx, peer, make([]byte, 1), 0); !errors.Is(err, net.ErrClosed) {
		t.Errorf("the client got error %v", err)
	}
	if err := <-hungUp; !errors.Is(err, fault.ErrUnavailable) {
		t.Errorf("the server got error %v", err)
	}
}

func TestSilentPeerIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, _ := net.Pipe()
		began := time.Now()
		if Serve(t.Context(), c, nil); time.Since(began) != stall {
			t.Errorf("dropped after %v", time.Since(began))
		}
	})
}

// A tape is a connection that plays one byte string and records another.
type tape struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func (c *tape) Read(p []byte) (int, error)     { return c.in.Read(p) }
func (c *tape) Write(p []byte) (int, error)    { return c.out.Write(p) }
func (*tape) Close() error                     { return nil }
func (*tape) SetReadDeadline(time.Time) error  { return nil }
func (*tape) SetWriteDeadline(time.Time) error { return nil }

// encode returns a request that announces data, and a frame for each part.
func encode(parts ...string) []byte {
	var recording tape
	c, length := newConn(&recording), 0
	for _, p := range parts {
		length += len(p)
	}
	_ = c.sendMessage(requestFrame, &wire.TransferRequest{Length: int64(length)})
	for _, p := range parts {
		_ = c.send(dataFrame, []byte(p))
	}
	return recording.out.Bytes()
}

// decode serves input, and returns the bytes of each request and how each went.
func decode(input []byte) (bodies []string, errs []error) {
	Serve(context.Background(), &tape{in: bytes.NewReader(input)}, func(_ context.Context, req *wire.TransferRequest, body io.ReadWriter) error {
		var data bytes.Buffer
		_, err := io.CopyN(&data, body, max(req.Length, 0))
		bodies, errs = append(bodies, data.String()), append(errs, err)
		return err
	})
	return bodies, errs
}

func TestDamagedOrCutStreamPassesNoWrongByte(t *testing.T) {
	whole := encode("first", "second")
	if bodies, errs := decode(whole); !slices.Equal(bodies, []string{"firstsecond"}) || errs[0] != nil {
		t.Fatalf("got %q and errors %v", bodies, errs)
	}
	for at := range whole {
		inputs := [][]byte{whole[:at]}
		for bit := range 8 {
			flipped := bytes.Clone(whole)
			flipped[at] ^= 1 << bit
			inputs = append(inputs, flipped)
		}
		for _, input := range inputs {
			bodies, errs := decode(input)
			// Neither the end of the data nor the replica is to blame.
			if len(bodies) > 0 && (bodies[0] != "" && bodies[0] != "first" || errs[0] == nil || errors.Is(errs[0], io.EOF) || errors.Is(errs[0], fault.ErrCorrupt)) {
				t.Fatalf("%x gave %q and errors %v", input, bodies, errs)
			}
		}
	}
}

func FuzzServe(f *testing.F) {
	f.Add(encode("one", "", "two"))
	f.Add(slices.Concat(encode("one"), encode(), encode("two")))
	f.Add([]byte("Q\xff\xff\xff\xff\x00\x00\x00\x00"))
	f.Add([]byte("GET / HTTP/1.1\r\n\r\n"))
	f.Fuzz(func(t *testing.T, input []byte) {
		bodies, errs := decode(input)
		if i := slices.IndexFunc(errs, func(err error) bool { return err != nil }); i >= 0 && i != len(errs)-1 {
			t.Errorf("exchanges went on after a failure: %v", errs)
		}
		passed := 0
		for _, body := range bodies {
			passed += headerSize + len(body)
		}
		if passed > len(input) {
			t.Errorf("%d bytes of input made %q", len(input), bodies)
		}
	})
}

func TestTokens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		key := []byte("this node's")
		token := Sign(key, &wire.Grant{Block: 7, Right: &wire.Grant_Read{Read: &wire.ReadGrant{Length: 9}}})
		refused := func(what string, key, token []byte) {
			if _, err := Verify(key, token); !errors.Is(err, fault.ErrUnauthenticated) {
				t.Errorf("%s gave error %v", what, err)
			}
		}
		refused("another node's token", []byte("another node's"), token)
		refused("a node with no key yet", nil, Sign(nil, new(wire.Grant)))
		for at := range token {
			forged := bytes.Clone(token)
			forged[at]++
			refused("a changed token", key, forged)
			refused("a cut token", key, token[:at])
		}
		time.Sleep(tokenLifetime)
		if g, err := Verify(key, token); err != nil || g.Block != 7 || g.GetRead().GetLength() != 9 {
			t.Errorf("got grant %v and error %v", g, err)
		}
		time.Sleep(time.Second)
		refused("an expired token", key, token)
	})
}
