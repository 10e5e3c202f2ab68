// Package shipping reads the entries of a job's files, on whose meaning the client
// that sends them and the server that hands them to tasks must agree.
package shipping

import (
	"fmt"
	"path"
	"strings"
)

// InCluster starts an entry for a file that is in the cluster already.
const InCluster = "fallow:"

// An Entry is a file or folder that each task finds in its own folder.
type Entry struct {
	Name  string // there
	Path  string
	Local bool // Path is on the submitter's machine
}

// Parse reads PATH or PATH#NAME, where PATH may start with InCluster.
func Parse(s string) (Entry, error) {
	var e Entry
	source, name, renamed := strings.Cut(s, "#")
	source, remote := strings.CutPrefix(source, InCluster)
	if e.Path, e.Name, e.Local = path.Clean(source), name, !remote; !renamed {
		e.Name = path.Base(e.Path)
	}
	switch {
	case source == "":
		return e, fmt.Errorf("%q names no file", s)
	case remote && !path.IsAbs(source):
		return e, fmt.Errorf("%q needs a path from the root, as in %s/models/a.bin", s, InCluster)
	case e.Name == "" || e.Name == "." || e.Name == ".." || strings.Contains(e.Name, "/"):
		return e, fmt.Errorf("%q gives tasks no plain name for it; write PATH#NAME", s)
	case strings.HasPrefix(e.Name, ".fallow"):
		return e, fmt.Errorf("the name %q is reserved, like all that start with .fallow", e.Name)
	}
	return e, nil
}
