package workspace

import (
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
)

// CheckHere fails with fault.ErrElsewhere unless all at and under p is this subcluster's,
// and with fault.ErrMoving while that is frozen.
func (f Files) CheckHere(v *journal.View, who auth.Identity, p string) error {
	who.Federated = true
	if len(f.Mounts.At(v).From(p)) > 0 {
		return fault.Newf(fault.ErrElsewhere, "%s is or holds a mount point", p)
	}
	return f.Mounts.Write(v, who, p)
}
