package manager

import (
	"math/rand/v2"

	"github.com/fallow/fallow/internal/auth"
)

// lend returns a job's credential for work that the server does for a user outside any job.
func (m *Manager) lend(user auth.Identity) (_ *auth.Credential, revoke func(), err error) {
	who := auth.Identity{Role: auth.Job, Name: user.Name, Job: plannerJobs + rand.Uint64N(plannerJobs)}
	credential, err := m.Authority.Issue(who, m.Address)
	if err != nil {
		return nil, nil, err
	}
	m.planning.Store(who.Job, user)
	return credential, func() { m.planning.Delete(who.Job) }, nil
}
