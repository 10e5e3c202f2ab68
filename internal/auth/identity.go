// Package auth owns who a caller is: the cluster's certificate authority, the
// credential files that it issues, and the identity in each.
package auth

import (
	"context"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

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

// Claimed is the role of a caller whose name a gateway has taken on trust. It is in no
// certificate, and is good for files only.
const Claimed Role = "claimed"

// An Identity is who makes a call.
type Identity struct {
	Role Role
	Name string // of the user or node
	Job  uint64 // for the Job role
	// Serial tells a user's or a node's credential from their others, and outlasts
	// renewals. The files in servers' folders have none.
	Serial uint64
	// Edition is that of such a file, or of the one with which a node was enrolled.
	Edition uint64
	// Subcluster is a node's or an agent.join's, unless that is the first.
	Subcluster string

	// These are in no certificate. The server looks them up at each call.
	Groups []string
	Admin  bool // passes every permission check
	// Federated is set if its paths are the federation's, as through a router. Otherwise
	// they are the subcluster's own.
	Federated bool
}

// Admin is the user whose credential every server writes.
var Admin = Identity{Role: User, Name: "admin", Admin: true}

// Itself is Admin as Fallow acts of its own accord, which no rotation revokes.
var Itself = Identity{Role: User, Name: Admin.Name, Admin: true, Edition: math.MaxUint64}

// The credential files in a server's data folder.
const (
	AdminFile      = "admin.conf"
	AgentJoinFile  = "agent.join"
	ServerJoinFile = "server.join"
)

// ServerFile returns the file in a server's data folder that id comes from, if any.
func (id Identity) ServerFile() string {
	switch {
	case id.Role == AgentJoin:
		return AgentJoinFile
	case id.Role == ServerJoin:
		return ServerJoinFile
	case id.Role == User && id.Name == Admin.Name && id.Serial == 0:
		return AdminFile
	}
	return ""
}

// Remedy says what to do when id's credential is no longer accepted.
func (id Identity) Remedy() string {
	switch file := id.ServerFile(); {
	case file != "":
		return "take the current " + file + " from a server's data folder"
	case id.Role == Agent:
		return "give the agent --join with the current " + AgentJoinFile + ", and it enrolls again and keeps its blocks"
	}
	return "ask an admin for a new one, from `fallow users add " + id.Name + "`"
}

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

// numbers is how a certificate's subject holds an identity's job, serial and edition.
const numbers = "%d-%d-%d"

func (id Identity) subject() pkix.Name {
	name := pkix.Name{CommonName: id.Name, OrganizationalUnit: []string{string(id.Role)}, SerialNumber: fmt.Sprintf(numbers, id.Job, id.Serial, id.Edition)}
	if id.Subcluster != "" {
		name.Organization = []string{id.Subcluster}
	}
	return name
}

// IdentityOf reads the identity in a certificate that has been verified.
func IdentityOf(cert *x509.Certificate) (Identity, error) {
	s := cert.Subject
	if len(s.OrganizationalUnit) != 1 {
		return Identity{}, errors.New("the certificate names no role")
	}
	id := Identity{Role: Role(s.OrganizationalUnit[0]), Name: s.CommonName, Subcluster: strings.Join(s.Organization, "")}
	rest := s.SerialNumber
	for _, field := range []*uint64{&id.Job, &id.Serial, &id.Edition} {
		var digits string
		var err error
		digits, rest, _ = strings.Cut(rest, "-")
		if *field, err = strconv.ParseUint(digits, 10, 64); err != nil {
			return Identity{}, errors.New("the certificate's subject has no serial")
		}
	}
	return id, nil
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
