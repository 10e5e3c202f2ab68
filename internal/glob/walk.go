package glob

import (
	"io/fs"
	"path"
)

// paths is a set of candidates. A nil value marks a path that was spelled out
// by literal elements, and may not exist.
type paths map[string]fs.FileInfo

// A walker follows patterns through a tree, and remembers its listings.
type walker struct {
	Lister
	listed map[string][]fs.FileInfo
}

// walk returns the paths that elems match. It advances all candidates by one
// element at a time, so that the many ways in which several ** can reach the
// same folder cost no more than one.
func (w walker) walk(elems []element) (paths, error) {
	reached := paths{"/": nil}
	for _, e := range elems {
		next := paths{}
		for dir, info := range reached {
			if info != nil && !info.IsDir() {
				continue
			}
			if err := w.step(dir, e, next); err != nil {
				return nil, err
			}
		}
		reached = next
	}
	for name, info := range reached {
		if info != nil {
			continue
		}
		switch info, err := w.Stat(name); {
		case absent(err):
			delete(reached, name)
		case err != nil:
			return nil, err
		default:
			reached[name] = info
		}
	}
	return reached, nil
}

// step adds to next the paths that e leads to from dir.
func (w walker) step(dir string, e element, next paths) error {
	if _, listed := w.listed[dir]; e.name != "" && !listed {
		next[path.Join(dir, e.name)] = nil
		return nil
	}
	if e.deep {
		if _, seen := next[dir]; seen {
			return nil
		}
		next[dir] = nil
	}
	children, err := w.list(dir)
	if err != nil {
		return err
	}
	for _, child := range children {
		switch name := child.Name(); {
		case e.deep && child.IsDir():
			if err := w.step(path.Join(dir, name), e, next); err != nil {
				return err
			}
		case name == e.name, e.match != nil && e.match.MatchString(name):
			next[path.Join(dir, name)] = child
		}
	}
	return nil
}

func (w walker) list(dir string) ([]fs.FileInfo, error) {
	if children, ok := w.listed[dir]; ok {
		return children, nil
	}
	children, err := w.List(dir)
	if absent(err) {
		children = nil
	} else if err != nil {
		return nil, err
	}
	w.listed[dir] = children
	return children, nil
}
