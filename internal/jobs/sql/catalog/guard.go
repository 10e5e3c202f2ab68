package catalog

import (
	"fmt"
	"io/fs"
	"path"
	"strings"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

const homes = "/user"

// Survey adds to a plan an expectation of each folder whose files it may replace: its path
// as the name, and its digest as the id. v must be the view that the plan was made from.
func Survey(v *journal.View, files Files, who auth.Identity, plan *record.Plan) error {
	seen := map[string]bool{}
	for _, c := range plan.Changes {
		if !clears(c) || seen[c.Path] {
			continue
		} else if c.Kind == record.Change_EMPTY && (c.Path == "/" || c.Path == homes || path.Dir(c.Path) == homes) {
			return fault.Newf(fs.ErrInvalid, "%s is the root or a home, which no statement may overwrite; write to a folder in it", c.Path)
		}
		digests, err := files.Digests(v, who, c.Path)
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
func (m *commit) checkExpectations(plan *record.Plan) error {
	stale := func(what string) error {
		return fault.Newf(fault.ErrStale, "%s has changed since the script was submitted, so nothing has been written; run it again", what)
	}
	expected := map[string]uint64{}
	for _, e := range plan.Expectations {
		if strings.HasPrefix(e.Name, "/") {
			expected[e.Name] = e.Id
		} else if Get(m.tx.View, e.Name).GetId() != e.Id {
			return stale("the table " + e.Name)
		}
	}
	for _, c := range plan.Changes {
		places, err := m.cleared(c)
		for i := 0; i < len(places) && err == nil; i++ {
			var digests map[string]uint64
			digests, err = m.files.Digests(m.tx.View, m.who, places[i])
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
func (m *commit) spareTables(place, written string) error {
	if m.tables == nil {
		m.tables = List(m.tx.View)
	}
	for _, t := range m.tables {
		switch {
		case !within(t.Location, place) || strings.EqualFold(t.Name, written):
		case t.External && (t.Location == place || t.Owner != m.who.Name && !m.who.Admin):
		case Get(m.tx.View, t.Name).GetId() == t.Id:
			return fault.Newf(fs.ErrInvalid, "the table %s has its files in %s, and would lose them; drop it first", t.Name, t.Location)
		}
	}
	return nil
}
