package ipc

import (
	"crypto/rand"
	"io"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/storage/hdfs/delegation"
	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	"github.com/fallow/fallow/internal/storage/hdfs/ipcpb"
)

// Magic is how every connection begins. A version, a class of service and a way to
// authenticate follow, in a byte each.
const Magic = "hrpc"

const (
	version     = 9
	withoutSASL = 0
	withSASL    = 0xDF

	byToken = "TOKEN"
	byWord  = "SIMPLE"
)

// handshake reads all that comes before the first call.
func (c *connection) handshake() (Caller, error) {
	var preamble [len(Magic) + 3]byte
	if _, err := io.ReadFull(c.in, preamble[:]); err != nil {
		return Caller{}, err
	}
	var proven *Caller
	switch magic, theirs, way := string(preamble[:4]), preamble[4], preamble[6]; {
	case magic != Magic:
		return Caller{}, fatalf(ipcpb.ReplyHeader_VERSION_MISMATCH, versionMismatch, "this is Hadoop's RPC, which begins with %q and not %q", Magic, magic)
	case theirs != version:
		return Caller{}, fatalf(ipcpb.ReplyHeader_VERSION_MISMATCH, versionMismatch, "the client speaks version %d of Hadoop's RPC, and the server %d; use Hadoop 2.2 or later", theirs, version)
	case way == withSASL:
		var err error
		if proven, err = c.negotiate(); err != nil {
			return Caller{}, err
		}
	case way != withoutSASL:
		return Caller{}, unauthorized("%d is no known way to authenticate", way)
	}

	var context ipcpb.Context
	if err := c.expect(contextCall, &context); err != nil {
		return Caller{}, err
	}
	caller, refusal := c.server.identify(proven, context.GetUser().GetEffective())
	if refusal != nil {
		return Caller{}, c.turnAway(refusal)
	}
	return caller, nil
}

// identify decides who a client is, from what it has proven, if anything, and the name that it gives.
func (s *Server) identify(proven *Caller, name string) (Caller, *fatal) {
	switch {
	case proven != nil && name != "" && name != proven.Name:
		return Caller{}, unauthorized("the token is %s's, and cannot be used to act as %q", proven.Name, name)
	case proven != nil:
		return *proven, nil
	case !s.Simple:
		// Tools know this refusal by its first words.
		return Caller{}, unauthorized("SIMPLE authentication is not enabled. This cluster needs a token: %s", delegation.Remedy)
	}
	if err := auth.CheckName("user", name); err != nil {
		return Caller{}, unauthorized("%v", err)
	}
	return Caller{Identity: auth.Identity{Role: auth.Claimed, Name: name}}, nil
}

// negotiate returns nil for a client that chooses to prove nothing. Java comes this way
// if it holds any token, even one for another service.
func (c *connection) negotiate() (*Caller, error) {
	if _, err := c.expectSASL(ipcpb.Sasl_NEGOTIATE); err != nil {
		return nil, err
	}
	nonce := rand.Text()
	if err := c.send(replyTo(saslCall), &ipcpb.Sasl{State: ipcpb.Sasl_NEGOTIATE.Enum(), Ways: c.server.ways(nonce)}); err != nil {
		return nil, err
	}
	step, err := c.expectSASL(ipcpb.Sasl_INITIATE)
	switch {
	case err != nil:
		return nil, err
	case len(step.Ways) == 1 && step.Ways[0].GetMethod() == byWord:
		return nil, nil // the client waits for no answer
	case len(step.Ways) != 1 || step.Ways[0].GetMethod() != byToken || c.server.Tokens == nil:
		return nil, unauthorized("the client chose no way to authenticate that was offered")
	}
	response, err := parseDigest(string(step.Token), nonce)
	if err != nil {
		return nil, unauthorized("%s: %v", mechanism, err)
	}
	var proof []byte
	who, until, err := c.server.Tokens.Challenge(response.identifier, func(password []byte) (ok bool) {
		proof, ok = response.check(password)
		return ok
	})
	if err != nil {
		return nil, fatalf(ipcpb.ReplyHeader_UNAUTHORIZED, exception.InvalidToken, "%v", err)
	}
	return &Caller{who, until}, c.send(replyTo(saslCall), &ipcpb.Sasl{State: ipcpb.Sasl_SUCCESS.Enum(), Token: proof})
}

// ways returns the offer, of which a client takes the first that it can.
func (s *Server) ways(nonce string) (ways []*ipcpb.Sasl_Way) {
	if s.Tokens != nil {
		ways = append(ways, &ipcpb.Sasl_Way{Method: new(byToken), Mechanism: new(mechanism), Protocol: new(""), Server: new(realm), Challenge: challenge(nonce)})
	}
	last := byWord
	if !s.Simple {
		// A client that can take none hangs up, and Java then shows its user their names.
		// Clients skip a name that they do not know, so the advice goes there.
		last = "but it has no token for this address: " + delegation.Remedy
	}
	return append(ways, &ipcpb.Sasl_Way{Method: &last, Mechanism: new("")})
}

func (c *connection) expect(call int32, m proto.Message) error {
	f, err := readFrame(c.in, maxGreeting)
	if err != nil {
		return err
	}
	if f.header.GetCall() != call {
		return f.fatalf(ipcpb.ReplyHeader_INVALID_HEADER, badRequest, "the handshake needs a frame numbered %d here, not %d", call, f.header.GetCall())
	}
	return f.decode(m)
}

func (c *connection) expectSASL(state ipcpb.Sasl_State) (*ipcpb.Sasl, error) {
	step := new(ipcpb.Sasl)
	if err := c.expect(saslCall, step); err != nil {
		return nil, err
	}
	if step.GetState() != state {
		return nil, unauthorized("SASL needs %v here, not %v", state, step.GetState())
	}
	return step, nil
}

// turnAway fails the client's first call with the reason for which the connection is about
// to end. Only Java reports the reason in a fatal reply.
func (c *connection) turnAway(reason *fatal) error {
	if f, err := readFrame(c.in, maxGreeting); err == nil && f.header.GetCall() >= 0 {
		if err := c.write(failure(replyTo(f.header.GetCall()), ipcpb.ReplyHeader_ERROR, ipcpb.ReplyHeader_APPLICATION, &reason.cause)); err != nil {
			return err
		}
	}
	return reason
}

func unauthorized(format string, args ...any) *fatal {
	return fatalf(ipcpb.ReplyHeader_UNAUTHORIZED, exception.AccessControl, format, args...)
}
