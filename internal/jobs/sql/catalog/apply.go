package catalog

import (
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/sql/source"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// A commit is the making of one plan's changes.
type commit struct {
	tx     *journal.Tx
	files  Files
	who    auth.Identity
	folder func(*record.Origin) string
	tables []*record.Table // all that there are or were, once a change has needed them
}

// Apply makes a plan's changes as who. folder says where the parts of an export are, and
// is nil if there are none.
func Apply(tx *journal.Tx, files Files, who auth.Identity, plan *record.Plan, folder func(*record.Origin) string) error {
	m := &commit{tx: tx, files: files, who: who, folder: folder}
	if err := m.checkExpectations(plan); err != nil {
		return err
	}
	for _, c := range plan.Changes {
		if err := m.apply(c); err != nil {
			return fmt.Errorf("%s: %w", c.Path, err)
		}
	}
	return nil
}

func (m *commit) origins(c *record.Change) (from []string) {
	for i := 0; i < len(c.Origins) && m.folder != nil; i++ {
		from = append(from, m.folder(c.Origins[i]))
	}
	return from
}

func (m *commit) apply(c *record.Change) error {
	places, err := m.cleared(c)
	for i := 0; i < len(places) && err == nil; i++ {
		err = m.spareTables(places[i], c.Written)
	}
	if err != nil {
		return err
	}
	switch c.Kind {
	case record.Change_DEFINE:
		t := proto.CloneOf(c.Table)
		if m.tables != nil {
			m.tables = append(m.tables, t)
		}
		return define(m.tx, m.who, t)
	case record.Change_FORGET:
		return forget(m.tx, m.who, c.Path)
	case record.Change_DISCARD:
		return m.files.Trash(m.tx, m.who, c.Path)
	case record.Change_EMPTY:
		return m.files.Empty(m.tx, m.who, c.Path)
	case record.Change_REPLACE_FILE:
		return m.files.ReplaceFile(m.tx, m.who, m.origins(c), c.Path)
	case record.Change_CREATE:
		if err = m.files.NewFolder(m.tx, m.who, c.Path); err == fs.ErrExist { //nolint:errorlint // one that wraps it says more
			err = fault.Newf(fs.ErrExist, "something is there already, which would be mixed with the new files; move or remove it")
		}
	default:
		err = m.files.CheckFolder(m.tx, m.who, c.Path)
	}
	for i := 0; i < len(places) && err == nil; i++ {
		err = m.files.Empty(m.tx, m.who, places[i])
	}
	if err != nil {
		return err
	}
	return m.files.Merge(m.tx, m.who, m.origins(c), c.Path)
}

// cleared returns the paths whose files a change would now put in the trash.
func (m *commit) cleared(c *record.Change) ([]string, error) {
	if !clears(c) {
		return nil, nil
	} else if c.Kind != record.Change_REPLACE_PARTITIONS {
		return []string{c.Path}, nil
	}
	keys, written := c.Table.GetLayout().GetPartitions(), map[string]bool{}
	for _, from := range m.origins(c) {
		staged, err := m.files.Digests(m.tx.View, m.who, from)
		if err != nil {
			return nil, err
		}
		for dir := range staged {
			_, values := source.PartitionOf(from, dir, keys)
			written[values] = true
		}
	}
	held, err := m.files.Digests(m.tx.View, m.who, c.Path)
	places := map[string]bool{}
	for dir := range held {
		if top, values := source.PartitionOf(c.Path, dir, keys); top != "" && written[values] {
			places[top] = true
		}
	}
	return slices.Sorted(maps.Keys(places)), err
}

func clears(c *record.Change) bool {
	return slices.Contains([]record.Change_Kind{record.Change_DISCARD, record.Change_EMPTY, record.Change_REPLACE_FILE, record.Change_REPLACE_PARTITIONS}, c.Kind)
}

func within(name, dir string) bool { return name == dir || strings.HasPrefix(name, dir+"/") }
