package transfer

import (
	"crypto/hmac"
	"crypto/sha256"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

// tokenLifetime also bounds how far a node's clock may run ahead of the server's.
const tokenLifetime = time.Hour

// Sign sets g's expiry and returns it as a token for the node that holds key.
func Sign(key []byte, g *wire.Grant) []byte {
	g.Expires = time.Now().Add(tokenLifetime).Unix()
	payload, _ := proto.Marshal(g) // fails only on invalid UTF-8, and the address came from a message
	return append(payload, signature(key, payload)...)
}

// Verify returns the grant in a token, or fault.ErrUnauthenticated.
func Verify(key, token []byte) (*wire.Grant, error) {
	n := len(token) - sha256.Size
	g := new(wire.Grant)
	if len(key) == 0 || n < 0 || !hmac.Equal(token[n:], signature(key, token[:n])) || proto.Unmarshal(token[:n], g) != nil {
		return nil, fault.Newf(fault.ErrUnauthenticated, "the block token is not valid on this node")
	}
	if now := time.Now(); now.Unix() > g.Expires {
		return nil, fault.Newf(fault.ErrUnauthenticated, "the block token has expired; this node's clock says %s", now.UTC().Format(time.RFC3339))
	}
	return g, nil
}

// Describe returns what a token says, which proves nothing, or nil if it is none.
func Describe(token []byte) *wire.Grant {
	g := new(wire.Grant)
	if len(token) < sha256.Size || proto.Unmarshal(token[:len(token)-sha256.Size], g) != nil {
		return nil
	}
	return g
}

func signature(key, payload []byte) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write(payload)
	return mac.Sum(nil)
}
