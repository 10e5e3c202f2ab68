package ensemble

import (
	"cmp"
	"context"
	"fmt"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// first is the subcluster of a server that has joined none.
const first = "main"

// Subcluster returns the name of the one that the server belongs to.
func (m *Member) Subcluster() string { return cmp.Or(m.id.Subcluster, first) }

// Main returns addresses at which the first subcluster has had servers, if this is another.
func (m *Member) Main() []string { return m.id.Main }

// Etcd returns the member's client, and the URLs of its etcd if that is outside.
func (m *Member) Etcd() (*clientv3.Client, []string) { return m.etcd, m.id.Etcd.URLs }

// settleSubcluster finds out that of a state that has been restored, and checks it against
// the one that was asked for.
func (m *Member) settleSubcluster() error {
	if m.id.Subcluster == "" {
		name := new(record.Text)
		if err := m.store.Load().Get(record.Residence, name); err != nil {
			return err
		}
		m.id.Subcluster = string(name.Text)
	}
	if m.cfg.Subcluster != "" && m.cfg.Subcluster != m.Subcluster() {
		return fmt.Errorf("%s belongs to the subcluster %s, not %s; to start or join that one, use an empty folder and --join", m.cfg.Dir, m.Subcluster(), m.cfg.Subcluster)
	}
	return nil
}

// reside has the state say whose it is, since a backup has nothing else.
func (t *Term) reside(ctx context.Context) error {
	name := t.member.id.Subcluster
	if name == "" {
		return nil
	}
	return t.Journal.Update(ctx, func(tx *journal.Tx) error {
		if !tx.Has(record.Residence) {
			tx.Put(record.Residence, &record.Text{Text: []byte(name)})
		}
		return nil
	})
}
