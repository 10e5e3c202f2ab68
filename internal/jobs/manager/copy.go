package manager

import (
	"context"
	"errors"
	"fmt"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/copier"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

// copySpec is that of a job whose tasks copy files. Its command is only for show. Writers may be
// waiting for it, so it goes first in its queue.
const copySpec = `name: %s
priority: %d
stages:
  - name: copy
    run: (copy files from another subcluster)
    tasks: %d
    memory: 256MiB
`

// Copy starts a job of the user admin, whose tasks each copy their pieces into a folder.
func (m *Manager) Copy(ctx context.Context, name, folder string, tasks []*record.Split) (*wire.JobRef, error) {
	return m.startCopying(ctx, name, fmt.Appendf(nil, copySpec, name, spec.MaxPriority, len(tasks)), folder, tasks)
}

func (m *Manager) startCopying(ctx context.Context, name string, text []byte, folder string, tasks []*record.Split) (*wire.JobRef, error) {
	s, err := m.receive(auth.NewContext(ctx, auth.Itself), &wire.SubmitRequest{File: name, Spec: text}, spec.Parse)
	if err != nil {
		return nil, err
	}
	s.text.CopyTo, s.who.Federated = folder, true
	if earlier, err := prepare[wire.JobRef](ctx, m, s); err != nil || earlier != nil {
		return earlier, err
	}
	s.plans[0].splits = tasks
	ref, err := m.start(ctx, s)
	if errors.Is(err, fault.ErrBusy) { // no user is there to try again
		err = fault.Newf(fault.ErrUnavailable, "%v", err)
	}
	return ref, err
}

// CopyNow does here what the tasks of such a job would.
func (m *Manager) CopyNow(ctx context.Context, folder string, tasks []*record.Split) error {
	credential, revoke, err := m.lend(auth.Identity{Name: auth.Admin.Name, Federated: true})
	if err != nil {
		return err
	}
	defer revoke()
	files, err := client.New(credential.Marshal())
	if err != nil {
		return err
	}
	defer func() { _ = files.Close() }() // its writers are closed
	var pieces []*wire.Piece
	for _, task := range tasks {
		for _, p := range task.Pieces {
			pieces = append(pieces, wirePiece(p))
		}
	}
	_, err = copier.Copy(ctx, files, pieces, folder, credential.Identity.Job)
	return err
}
