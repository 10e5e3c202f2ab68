// Package delegation owns the tokens with which Hadoop's clients say who they are.
// Nothing is stored: a token's password is a signature of its identifier, so every
// holder of the cluster's authority can check it. Whether the credential that it
// stands for has been revoked is asked at each call, as it is of a certificate.
package delegation

import (
	"crypto/hmac"
	"crypto/sha256"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
)

// Remedy says how to come by a token.
const Remedy = "get one with `fallow users token -o FILE`, and set HADOOP_TOKEN_FILE_LOCATION=FILE"

// A Token is a statement of who its holder is, and the secret that proves it.
type Token struct{ Identifier, Password []byte }

// A Keeper makes and checks one cluster's tokens.
type Keeper struct {
	cluster string
	key     []byte
}

// NewKeeper returns the keeper of authority's cluster.
func NewKeeper(authority *auth.Authority) *Keeper {
	return &Keeper{authority.Cluster(), authority.DelegationKey()}
}

// Mint returns a token for who, with as much of that identity as a user's or a job's
// certificate holds.
func (k *Keeper) Mint(who auth.Identity, until time.Time) Token {
	identifier := claim{who, k.cluster, time.Now(), until}.marshal()
	return Token{identifier, k.password(identifier)}
}

// Verify returns whom t stands for and until when, or fault.ErrUnauthenticated.
func (k *Keeper) Verify(t Token) (who auth.Identity, until time.Time, err error) {
	return k.Challenge(t.Identifier, func(password []byte) bool { return hmac.Equal(password, t.Password) })
}

// Challenge is Verify for a client that does not send its password, but proves that it knows it.
func (k *Keeper) Challenge(identifier []byte, knows func(password []byte) bool) (who auth.Identity, until time.Time, err error) {
	c, err := parseClaim(identifier)
	switch {
	case err != nil:
	case c.cluster != k.cluster:
		err = refusal("the token is foreign: it is from cluster %.16q, and this is %q", c.cluster, k.cluster)
	case !knows(k.password(identifier)):
		err = refusal("the token is bad: its password does not match")
	default:
		err = CheckExpiry(c.who, c.until)
	}
	if err != nil {
		return auth.Identity{}, time.Time{}, err
	}
	return c.who, c.until, nil
}

// CheckExpiry refuses a token of who's whose time has passed.
func CheckExpiry(who auth.Identity, until time.Time) error {
	const layout = "2006-01-02 15:04:05 UTC"
	if now := time.Now(); now.After(until) {
		return refusal("the token of %s expired at %s, and it is now %s", who.Name, until.UTC().Format(layout), now.UTC().Format(layout))
	}
	return nil
}

func (k *Keeper) password(identifier []byte) []byte {
	mac := hmac.New(sha256.New, k.key)
	mac.Write(identifier)
	return mac.Sum(nil)
}

func refusal(format string, args ...any) error {
	return fault.Newf(fault.ErrUnauthenticated, format+"; %s", append(args, Remedy)...)
}
