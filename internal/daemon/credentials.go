package daemon

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// The credential files in a server's data folder.
const (
	AdminFile      = auth.AdminFile
	AgentJoinFile  = auth.AgentJoinFile
	ServerJoinFile = auth.ServerJoinFile
)

const (
	// joinLives is how many lifetimes a join file lasts. Its copies lie in machine images
	// and are not renewed by being used, or a stolen one would be too.
	joinLives = 4
	// longestWait is how often a server looks whether its files are due for renewal.
	longestWait = 30 * time.Second
)

// An issuer keeps the credential files in the data folder of a server or a router.
type issuer struct {
	dir       *folder
	authority *auth.Authority
	holders   []auth.Identity
	life      time.Duration
	log       *slog.Logger
	writing   sync.Mutex
}

func (t *term) writeCurrentCredentials() error {
	servers, _ := t.member.Servers()
	editions, _ := t.editions()
	return t.writeEditions(servers, editions)
}

// writeEditions writes the files that are missing or of earlier editions, renews the others
// if it is time, and points all of them at the given servers. editions may be nil.
func (s *issuer) writeEditions(servers []string, editions *wire.Editions) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.life = cmp.Or(time.Duration(editions.GetLife()), s.life)
	for _, id := range s.holders {
		file, life := id.ServerFile(), auth.Lasting(s.life)
		if id.Edition = editions.GetFiles()[file]; id.Role != auth.User {
			life = auth.Lasting(joinLives * s.life)
		}
		cred, err := auth.Load(s.dir.path(file))
		ours := err == nil && cred.Cluster() == s.authority.Cluster() && cred.Identity.ServerFile() == file && cred.Identity.Subcluster == id.Subcluster
		if ours && cred.Identity.Edition >= id.Edition {
			err = s.refresh(cred, servers, life)
		} else if cred, err = s.authority.IssueFor(id, life, servers...); err == nil {
			err = atomicfile.Write(s.dir.path(file), cred.Marshal())
		}
		if err == nil && id.Role == auth.AgentJoin && editions != nil {
			err = s.nameOthers(editions.Others)
		}
		// A full disk must not keep a server from leading.
		if err != nil && ours {
			s.log.Warn("cannot bring a credential file up to date", "file", file, "error", err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// nameOthers lets a node join any subcluster while this one is down.
func (s *issuer) nameOthers(addresses map[string]*wire.Addresses) error {
	others := map[string][]string{}
	for name, a := range addresses {
		others[name] = a.GetServers()
	}
	join, err := auth.Load(s.dir.path(AgentJoinFile))
	if err != nil || maps.EqualFunc(join.Others(), others, slices.Equal) {
		return err
	}
	return join.SetOthers(others)
}

// follow is writeEditions for one who will be back.
func (s *issuer) follow(servers []string, editions *wire.Editions) {
	if err := s.writeEditions(servers, editions); err != nil {
		s.log.Warn("cannot write a credential file", "error", err)
	}
}

func (s *issuer) refresh(cred *auth.Credential, servers []string, life auth.Life) error {
	if !slices.Equal(cred.Servers(), servers) {
		if err := cred.SetServers(servers); err != nil {
			return err
		}
	}
	if old := cred.Life(); time.Now().Before(old.Due()) && !old.Until.After(life.Until) {
		return nil
	}
	cert, err := s.authority.Sign(cred.Identity, cred.PublicKey(), life)
	if err != nil {
		return err
	}
	renewed, err := cred.Renewed(cert)
	if err != nil {
		return err
	}
	return cred.Replace(renewed)
}

// keepCredentials renews the credential files, and makes them anew when the leader has
// rotated them, until ctx ends.
func (s *server) keepCredentials(ctx context.Context) error {
	own, err := s.credential.As(s.credential.PEM())
	if err != nil {
		return err
	}
	for wait := new(backoff.Backoff); wait.Wait(ctx); {
		if servers, _ := s.member.Servers(); slices.Contains(servers, s.Advertise) {
			_ = own.SetServers(servers) // it has no file
			s.followEditions(ctx, own)
		}
	}
	return nil
}

// followEditions returns when no leader answers.
func (s *server) followEditions(ctx context.Context, own *auth.Credential) {
	leader, err := rpc.DialSubcluster(own, s.member.Subcluster(), time.Minute)
	if err != nil {
		return
	}
	defer func() { _ = leader.Close() }()
	for known := new(wire.Editions); ; {
		if known, err = wire.NewAccessClient(leader).AwaitEditions(ctx, known); err != nil {
			return
		}
		if servers, _ := s.member.Servers(); slices.Contains(servers, s.Advertise) {
			s.follow(servers, known)
		}
	}
}
