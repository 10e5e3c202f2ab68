package ipc

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/ration"
	"github.com/fallow/fallow/internal/storage/hdfs/delegation"
	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	"github.com/fallow/fallow/internal/storage/hdfs/ipcpb"
)

func TestCallsOvertakeEachOtherAndFailAlone(t *testing.T) {
	inBubble(t, true, func(t *testing.T, s *Server, release chan struct{}) {
		p := dial(t, s).claim("web").send(callOf(0, "wait", ""), request(pingCall))
		for _, c := range [][2]string{
			{"echo", "SUCCESS hello"},
			{"who", "SUCCESS claimed web 0"},
			{"describe", "SUCCESS Test 0123456789abcdef 5 2"},
			{string(exception.FileNotFound), "ERROR APPLICATION FileNotFoundException: as asked?"},
			{string(exception.NoSuchMethod), "ERROR NO_SUCH_METHOD RpcNoSuchMethodException"},
			{string(exception.NoSuchProtocol), "ERROR NO_SUCH_PROTOCOL RpcNoSuchProtocolException"},
			{"incomplete", "ERROR APPLICATION IOException: encoding the reply"},
			{"panic", "ERROR APPLICATION IOException: the request could not be handled, " + fault.Bug},
		} {
			p.send(callOf(5, c[0], "hello")).hear("5 " + c[1])
		}
		close(release)
		if h := p.receive(new(wrapperspb.StringValue)); h.GetCall() != 0 || string(h.Client) != "0123456789abcdef" || h.GetRetries() != 2 {
			t.Errorf("the last reply has the header %v", h)
		}
	})
}

func TestTokenServerLetsInOnlyItsTokens(t *testing.T) {
	inBubble(t, false, func(t *testing.T, s *Server, _ chan struct{}) {
		later := time.Now().Add(time.Hour)
		token, who := s.Tokens.Mint(etl, later), callOf(1, "who", "")
		dial(t, s).prove(token, "").send(who).hear("1 SUCCESS user etl 7")
		dial(t, s).prove(token, "etl").send(who).hear("1 SUCCESS user etl 7")

		turnedAway := func(p *peer, reason string) {
			t.Helper()
			reason = "AccessControlException: " + reason
			p.send(who).hear("1 ERROR APPLICATION " + reason).hear("-1 FATAL UNAUTHORIZED " + reason).awaitEnd()
		}
		const needed = "SIMPLE authentication is not enabled. This cluster needs a token: get one with `fallow users token"
		turnedAway(dial(t, s).prove(token, "admin"), `the token is etl's, and cannot be used to act as "admin"`)
		turnedAway(dial(t, s).claim("admin"), needed)
		p := dial(t, s)
		if ways := p.negotiate(); len(ways) != 2 || !strings.Contains(ways[1].GetMethod(), delegation.Remedy) {
			t.Errorf("the server offers %v", ways)
		}
		turnedAway(p.send(saslOf(ipcpb.Sasl_INITIATE, byWord, ""), contextOf("admin")), needed)

		for reason, token := range map[string]delegation.Token{
			"is bad":         {Identifier: token.Identifier, Password: []byte("another")},
			"is foreign":     newKeeper().Mint(etl, later),
			"of etl expired": s.Tokens.Mint(etl, time.Now().Add(-time.Second)),
		} {
			p := dial(t, s)
			response, _ := respond(p.negotiate(), token)
			p.send(response).hear("-1 FATAL UNAUTHORIZED InvalidToken: the token " + reason).awaitEnd()
		}
		response, _ := respond(dial(t, s).negotiate(), token)
		p = dial(t, s)
		p.negotiate()
		p.send(response).hear("-1 FATAL UNAUTHORIZED AccessControlException: DIGEST-MD5: the response is not to this challenge")
	})
}

func TestSimpleServerServesThoseWithTokensToo(t *testing.T) {
	inBubble(t, true, func(t *testing.T, s *Server, _ chan struct{}) {
		p, who := dial(t, s), callOf(1, "who", "")
		if ways := p.negotiate(); len(ways) != 2 || ways[1].GetMethod() != byWord || ways[1].GetMechanism() != "" {
			t.Errorf("the server offers %v", ways)
		}
		p.send(saslOf(ipcpb.Sasl_INITIATE, byWord, ""), contextOf("web"), who).hear("1 SUCCESS claimed web 0")
		dial(t, s).prove(s.Tokens.Mint(etl, time.Now().Add(time.Hour)), "").send(who).hear("1 SUCCESS user etl 7")
		dial(t, s).claim("two words").send(who).hear(`1 ERROR APPLICATION AccessControlException: "two words" is not a valid user name`)
	})
}

func TestTokenExpiresOnAnOpenConnection(t *testing.T) {
	inBubble(t, false, func(t *testing.T, s *Server, release chan struct{}) {
		p := dial(t, s).prove(s.Tokens.Mint(etl, time.Now().Add(time.Minute)), "").send(callOf(1, "wait", ""))
		time.Sleep(time.Minute + time.Second)
		p.send(callOf(2, "who", ""))
		synctest.Wait()
		close(release)
		p.hear("1 SUCCESS").hear("2 FATAL UNAUTHORIZED RetriableException: the token of etl expired").awaitEnd()
	})
}

func TestNonsenseEndsOnlyItsConnection(t *testing.T) {
	inBubble(t, true, func(t *testing.T, s *Server, _ chan struct{}) {
		other := dial(t, s).claim("web")
		size := func(n uint32) []byte { return binary.BigEndian.AppendUint32(nil, n) }
		admitted, method := slices.Concat(preamble(withoutSASL), contextOf("web")), &ipcpb.Method{Name: new("who"), Protocol: new("")}
		for want, frames := range map[string][][]byte{
			"-1 FATAL VERSION_MISMATCH VersionMismatch: this is Hadoop's RPC":          {[]byte("GET / HTTP/1.1\r\n")},
			"-1 FATAL VERSION_MISMATCH VersionMismatch: the client speaks version 10":  {[]byte("hrpc\x0a\x00\x00")},
			"-1 FATAL UNAUTHORIZED AccessControlException: 80 is no known way":         {preamble(80)},
			"-1 FATAL UNAUTHORIZED AccessControlException: SASL needs NEGOTIATE":       {preamble(withSASL), saslOf(ipcpb.Sasl_SUCCESS, "", "")},
			"1 FATAL INVALID_HEADER RpcServerException: the handshake needs":           {preamble(withoutSASL), callOf(1, "who", "")},
			"-1 FATAL INVALID_HEADER RpcServerException: the request has 8193 bytes":   {preamble(withoutSASL), size(maxGreeting + 1)},
			"-1 FATAL INVALID_HEADER RpcServerException: the request has 131073 bytes": {admitted, size(maxFrame + 1)},
			"-1 FATAL INVALID_HEADER RpcServerException: the request has no header":    {admitted, size(2), {1, 0xff}},
			"-3 FATAL INVALID_HEADER RpcServerException: a frame numbered -3":          {admitted, contextOf("admin")},
			"1 FATAL UNREADABLE_REQUEST RpcServerException: the request is cut short":  {admitted, request(1, method)},
			"1 FATAL UNSUPPORTED_SERIALIZATION":                                        {admitted, must(marshalFrame(&ipcpb.RequestHeader{Call: new(int32(1))}))},
		} {
			dial(t, s).send(frames...).hear(want).awaitEnd()
			other.send(callOf(1, "echo", "still here")).hear("1 SUCCESS still here")
		}
	})
}

func TestPeersThatStallAreDropped(t *testing.T) {
	inBubble(t, true, func(t *testing.T, s *Server, release chan struct{}) {
		lasts := func(what string, p *peer, d time.Duration) {
			t.Helper()
			time.Sleep(d - time.Second)
			before := p.open()
			if time.Sleep(2 * time.Second); !before || p.open() {
				t.Errorf("a connection that %s does not last for %v", what, d)
			}
		}
		lasts("does not authenticate", dial(t, s).send(preamble(withSASL)), handshakeTime)
		lasts("stops within a request", dial(t, s).claim("web").send(callOf(1, "who", "")[:9]), frameTime)
		lasts("reads no replies", dial(t, s).claim("web").send(callOf(1, "who", ""), callOf(2, "wait", "")), frameTime)
		p := dial(t, s).claim("web")
		time.Sleep(idleTime - time.Second)
		lasts("has pinged", p.send(request(pingCall)), idleTime)

		p = dial(t, s).claim("web").send(callOf(1, "wait", ""))
		time.Sleep(3*idleTime + time.Second)
		close(release)
		p.hear("1 SUCCESS").awaitEnd()
	})
}

func TestCallsInFlightAreRationed(t *testing.T) {
	inBubble(t, true, func(t *testing.T, s *Server, release chan struct{}) {
		var running atomic.Int32
		handle := s.Handle
		s.Handle = func(ctx context.Context, c *Call) (proto.Message, error) {
			running.Add(1)
			defer running.Add(-1)
			return handle(ctx, c)
		}
		calls := bytes.Repeat(callOf(1, "wait", ""), maxConnCalls+1)
		var peers []*peer
		for n := 1; n <= maxCalls/2/maxConnCalls+1; n++ {
			p := dial(t, s).claim("etl")
			peers = append(peers, p)
			go func() { _, _ = p.Write(calls) }()
			if synctest.Wait(); int(running.Load()) != min(n*maxConnCalls, maxCalls/2) {
				t.Fatalf("%d connections of one user run %d calls", n, running.Load())
			}
		}
		dial(t, s).claim("web").send(callOf(1, "who", "")).hear("1 SUCCESS claimed web")
		for _, p := range peers {
			go func() { _, _ = io.Copy(io.Discard, p) }()
		}
		close(release)
		if synctest.Wait(); running.Load() != 0 {
			t.Errorf("%d calls still run", running.Load())
		}
		if held, _ := s.calls.TryTake("etl"); held != 0 {
			t.Errorf("%d calls are still counted", held)
		}
	})
}

func TestConnectionsAndUnreadRepliesAreRationed(t *testing.T) {
	inBubble(t, true, func(t *testing.T, s *Server, _ chan struct{}) {
		s.once.Do(func() { s.conns, s.calls, s.pages = ration.NewPool(4), ration.NewPool(maxCalls), ration.NewPool(2) })
		large := callOf(1, "large", "")
		first := dial(t, s).claim("etl").send(large)
		synctest.Wait()
		second := dial(t, s).claim("etl").send(large).hear("1 ERROR APPLICATION RetriableException: too many replies")
		dial(t, s).claim("etl").send(large).hear("1 ERROR APPLICATION RetriableException: etl has 2 connections")
		dial(t, s).claim("web").send(large).hear("1 SUCCESS")
		_ = first.Close()
		<-first.ended
		second.send(large).hear("1 SUCCESS")
		dial(t, s).claim("etl").send(callOf(1, "who", "")).hear("1 SUCCESS")
	})
}

func TestHangingUpCancelsCallsAndWaitsForThem(t *testing.T) {
	inBubble(t, true, func(t *testing.T, s *Server, release chan struct{}) {
		s.Handle = func(ctx context.Context, _ *Call) (proto.Message, error) {
			<-ctx.Done()
			<-release
			return nil, nil
		}
		p := dial(t, s).claim("web").send(callOf(1, "any", ""))
		_ = p.Close()
		before := p.open()
		if close(release); !before || p.open() {
			t.Error("ServeConn does not return just when its call does")
		}
	})
}

func TestDigestIsThatOfRFC2831(t *testing.T) {
	d := digest{user: "chris", realm: "elwood.innosoft.com", uri: "imap/elwood.innosoft.com", nonce: "OA6MG9tEQGm2hh", cnonce: "OA6MHXh6VqTrRk"}
	if got := d.sum("secret", "AUTHENTICATE") + " " + d.sum("secret", ""); got != "d388dad90d4bbd760a152321f2143af7 ea40f60335c427b5527b84dbabcdfffd" {
		t.Errorf("the example of section 4 gives %s", got)
	}
	const response = `username="aWQ=", Realm = "default",,nonce="n",nc=00000001,cnonce="a\",b",digest-uri="/default",response=00`
	if d, err := parseDigest(response, "n"); err != nil || string(d.identifier) != "id" || d.cnonce != `a",b` {
		t.Errorf("got %+v and the error %v", d, err)
	}
	for _, more := range []string{`,username="b3RoZXI="`, `,qop=auth-conf`, `,authzid="admin"`, `,open="`} {
		if _, err := parseDigest(response+more, "n"); err == nil {
			t.Errorf("a response with %s is accepted", more)
		}
	}
}

func FuzzDigest(f *testing.F) {
	f.Add(`username="aWQ=",realm="default",nonce="n",nc=00000001,cnonce="a\"b",digest-uri="/default",response=00,qop=auth`)
	f.Fuzz(func(t *testing.T, text string) {
		if d, err := parseDigest(text, "n"); err == nil {
			if _, ok := d.check([]byte("password")); ok {
				t.Errorf("%q passes without the password", text)
			}
		}
	})
}

// A script is a connection on which the client has said all that it will.
type script struct {
	net.Conn
	r io.Reader
}

func (s script) Read(p []byte) (int, error)  { return s.r.Read(p) }
func (s script) Write(p []byte) (int, error) { return len(p), nil }

func FuzzConnection(f *testing.F) {
	calls := slices.Concat(contextOf("web"), request(pingCall), callOf(1, "who", "a"))
	negotiate := slices.Concat(preamble(withSASL), saslOf(ipcpb.Sasl_NEGOTIATE, "", ""))
	f.Add(true, slices.Concat(preamble(withoutSASL), calls))
	f.Add(false, slices.Concat(negotiate, saslOf(ipcpb.Sasl_INITIATE, byWord, ""), calls))
	f.Add(true, slices.Concat(negotiate, saslOf(ipcpb.Sasl_INITIATE, byToken, `username="aWQ="`), calls))
	keeper := newKeeper()
	f.Fuzz(func(t *testing.T, simple bool, said []byte) {
		s := &Server{Tokens: keeper, Simple: simple, Handle: func(_ context.Context, c *Call) (proto.Message, error) {
			if !simple || c.Caller.Role != auth.Claimed || auth.CheckName("user", c.Caller.Name) != nil {
				t.Errorf("%+v has been let in", c.Caller)
			}
			return nil, fmt.Errorf("no %s", c.Method)
		}}
		// Not by ServeConn, which would contain a panic.
		conn, _ := net.Pipe()
		c := s.connect(script{conn, bytes.NewReader(said)}, func() {})
		_ = c.serve(t.Context())
		c.calls.Wait()
		_ = conn.Close()
	})
}
