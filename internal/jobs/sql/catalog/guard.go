package catalog

import (
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
)

const homes = "/user"

func isVital(p string) bool { return p == "/" || p == homes || path.Dir(p) == homes }

// Survey adds to a plan an expectation of each folder whose files it may replace: its path
// as the name, and its digest as the id. The files must be as the plan has seen them.
func Survey(state State, plan *record.Plan) error {
	seen := map[string]bool{}
	for _, c := range plan.Changes {
		if !Clears(c) || seen[c.Path] {
			continue
		} else if c.Kind == record.Change_EMPTY && (isVital(c.Path) || isVital(state.Real(c.Path))) {
			return fault.Newf(fs.ErrInvalid, "%s is the root or a home, which no statement may overwrite; write to a folder in it", c.Path)
		}
		digests, err := state.Digests(c.Path)
		if seen[c.Path] = true; err != nil {
			return fmt.Errorf("%s: %w", c.Path, err)
		}
		for dir, digest := range digests {
			plan.Expectations = append(plan.Expectations, &record.Expectation{Name: dir, Id: digest})
		}
	}
	return nil
}

// checkExpectations fails if a table is no longer the one that was planned for, or if the
// plan would replace files that it has not seen.
func (m *commit) checkExpectations(expectations []*record.Expectation, changes []*record.Change) error {
	stale := func(what string) error {
		return fault.Newf(fault.ErrStale, "%s has changed since the script was submitted, so nothing has been written; run it again", what)
	}
	expected := map[string]uint64{}
	for _, e := range expectations {
		if strings.HasPrefix(e.Name, "/") {
			expected[e.Name] = e.Id
		} else if t, err := m.Table(e.Name); err != nil {
			return err
		} else if t.GetId() != e.Id {
			return stale("the table " + e.Name)
		}
	}
	for _, c := range changes {
		places, err := m.cleared(c)
		for i := 0; i < len(places) && err == nil; i++ {
			var digests map[string]uint64
			digests, err = m.Digests(places[i])
			for dir, digest := range digests {
				if digest != expected[dir] {
					return stale(dir)
				}
			}
		}
		if err != nil {
			return fmt.Errorf("%s: %w", c.Path, err)
		}
	}
	return nil
}

// spareTables fails if clearing a place would take the files of a table other than the
// one that is written. An external table only borrows its folder: it does not keep that
// very folder from being written anew, nor another user from clearing what is theirs.
func (m *commit) spareTables(place, written string) (err error) {
	if m.tables == nil {
		if m.tables, err = m.Tables(); err != nil {
			return err
		}
	}
	tables := slices.Clone(m.tables)
	for _, c := range m.earlier {
		switch c.Kind {
		case record.Change_FORGET:
			tables = slices.DeleteFunc(tables, func(t *record.Table) bool { return strings.EqualFold(t.Name, c.Path) })
		case record.Change_DEFINE:
			tables = append(tables, &record.Table{Name: c.Table.Name, Owner: m.who.Name, Location: c.Table.Location, External: c.Table.External})
		default:
		}
	}
	place = m.Real(place)
	for _, t := range tables {
		switch location := m.Real(t.Location); {
		case !within(location, place) || strings.EqualFold(t.Name, written):
		case t.External && (location == place || t.Owner != m.who.Name && !m.who.Admin):
		default:
			return fault.Newf(fs.ErrInvalid, "the table %s has its files in %s, and would lose them; drop it first", t.Name, t.Location)
		}
	}
	return nil
}
