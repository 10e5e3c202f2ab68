package directory

import (
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// In a federation, the first subcluster's directory has the users, the editions, and the
// verdicts on nodes. The methods here keep the others' copies, which may skip changes.

// CopyUser stores a user, or with nil removes one. It reports whether the user's jobs are to
// be dismissed, and whether that is because the one who had the name is gone.
func (d *Directory) CopyUser(tx *journal.Tx, name string, u *record.User) (dismissed, gone bool) {
	old := stored{tx.View}.user(name)
	if u == nil {
		d.deleteUser(tx, name)
	} else {
		d.putUser(tx, name, u)
	}
	gone = old != nil && (u == nil || u.Made != old.Made)
	return gone || old != nil && u.Dismissed > old.Dismissed, gone
}

// CopyEdition stores the least edition of a file that is accepted, which is 0 at first.
func (d *Directory) CopyEdition(tx *journal.Tx, file string, edition uint64) {
	d.putEdition(tx, file, edition)
}

// CopyVerdict stores that a node has been revoked or readmitted, or with nil, neither.
func (d *Directory) CopyVerdict(tx *journal.Tx, name string, verdict *record.NodeCredential) {
	if verdict == nil {
		tx.Delete(record.Verdicts.Str(name))
	} else {
		tx.Put(record.Verdicts.Str(name), verdict)
	}
	serial := max(stored{tx.View}.node(name).GetSerial(), verdict.GetSerial())
	if verdict.GetBarred() {
		serial = max(serial, nextSerial(tx)) // the two clocks may differ
	}
	d.putNode(tx, name, &record.NodeCredential{Serial: serial, Barred: verdict.GetBarred()})
}
