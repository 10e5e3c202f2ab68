package auth

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/textfile"
)

const credentialFormat = 1

type credentialFile struct {
	Format      int      `json:"format"`
	Servers     []string `json:"servers"`
	Authority   string   `json:"authority"`
	Certificate string   `json:"certificate"`
	Key         string   `json:"key"`
	// Others has, in an agent.join, the servers of the other subclusters.
	Others map[string][]string `json:"others,omitempty"`
}

// A Credential proves one identity to one cluster, and says where that is.
type Credential struct {
	Identity Identity // as it was when the credential was read
	root     *x509.Certificate
	pair     atomic.Pointer[tls.Certificate]
	path     string // of its file, if it has one

	mu   sync.Mutex
	file credentialFile
}

// DefaultPath returns where clients look for their credential.
func DefaultPath() (string, error) {
	if path := os.Getenv("FALLOW_CONFIG"); path != "" {
		return path, nil
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return "", fmt.Errorf("find the credential file: %w; set FALLOW_CONFIG", err)
	}
	return filepath.Join(home, ".config", "fallow", "config"), nil
}

// Load reads the credential file at path, or the default one if path is empty.
func Load(path string) (*Credential, error) {
	var hint string
	if path == "" {
		var err error
		if path, err = DefaultPath(); err != nil {
			return nil, err
		}
		hint = "; point --config or FALLOW_CONFIG at one, such as a server's admin.conf, or start `fallow dev`"
	}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("credential file %s: %w%s", path, fs.ErrNotExist, hint)
	} else if err != nil {
		return nil, fmt.Errorf("read credential: %w", err)
	}
	c, err := Parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	c.path = path
	return c, nil
}

// Parse reads the contents of a credential file.
func Parse(data []byte) (*Credential, error) {
	var f credentialFile
	err := json.NewDecoder(textfile.NewReader(bytes.NewReader(data))).Decode(&f)
	if f.Format > credentialFormat { // whose other fields need not decode
		return nil, fmt.Errorf("the credential has format %d, from a newer release; this one reads up to %d", f.Format, credentialFormat)
	}
	if err != nil {
		return nil, fmt.Errorf("not a credential file: %w", err)
	}
	if len(f.Servers) == 0 {
		return nil, errors.New("the credential lists no servers")
	}
	return newCredential(f)
}

func newCredential(f credentialFile) (c *Credential, err error) {
	c = &Credential{file: f}
	block, _ := pem.Decode([]byte(f.Authority))
	if block == nil {
		return nil, errors.New("the credential has no authority")
	}
	if c.root, err = x509.ParseCertificate(block.Bytes); err != nil {
		return nil, fmt.Errorf("the credential's authority is damaged: %w", err)
	}
	pair, err := tls.X509KeyPair([]byte(f.Certificate), []byte(f.Key))
	if err != nil {
		return nil, fmt.Errorf("the credential is damaged: %w", err)
	}
	c.pair.Store(&pair)
	if c.Identity, err = IdentityOf(pair.Leaf); err != nil {
		return nil, fmt.Errorf("the credential is damaged: %w", err)
	}
	return c, nil
}

// As returns a credential for the same cluster with another certificate and key.
func (c *Credential) As(certificate, key string) (*Credential, error) {
	f := c.contents()
	f.Certificate, f.Key, f.Others = certificate, key, nil
	return newCredential(f)
}

// At returns a copy of the credential that points at other servers, and has no file.
func (c *Credential) At(servers []string) (*Credential, error) {
	f := c.contents()
	f.Servers, f.Others = slices.Clone(servers), nil
	return newCredential(f)
}

// PEM returns the certificate and key, for As.
func (c *Credential) PEM() (certificate, key string) {
	f := c.contents()
	return f.Certificate, f.Key
}

func (c *Credential) contents() credentialFile {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.file
}

// Marshal returns the contents of the credential's file.
func (c *Credential) Marshal() []byte {
	data, _ := json.MarshalIndent(c.contents(), "", "  ") // strings and an int always encode
	return append(data, '\n')
}

// Servers returns the addresses of the cluster's servers.
func (c *Credential) Servers() []string { return c.contents().Servers }

// SetServers changes the addresses of the cluster's servers. The error is only
// that of changing them in the credential's file too.
func (c *Credential) SetServers(addrs []string) error {
	return c.amend(func(f *credentialFile) { f.Servers = slices.Clone(addrs) })
}

// Others returns, by subcluster, the servers that a join file names besides its own.
func (c *Credential) Others() map[string][]string {
	others := map[string][]string{}
	maps.Copy(others, c.contents().Others)
	return others
}

// SetOthers is SetServers for Others.
func (c *Credential) SetOthers(others map[string][]string) error {
	return c.amend(func(f *credentialFile) { f.Others = others })
}

// amend edits the credential, and its file unless another has taken its place.
func (c *Credential) amend(edit func(*credentialFile)) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	stored, err := c.stored()
	if edit(&c.file); stored == nil {
		return err
	}
	edit(&stored.file)
	return atomicfile.Rewrite(c.path, stored.Marshal())
}

// stored returns what the credential's file now holds, or nil if there is none or it has
// another key. The caller has the lock.
func (c *Credential) stored() (*Credential, error) {
	if c.path == "" {
		return nil, nil
	}
	// A pipe could not be read a second time.
	if info, err := os.Stat(c.path); err != nil || !info.Mode().IsRegular() {
		return nil, err
	}
	stored, err := Load(c.path)
	if err != nil || stored.file.Key != c.file.Key {
		return nil, err
	}
	return stored, nil
}

// Cluster returns the cluster's id.
func (c *Credential) Cluster() string { return clusterOf(c.root) }

func clusterOf(root *x509.Certificate) string {
	sum := sha256.Sum256(root.RawSubjectPublicKeyInfo)
	return hex.EncodeToString(sum[:8])
}

// ServerTLS admits only the holders of this cluster's credentials. Like ClientTLS, it
// follows renewals.
func (c *Credential) ServerTLS() *tls.Config {
	return &tls.Config{
		MinVersion:     tls.VersionTLS13,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.pair.Load(), nil },
		ClientAuth:     tls.RequireAndVerifyClientCert,
		ClientCAs:      c.roots(),
	}
}

// ClientTLS talks only to a peer of the given role and, unless that is empty,
// name. Peers are known by who they are, so their addresses may change.
func (c *Credential) ClientTLS(role Role, name string) *tls.Config {
	return &tls.Config{
		MinVersion:           tls.VersionTLS13,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return c.pair.Load(), nil },
		RootCAs:              c.roots(),
		ServerName:           hostOf(role),
		VerifyConnection: func(s tls.ConnectionState) error {
			if got := s.PeerCertificates[0].Subject.CommonName; name != "" && got != name {
				return fmt.Errorf("reached %s %q instead of %q", role, got, name)
			}
			return nil
		},
	}
}

func (c *Credential) roots() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AddCert(c.root)
	return pool
}

// hostOf returns the host name in the certificates of a role. It is never
// looked up.
func hostOf(role Role) string { return string(role) + ".fallow.invalid" }
