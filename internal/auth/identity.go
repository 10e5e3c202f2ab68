// Package auth owns who a caller is: the cluster's certificate authority, the
// credential files that it issues, and the identity in each.
package auth

import (
	"context"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"io/fs"
	"regexp"
	"slices"
	"strconv"

	"github.com/fallow/fallow/internal/fault"
)

// A Role says which services an identity may call.
type Role string

// The roles. Each appears in certificates, so its text is fixed.
const (
	Server     Role = "server"
	Agent      Role = "agent"
	ServerJoin Role = "server-join"
	AgentJoin  Role = "agent-join"
	User       Role = "user"
	Job        Role = "job" // acts for a user, on files only, while one job runs
)

// An Identity is what a certificate says about its holder.
type Identity struct {
	Role   Role
	Name   string // of the user or node
	Groups []string
	Admin  bool   // passes every permission check
	Job    uint64 // for the Job role
}

// Admin is the user whose credential the first server writes.
var Admin = Identity{Role: User, Name: "admin", Admin: true}

// In reports whether id belongs to group. Every user is alone in a group of
// the same name.
func (id Identity) In(group string) bool {
	return group == id.Name || slices.Contains(id.Groups, group)
}

var validName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.@:-]{0,252}$`)

// CheckName refuses a name that cannot be a user's, a group's or a node's.
func CheckName(kind, name string) error {
	if !validName.MatchString(name) {
		return fault.Newf(fs.ErrInvalid, "%q is not a valid %s name: use up to 253 letters, digits and _ . @ : -", name, kind)
	}
	return nil
}

const adminMark = "admin"

func (id Identity) subject() pkix.Name {
	name := pkix.Name{CommonName: id.Name, OrganizationalUnit: []string{string(id.Role)}, Organization: id.Groups}
	if id.Admin {
		name.Locality = []string{adminMark}
	}
	if id.Job != 0 {
		name.SerialNumber = strconv.FormatUint(id.Job, 10)
	}
	return name
}

// IdentityOf reads the identity in a certificate that has been verified.
func IdentityOf(cert *x509.Certificate) (Identity, error) {
	s := cert.Subject
	if len(s.OrganizationalUnit) != 1 {
		return Identity{}, errors.New("the certificate names no role")
	}
	id := Identity{
		Role:   Role(s.OrganizationalUnit[0]),
		Name:   s.CommonName,
		Groups: s.Organization,
		Admin:  slices.Contains(s.Locality, adminMark),
	}
	var err error
	if id.Role == Job {
		id.Job, err = strconv.ParseUint(s.SerialNumber, 10, 64)
	}
	return id, err
}

type identityKey struct{}

// NewContext returns ctx for a call made by id.
func NewContext(ctx context.Context, id Identity) context.Context {
	return context.WithValue(ctx, identityKey{}, id)
}

// Caller returns who made ctx's call, or an identity with no rights.
func Caller(ctx context.Context) Identity {
	id, _ := ctx.Value(identityKey{}).(Identity)
	return id
}
