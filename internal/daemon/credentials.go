package daemon

import (
	"slices"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/auth"
)

// The credential files in a server's data folder.
const (
	AdminFile      = "admin.conf"
	AgentJoinFile  = "agent.join"
	ServerJoinFile = "server.join"
)

// writeCredentials writes the credential files that are missing, and points all
// of them at the given servers.
func (s *server) writeCredentials(servers []string) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	for _, file := range []struct {
		name string
		id   auth.Identity
	}{
		{ServerJoinFile, auth.Identity{Role: auth.ServerJoin, Name: ServerJoinFile}},
		{AgentJoinFile, auth.Identity{Role: auth.AgentJoin, Name: AgentJoinFile}},
		{AdminFile, auth.Admin},
	} {
		cred, err := auth.Load(s.dir.path(file.name))
		if err != nil || cred.Cluster() != s.authority.Cluster() {
			if cred, err = s.authority.Issue(file.id, servers...); err == nil {
				err = atomicfile.Write(s.dir.path(file.name), cred.Marshal())
			}
			if err != nil {
				return err
			}
		} else if !slices.Equal(cred.Servers(), servers) {
			if err := cred.SetServers(servers); err != nil {
				s.Log.Warn("cannot put the servers' addresses in a credential file", "error", err)
			}
		}
	}
	return nil
}
