package auth

import (
	"crypto/x509"
	"time"

	"github.com/fallow/fallow/internal/fault"
)

// A Life is the time from a certificate's signing to its expiry.
type Life struct{ From, Until time.Time }

// Lasting returns a life that begins now. Certificates count in whole seconds.
func Lasting(d time.Duration) Life {
	now := time.Now().Truncate(time.Second)
	return Life{now, now.Add(d).Truncate(time.Second)}
}

// LifeOf returns a certificate's life.
func LifeOf(cert *x509.Certificate) Life { return Life{cert.NotBefore.Add(clockSkew), cert.NotAfter} }

// Due returns when to renew. It is early, so that a credential may then lie unused for
// most of a lifetime.
func (l Life) Due() time.Time { return l.From.Add(l.Until.Sub(l.From) / 3) }

// Expired is the error for a credential of id's that was good until the given time.
func Expired(id Identity, until time.Time) error {
	const layout = "2006-01-02 15:04:05 UTC"
	return fault.Newf(fault.ErrUnauthenticated, "the credential of %s expired at %s, and it is now %s; %s",
		id.Name, until.UTC().Format(layout), time.Now().UTC().Format(layout), id.Remedy())
}

// Life returns the life of the credential's current certificate.
func (c *Credential) Life() Life { return LifeOf(c.pair.Load().Leaf) }

// PublicKey returns the credential's, in PKIX form.
func (c *Credential) PublicKey() []byte { return c.pair.Load().Leaf.RawSubjectPublicKeyInfo }

// Check reports that the credential has expired, unless another process has renewed its file.
func (c *Credential) Check() error {
	if !time.Now().After(c.Life().Until) {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	stored, _ := c.stored() // without one, the expiry is what to report
	if stored == nil || time.Now().After(stored.Life().Until) {
		return Expired(c.Identity, c.Life().Until)
	}
	c.file.Certificate = stored.file.Certificate
	c.pair.Store(stored.pair.Load())
	return nil
}

// Renewed returns the credential with another certificate for its key. The key stays so
// that the copies of a file on other machines do too.
func (c *Credential) Renewed(certificate string) (*Credential, error) {
	return c.As(certificate, c.contents().Key)
}

// Replace has new connections use the certificate and key of another credential. The error
// is only that of putting them in the credential's file too.
func (c *Credential) Replace(with *Credential) error {
	certificate, key := with.PEM()
	c.pair.Store(with.pair.Load())
	return c.amend(func(f *credentialFile) { f.Certificate, f.Key = certificate, key })
}
