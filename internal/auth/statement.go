package auth

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
)

// digest keeps a statement of one kind from passing for another, or for a certificate.
func digest(kind string, statement []byte) []byte {
	sum := sha256.Sum256(append([]byte("fallow "+kind+"\x00"), statement...))
	return sum[:]
}

// Endorse signs a statement so that any credential of the cluster can check it.
func (a *Authority) Endorse(kind string, statement []byte) ([]byte, error) {
	return a.key.Sign(rand.Reader, digest(kind, statement), crypto.SHA256)
}

// Endorsed reports whether the authority of c's cluster has signed a statement.
func (c *Credential) Endorsed(kind string, statement, signature []byte) bool {
	key, ok := c.root.PublicKey.(*ecdsa.PublicKey)
	return ok && ecdsa.VerifyASN1(key, digest(kind, statement), signature)
}
