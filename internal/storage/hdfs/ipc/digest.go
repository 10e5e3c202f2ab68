package ipc

import (
	"crypto/md5"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// This is as much of RFC 2831 as Hadoop's tokens need: one exchange, which protects nothing
// that follows it. The user's name is the token's identifier, and the password is the
// token's, both in base 64.
const (
	mechanism = "DIGEST-MD5"
	realm     = "default"
	digestURI = "/" + realm
	firstUse  = "00000001" // of a nonce
)

func challenge(nonce string) []byte {
	return fmt.Appendf(nil, `realm="%s",nonce="%s",qop="auth",charset=utf-8,algorithm=md5-sess`, realm, nonce)
}

// A digest is a client's answer to a challenge.
type digest struct {
	identifier                                []byte
	user, realm, uri, nonce, cnonce, response string
}

var (
	directive = regexp.MustCompile(`^[\s,]*([\w-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s",]+))\s*(?:,[\s,]*|$)`)
	escaped   = regexp.MustCompile(`\\(.)`)
)

func parseDigest(text, nonce string) (digest, error) {
	said := map[string]string{}
	for text != "" {
		m := directive.FindStringSubmatch(text)
		if m == nil {
			return digest{}, errors.New("the response cannot be read")
		}
		name := strings.ToLower(m[1])
		if _, twice := said[name]; twice {
			return digest{}, fmt.Errorf("the response has %s twice", name)
		}
		said[name], text = escaped.ReplaceAllString(m[2], "$1")+m[3], text[len(m[0]):]
	}
	d := digest{user: said["username"], realm: realm, uri: digestURI, nonce: nonce, cnonce: said["cnonce"], response: said["response"]}
	var err error
	switch d.identifier, err = base64.StdEncoding.DecodeString(d.user); {
	case err != nil:
		return digest{}, errors.New("the user's name is no token")
	case said["nonce"] != nonce || said["nc"] != firstUse || said["realm"] != realm || said["digest-uri"] != digestURI || d.cnonce == "":
		return digest{}, errors.New("the response is not to this challenge")
	case said["qop"] != "" && said["qop"] != "auth":
		return digest{}, errors.New("the connection cannot be signed or encrypted; set hadoop.rpc.protection to authentication")
	case said["authzid"] != "":
		return digest{}, errors.New("a token cannot be used to act as another user")
	}
	return d, nil
}

// check reports whether the client knows password, and if so returns the proof that we do too.
func (d digest) check(password []byte) (proof []byte, ok bool) {
	secret := base64.StdEncoding.EncodeToString(password)
	if subtle.ConstantTimeCompare([]byte(d.response), []byte(d.sum(secret, "AUTHENTICATE"))) == 0 {
		return nil, false
	}
	return []byte("rspauth=" + d.sum(secret, "")), true
}

func (d digest) sum(secret, verb string) string {
	hash := func(format string, args ...any) [md5.Size]byte { return md5.Sum(fmt.Appendf(nil, format, args...)) }
	session := hash("%s:%s:%s", hash("%s:%s:%s", d.user, d.realm, secret), d.nonce, d.cnonce)
	return fmt.Sprintf("%x", hash("%x:%s:%s:%s:auth:%x", session, d.nonce, firstUse, d.cnonce, hash("%s:%s", verb, d.uri)))
}
