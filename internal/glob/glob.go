// Package glob matches Hadoop-style patterns against absolute, slash-separated
// paths.
//
//	?           any one character of a name
//	*           any run of characters of a name, a leading dot included
//	[a-z_]      one character of a set; [^a] or [!a], one outside it
//	{a,b/c}     either alternative; these nest, and may hold slashes
//	\*          the character itself
//	/a/**/b     any number of folders between a and b, or none
//	/a/**       everything under a, at any depth
//
// As in the shell, ** acts as * unless it is a whole element. As in Hadoop,
// doubled and trailing slashes mean nothing, and .. is resolved lexically.
package glob

import (
	"errors"
	"io/fs"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/fault"
)

// A Lister is the tree that patterns are matched against.
type Lister interface {
	Stat(path string) (fs.FileInfo, error)
	List(dir string) ([]fs.FileInfo, error)
}

// A Match is a file or folder that a pattern names.
type Match struct {
	Path string
	Info fs.FileInfo
}

// Has reports whether pattern holds any character with a special meaning.
func Has(pattern string) bool {
	return strings.ContainsAny(pattern, `*?[{\`)
}

var special = regexp.MustCompile(`[*?[\]{}\\]`)

// Escape returns a pattern that matches only name.
func Escape(name string) string { return special.ReplaceAllString(name, `\$0`) }

// Check returns an error, matching fs.ErrInvalid, if pattern is relative,
// malformed or over a limit.
func Check(pattern string) error {
	_, err := parse(pattern)
	return err
}

// Expand returns what pattern matches, sorted by path and without duplicates,
// or nil if that is nothing. A path that exists under the exact name of the
// pattern is its only match, so names such as a[1].txt need no escapes.
//
// No folder is listed twice, nor at all for a literal element. Errors from l
// are returned, except those that say a path is absent.
func Expand(l Lister, pattern string) ([]Match, error) {
	if Has(pattern) && path.IsAbs(pattern) {
		exact := path.Clean(pattern)
		info, err := l.Stat(exact)
		if err == nil {
			return []Match{{exact, info}}, nil
		}
		// A good pattern need not be a valid name: it may be too long for one.
		if !absent(err) && !errors.Is(err, fs.ErrInvalid) {
			return nil, err
		}
	}
	terms, err := parse(pattern)
	if err != nil {
		return nil, err
	}
	w := walker{Lister: l, listed: map[string][]fs.FileInfo{}}
	found := paths{}
	for _, alternative := range alternatives(terms) {
		matched, err := w.walk(elements(alternative))
		if err != nil {
			return nil, err
		}
		maps.Copy(found, matched)
	}
	var matches []Match
	for _, name := range slices.Sorted(maps.Keys(found)) {
		matches = append(matches, Match{name, found[name]})
	}
	return matches, nil
}

func absent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, fault.ErrNotDir)
}
