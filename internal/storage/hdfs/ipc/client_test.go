package ipc

import (
	"context"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/storage/hdfs/delegation"
	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	"github.com/fallow/fallow/internal/storage/hdfs/ipcpb"
)

var etl = auth.Identity{Role: auth.User, Name: "etl", Serial: 7}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newKeeper() *delegation.Keeper { return delegation.NewKeeper(must(auth.NewAuthority())) }

// inBubble runs a test on fake time, beside a server whose "wait" ends when release is closed.
func inBubble(t *testing.T, simple bool, test func(t *testing.T, s *Server, release chan struct{})) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		test(t, &Server{Tokens: newKeeper(), Simple: simple, Handle: func(ctx context.Context, c *Call) (proto.Message, error) {
			switch c.Method {
			case "who":
				return wrapperspb.String(fmt.Sprint(c.Caller.Role, " ", c.Caller.Name, " ", c.Caller.Serial)), nil
			case "echo":
				m := new(wrapperspb.StringValue)
				return m, proto.Unmarshal(c.Request, m)
			case "describe":
				return wrapperspb.String(fmt.Sprintf("%s %s %d %d", c.Protocol, c.Client, c.ID, c.Retries)), nil
			case "large":
				return wrapperspb.Bytes(make([]byte, page)), nil
			case "wait":
				select {
				case <-release:
				case <-ctx.Done():
				}
				return nil, ctx.Err()
			case "incomplete":
				return new(ipcpb.Method), nil
			case "panic":
				panic("as asked")
			}
			return nil, exception.Class(c.Method).Newf("as asked\xff")
		}}, release)
	})
}

// A peer is a client that a test steers frame by frame.
type peer struct {
	net.Conn
	t     *testing.T
	ended chan struct{} // closed when ServeConn returns
}

func dial(t *testing.T, s *Server) *peer {
	near, far := net.Pipe()
	p := &peer{near, t, make(chan struct{})}
	go func() {
		defer close(p.ended)
		s.ServeConn(t.Context(), far)
	}()
	return p
}

func preamble(way byte) []byte { return []byte{'h', 'r', 'p', 'c', version, 0, way} }

func request(call int32, messages ...proto.Message) []byte {
	header := &ipcpb.RequestHeader{Kind: ipcpb.RequestHeader_PROTOBUF.Enum(), Call: &call, Client: []byte("0123456789abcdef"), Retries: new(int32(2))}
	return must(marshalFrame(append([]proto.Message{header}, messages...)...))
}

func callOf(id int32, method, argument string) []byte {
	return request(id, &ipcpb.Method{Name: &method, Protocol: new("Test")}, wrapperspb.String(argument))
}

func contextOf(name string) []byte {
	return request(contextCall, &ipcpb.Context{User: &ipcpb.Context_User{Effective: &name}})
}

func saslOf(state ipcpb.Sasl_State, method, token string) []byte {
	return request(saslCall, &ipcpb.Sasl{State: &state, Token: []byte(token), Ways: []*ipcpb.Sasl_Way{{Method: &method, Mechanism: new("")}}})
}

func (p *peer) send(frames ...[]byte) *peer {
	p.t.Helper()
	for _, f := range frames {
		if _, err := p.Write(f); err != nil {
			p.t.Fatal(err)
		}
	}
	return p
}

func (p *peer) claim(name string) *peer { return p.send(preamble(withoutSASL), contextOf(name)) }

func (p *peer) receive(body proto.Message) *ipcpb.ReplyHeader {
	p.t.Helper()
	var size uint32
	if err := binary.Read(p, binary.BigEndian, &size); err != nil {
		p.t.Fatal(err)
	}
	f, h := &frame{rest: make([]byte, size)}, new(ipcpb.ReplyHeader)
	must(io.ReadFull(p, f.rest))
	err := f.decode(h)
	if h.GetStatus() == ipcpb.ReplyHeader_SUCCESS {
		err = errors.Join(err, f.decode(body))
	}
	if err != nil || len(f.rest) > 0 {
		p.t.Fatalf("a reply has %d bytes left over, and the error %v", len(f.rest), err)
	}
	return h
}

// hear checks how the next reply begins, as "ID STATUS text" or "ID STATUS CODE Exception: message".
func (p *peer) hear(want string) *peer {
	p.t.Helper()
	body := new(wrapperspb.StringValue)
	h := p.receive(body)
	got := fmt.Sprint(int32(h.GetCall()), " ", h.GetStatus(), " ", body.Value)
	if h.Exception != nil {
		got += fmt.Sprintf("%v %s: %s", h.GetCode(), exception.Class(h.GetException()).Name(), h.GetMessage())
	}
	if !strings.HasPrefix(got, want) {
		p.t.Fatalf("got %q, want %q", got, want)
	}
	return p
}

func (p *peer) open() bool {
	synctest.Wait()
	select {
	case <-p.ended:
		return false
	default:
		return true
	}
}

func (p *peer) awaitEnd() {
	p.t.Helper()
	if rest, err := io.ReadAll(p); len(rest) > 0 || err != nil {
		p.t.Fatalf("the connection ends with %q and the error %v", rest, err)
	}
	<-p.ended
}

func (p *peer) negotiate() []*ipcpb.Sasl_Way {
	offer := new(ipcpb.Sasl)
	p.send(preamble(withSASL), saslOf(ipcpb.Sasl_NEGOTIATE, "", "")).receive(offer)
	return offer.Ways
}

// respond returns the answer to the challenge in ways, and the proof that the server should give.
func respond(ways []*ipcpb.Sasl_Way, token delegation.Token) (frame []byte, proof string) {
	nonce := regexp.MustCompile(`nonce="(.*?)"`).FindSubmatch(ways[0].Challenge)[1]
	encode := base64.StdEncoding.EncodeToString
	d := digest{user: encode(token.Identifier), realm: realm, uri: digestURI, nonce: string(nonce), cnonce: "salt"}
	return saslOf(ipcpb.Sasl_INITIATE, byToken, fmt.Sprintf(
		`charset=utf-8,username=%q,realm="default",nonce=%q,nc=00000001,cnonce="salt",digest-uri="/default",maxbuf=65536,response=%s,qop=auth`,
		d.user, nonce, d.sum(encode(token.Password), "AUTHENTICATE"))), "rspauth=" + d.sum(encode(token.Password), "")
}

func (p *peer) prove(token delegation.Token, name string) *peer {
	p.t.Helper()
	response, proof := respond(p.negotiate(), token)
	step := new(ipcpb.Sasl)
	if h := p.send(response).receive(step); step.GetState() != ipcpb.Sasl_SUCCESS || string(step.Token) != proof {
		p.t.Fatalf("the server says %v and %v, want the proof %s", h, step, proof)
	}
	return p.send(contextOf(name))
}
