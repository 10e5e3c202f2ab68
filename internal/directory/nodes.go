package directory

import (
	"io/fs"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// A node has one credential: the latest that has attended under its name. One that is
// later still may take its place, as after a reimage, but only while the join file that
// it came from is good.
func checkNode(s source, id auth.Identity) error {
	switch n := s.node(id.Name); {
	case n.GetBarred():
		return refuse("the node %s has been revoked; see `fallow nodes readmit`", id.Name)
	case id.Serial < n.GetSerial():
		return refuse("this credential of the node %s has been revoked, or replaced by a later one; %s", id.Name, id.Remedy())
	case id.Serial > n.GetSerial() && id.Edition < s.edition(auth.AgentJoinFile):
		return refuse("the node %s was enrolled with a join file that has been revoked; %s", id.Name, id.Remedy())
	}
	return nil
}

// Enroll returns the identity for a new credential of a node, asked for with join.
func (d *Directory) Enroll(tx *journal.Tx, name string, join auth.Identity) (auth.Identity, error) {
	if err := auth.CheckName("node", name); err != nil {
		return auth.Identity{}, err
	}
	n := stored{tx.View}.node(name)
	if n.GetBarred() {
		return auth.Identity{}, fault.Newf(fs.ErrPermission, "the node %s has been revoked; see `fallow nodes readmit`", name)
	}
	// The serial that there is may come from another subcluster's clock.
	return auth.Identity{Role: auth.Agent, Name: name, Serial: max(nextSerial(tx), n.GetSerial()+1), Edition: join.Edition}, nil
}

// Claim makes id the credential of its node, and so revokes all earlier ones.
func (d *Directory) Claim(tx *journal.Tx, id auth.Identity) error {
	if err := checkNode(stored{tx.View}, id); err != nil {
		return err
	}
	d.putNode(tx, id.Name, &record.NodeCredential{Serial: id.Serial})
	return nil
}

// NodeSerial returns the serial of a node's credential.
func (d *Directory) NodeSerial(name string) uint64 {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.copy.node(name).GetSerial()
}

// Retire revokes the credential of a node that has gone to another subcluster.
func (d *Directory) Retire(tx *journal.Tx, name string) {
	n := stored{tx.View}.node(name)
	d.putNode(tx, name, &record.NodeCredential{Serial: n.GetSerial() + 1, Barred: n.GetBarred()})
}

// RevokeNode revokes a node's credentials for good, and bars its name until ReadmitNode.
// Unless it may be in another subcluster, the node must be known here.
func (d *Directory) RevokeNode(tx *journal.Tx, name string, elsewhere bool) error {
	n := stored{tx.View}.node(name)
	if auth.CheckName("node", name) != nil || n == nil && !elsewhere {
		return fault.Newf(fs.ErrNotExist, "there is no node %.255q; see `fallow nodes ls`", name)
	}
	d.judge(tx, name, &record.NodeCredential{Serial: max(nextSerial(tx), n.GetSerial()+1), Barred: true})
	return nil
}

func (d *Directory) judge(tx *journal.Tx, name string, verdict *record.NodeCredential) {
	d.share(tx, record.Verdicts.Str(name), verdict)
	d.putNode(tx, name, verdict)
}

// ReadmitNode lets a node that has been revoked enroll again.
func (d *Directory) ReadmitNode(tx *journal.Tx, name string) error {
	n := stored{tx.View}.node(name)
	if !n.GetBarred() {
		return fault.Newf(fs.ErrNotExist, "no node %.255q has been revoked", name)
	}
	d.judge(tx, name, &record.NodeCredential{Serial: n.Serial})
	return nil
}

// Barred reports whether a node has been revoked, and not readmitted.
func (d *Directory) Barred(name string) bool {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.copy.node(name).GetBarred()
}

func (d *Directory) putNode(tx *journal.Tx, name string, n *record.NodeCredential) {
	tx.Put(record.NodeCredentials.Str(name), n)
	d.mirror(tx, func() { d.copy.nodes[name] = n })
}
