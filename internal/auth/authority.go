package auth

import (
	"crypto"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"io/fs"
	"time"

	"github.com/fallow/fallow/internal/fault"
)

const (
	authorityLife = 20 * 365 * 24 * time.Hour
	clockSkew     = 24 * time.Hour
)

// An Authority issues one cluster's credentials.
type Authority struct {
	cert *x509.Certificate
	key  crypto.Signer
	pem  []byte
}

// NewAuthority makes the authority of a new cluster.
func NewAuthority() (*Authority, error) {
	key, err := NewKey()
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: "Fallow cluster " + rand.Text()[:8]},
		NotBefore:             time.Now().Add(-clockSkew),
		NotAfter:              time.Now().Add(authorityLife),
		KeyUsage:              x509.KeyUsageCertSign,
		IsCA:                  true,
		BasicConstraintsValid: true,
		MaxPathLenZero:        true,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.private.Public(), key.private)
	if err != nil {
		return nil, err
	}
	return ParseAuthority([]byte(certificatePEM(der) + key.PEM))
}

// ParseAuthority reads what Marshal wrote.
func ParseAuthority(pem []byte) (*Authority, error) {
	pair, err := tls.X509KeyPair(pem, pem)
	if err != nil {
		return nil, fmt.Errorf("certificate authority: %w", err)
	}
	return &Authority{cert: pair.Leaf, key: pair.PrivateKey.(crypto.Signer), pem: pem}, nil
}

// Marshal returns the authority's certificate and private key, in PEM.
func (a *Authority) Marshal() []byte { return a.pem }

// Certificate returns the authority's certificate alone, in PEM.
func (a *Authority) Certificate() string { return certificatePEM(a.cert.Raw) }

// Cluster returns the cluster's id.
func (a *Authority) Cluster() string { return clusterOf(a.cert) }

// TokenKey returns the secret that signs block tokens for one node's disk, so
// that no node can make or use another's.
func (a *Authority) TokenKey(node, disk string) []byte {
	mac := hmac.New(sha256.New, a.pem)
	fmt.Fprintf(mac, "block tokens\x00%s\x00%s", node, disk)
	return mac.Sum(nil)
}

// DelegationKey returns the secret that signs the tokens of Hadoop's clients.
func (a *Authority) DelegationKey() []byte {
	mac := hmac.New(sha256.New, a.pem)
	fmt.Fprint(mac, "delegation tokens")
	return mac.Sum(nil)
}

// Sign certifies that the holder of a public key, in PKIX form, is id.
func (a *Authority) Sign(id Identity, publicKey []byte, life Life) (string, error) {
	public, err := x509.ParsePKIXPublicKey(publicKey)
	if err != nil {
		return "", fault.Newf(fs.ErrInvalid, "public key: %v", err)
	}
	template := &x509.Certificate{
		Subject:     id.subject(),
		NotBefore:   life.From.Add(-clockSkew),
		NotAfter:    life.Until,
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	if id.Role == Server || id.Role == Agent {
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
		template.DNSNames = []string{hostOf(id.Role)}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, a.cert, public, a.key)
	return certificatePEM(der), err
}

// Issue makes a credential for id, with a new key, that lasts as long as the authority.
// That suits a server, which holds the authority's key anyway, and a job, whose
// credential is refused once it has ended.
func (a *Authority) Issue(id Identity, servers ...string) (*Credential, error) {
	return a.IssueFor(id, Life{time.Now(), a.cert.NotAfter}, servers...)
}

// IssueFor is Issue with a life of its own.
func (a *Authority) IssueFor(id Identity, life Life, servers ...string) (*Credential, error) {
	key, err := NewKey()
	if err != nil {
		return nil, err
	}
	cert, err := a.Sign(id, key.Public, life)
	if err != nil {
		return nil, err
	}
	return newCredential(credentialFile{credentialFormat, servers, a.Certificate(), cert, key.PEM, nil})
}
