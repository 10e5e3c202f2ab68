package catalog

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/jobs/sql/source"
	"github.com/fallow/fallow/internal/record"
)

// A State is the tables and the files, as a script's owner sees them.
type State interface {
	Table(name string) (*record.Table, error)
	// Tables returns those whose files are to be spared, without their columns.
	Tables() ([]*record.Table, error)
	// Digests has a number for each folder at or under a path that holds files, or for the
	// file that is there. It changes when those do.
	Digests(path string) (map[string]uint64, error)
	// Real returns the path that another leads to.
	Real(path string) string
}

// A commit is the checking of one plan's changes.
type commit struct {
	State
	who     auth.Identity
	earlier []*record.Change
	tables  []*record.Table // as they were before those, once a change has needed them
}

// Resolve checks a plan's changes, whose origins have their folders by now, against a state.
// It returns them with the partitions that are to be emptied spelled out.
func Resolve(state State, who auth.Identity, expectations []*record.Expectation, changes []*record.Change) ([]*record.Change, error) {
	m := &commit{State: state, who: who}
	if err := m.checkExpectations(expectations, changes); err != nil {
		return nil, err
	}
	for _, c := range changes {
		places, err := m.cleared(c)
		for i := 0; i < len(places) && err == nil; i++ {
			err = m.spareTables(places[i], c.Written)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", c.Path, err)
		}
		if c.Kind == record.Change_REPLACE_PARTITIONS {
			for _, place := range places {
				m.earlier = append(m.earlier, &record.Change{Kind: record.Change_EMPTY, Path: place})
			}
			c = proto.CloneOf(c)
			c.Kind = record.Change_APPEND
		}
		m.earlier = append(m.earlier, c)
	}
	return m.earlier, nil
}

// filled returns the folders in which a change puts files.
func (m *commit) filled(c *record.Change) (dirs []string, err error) {
	for _, from := range c.From {
		staged, err := m.Digests(from)
		if err != nil {
			return nil, err
		}
		for dir := range staged {
			_, below, _ := strings.Cut(strings.TrimPrefix(dir, from+"/"), "/") // its task's folder
			dirs = append(dirs, path.Join(c.Path, below))
		}
	}
	return dirs, nil
}

// cleared returns the paths whose files a change would put in the trash.
func (m *commit) cleared(c *record.Change) ([]string, error) {
	if !Clears(c) {
		return nil, nil
	} else if c.Kind != record.Change_REPLACE_PARTITIONS {
		return []string{c.Path}, nil
	}
	keys, written := c.Table.GetLayout().GetPartitions(), map[string]bool{}
	dirs, err := m.filled(c)
	if err != nil {
		return nil, err
	}
	for _, dir := range dirs {
		_, values := source.PartitionOf(c.Path, dir, keys)
		written[values] = true
	}
	held, err := m.Digests(c.Path)
	dirs = slices.Collect(maps.Keys(held))
	for i := 0; i < len(m.earlier) && err == nil; i++ {
		var more []string
		more, err = m.filled(m.earlier[i])
		dirs = append(dirs, more...)
	}
	places := map[string]bool{}
	for _, dir := range dirs {
		if top, values := source.PartitionOf(c.Path, dir, keys); within(dir, c.Path) && top != "" && written[values] {
			places[top] = true
		}
	}
	return slices.Sorted(maps.Keys(places)), err
}

// Clears reports whether a change may put files in the trash.
func Clears(c *record.Change) bool {
	return slices.Contains([]record.Change_Kind{record.Change_DISCARD, record.Change_EMPTY, record.Change_REPLACE_FILE, record.Change_REPLACE_PARTITIONS}, c.Kind)
}

// Relied returns the tables that a plan's changes rely on.
func Relied(plan *record.Plan) (names []string) {
	for _, e := range plan.GetExpectations() {
		if !path.IsAbs(e.Name) {
			names = append(names, e.Name)
		}
	}
	return names
}

func within(name, dir string) bool { return name == dir || strings.HasPrefix(name, dir+"/") }
