package workspace

import (
	"cmp"
	"strconv"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/storage/namespace"
)

func sharedHome(number uint64) string {
	return namespace.System + "/shared/" + strconv.FormatUint(number, 10)
}

// Shared returns the path of a folder that several jobs of one owner read.
func (Files) Shared(number uint64) string { return sharedHome(number) + "/files" }

// Share moves who's folder from to Shared, where only who can read it. It fails as Take does.
func (f Files) Share(tx *journal.Tx, who auth.Identity, from string, number uint64) error {
	if err := makePrivate(tx, who, sharedHome(number)); err != nil {
		return err
	}
	if err := f.Take(tx, who, from, f.Shared(number)); err != nil {
		return cmp.Or(f.RemoveShared(tx, number), err)
	}
	return nil
}

// RemoveShared removes what Share has made.
func (Files) RemoveShared(tx *journal.Tx, number uint64) error {
	return namespace.Remove(tx, auth.Admin, sharedHome(number), true)
}
