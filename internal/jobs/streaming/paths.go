package streaming

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/glob"
)

// A Cluster is where a job will run, as its user sees it.
type Cluster struct {
	Files fs.FS
	Home  string // where relative paths start
}

var scheme = regexp.MustCompile(`^([a-z][a-z0-9]*):(?://[^/]*)?(/.*|)$`)

// resolve returns the absolute path that Hadoop would take name for. The host of an
// hdfs: URL is taken to be this cluster.
func (c Cluster) resolve(name string) (string, error) {
	switch m := scheme.FindStringSubmatch(name); {
	case name == "":
		return "", errors.New("a path is empty")
	case m != nil && m[1] != "hdfs" && m[1] != "fallow":
		return "", fmt.Errorf("%s: is not supported; copy the data in with `fallow fs put`", m[1])
	case m != nil:
		return path.Join("/", m[2]), nil
	case path.IsAbs(name):
		return path.Clean(name), nil
	}
	return path.Join(c.Home, name), nil
}

func (c Cluster) has(name string) bool {
	_, err := fs.Stat(c.Files, unrooted(name))
	return err == nil
}

// lister adapts a file system to glob.
type lister struct{ fs.FS }

func unrooted(name string) string { return path.Join(".", name) }

func (l lister) Stat(name string) (fs.FileInfo, error) { return fs.Stat(l.FS, unrooted(name)) }

func (l lister) List(dir string) ([]fs.FileInfo, error) {
	entries, err := fs.ReadDir(l.FS, unrooted(dir))
	infos := make([]fs.FileInfo, len(entries))
	for i := 0; i < len(entries) && err == nil; i++ {
		infos[i], err = entries[i].Info()
	}
	return infos, err
}

// splitList splits at the commas that are outside braces.
func splitList(list string) (items []string) {
	start, depth := 0, 0
	for i := 0; i < len(list); i++ {
		switch c := list[i]; {
		case c == '\\':
			i++
		case c == '{':
			depth++
		case c == '}':
			depth--
		case c == ',' && depth == 0:
			items, start = append(items, list[start:i]), i+1
		}
	}
	return append(items, list[start:])
}

// A selection is the files that Hadoop would read.
type selection struct {
	lister
	recursive, skipFolders bool

	sizes    map[string]int64 // by path
	patterns []string         // few, since a spec is limited in size; they name just those files
}

func (t *translator) selectInput() (*selection, error) {
	s := &selection{
		lister:      lister{t.cluster.Files},
		recursive:   t.conf.flag(recursiveKey, false),
		skipFolders: t.conf.flag("mapreduce.input.fileinputformat.input.dir.nonrecursive.ignore.subdirs", false),
		sizes:       map[string]int64{},
	}
	for _, list := range t.Input {
		for _, name := range splitList(list) {
			pattern, err := t.cluster.resolve(name)
			if err == nil {
				err = s.addPattern(pattern)
			}
			if err != nil {
				return nil, fmt.Errorf("-input %s: %w", name, err)
			}
		}
	}
	return s, nil
}

const recursiveKey = "mapreduce.input.fileinputformat.input.dir.recursive"

func hidden(m glob.Match) bool { return strings.ContainsAny(path.Base(m.Path)[:1], "_.") }

func isFolder(m glob.Match) bool { return m.Info.IsDir() }

func (s *selection) addPattern(pattern string) error {
	matches, err := glob.Expand(s, pattern)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(matches, func(m glob.Match) bool { return !hidden(m) }) {
		return fmt.Errorf("nothing matches %s, leaving out names that start with _ or a dot", pattern)
	}
	if dir, ok := strings.CutSuffix(pattern, "/*"); ok {
		pattern, matches = dir+"/"+visible, slices.DeleteFunc(matches, hidden)
	}
	return s.add(pattern, matches)
}

const visible = "[^_.]*"

// add takes in what a pattern matches. The pattern is kept if all of that is wanted.
func (s *selection) add(pattern string, matches []glob.Match) error {
	exact := len(matches) > 1 && !slices.ContainsFunc(matches, hidden) && !slices.ContainsFunc(matches, isFolder)
	if exact {
		s.patterns = append(s.patterns, pattern)
	}
	for _, m := range matches {
		var err error
		switch {
		case hidden(m):
		case isFolder(m):
			err = s.addFolder(m.Path)
		default:
			if err = s.addFile(m); !exact {
				s.patterns = append(s.patterns, glob.Escape(m.Path))
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *selection) addFolder(dir string) error {
	infos, err := s.List(dir)
	if err != nil {
		return err
	}
	var matches []glob.Match
	for _, info := range infos {
		if m := (glob.Match{Path: path.Join(dir, info.Name()), Info: info}); !hidden(m) {
			matches = append(matches, m)
		}
	}
	switch i := slices.IndexFunc(matches, isFolder); {
	case i < 0 || s.recursive:
		return s.add(path.Join(glob.Escape(dir), visible), matches)
	case !s.skipFolders:
		return fmt.Errorf("%s is a folder; to read it too, add -D %s=true", matches[i].Path, recursiveKey)
	}
	for _, m := range slices.DeleteFunc(matches, isFolder) {
		if err := s.add(glob.Escape(m.Path), []glob.Match{m}); err != nil {
			return err
		}
	}
	return nil
}

// Hadoop would decompress these, and a mapper here would get them as they are.
var otherCodecs = []string{".bz2", ".deflate", ".lz4", ".lzo", ".lzo_deflate", ".snappy"}

func (s *selection) addFile(m glob.Match) error {
	if _, twice := s.sizes[m.Path]; twice {
		return fmt.Errorf("%s is named twice; a job reads each file once", m.Path)
	}
	if ext := path.Ext(m.Path); slices.Contains(otherCodecs, ext) {
		return fmt.Errorf("%s: %s is not supported; .gz and .zst are", m.Path, ext)
	}
	s.sizes[m.Path] = m.Info.Size()
	return nil
}
