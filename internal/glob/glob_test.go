package glob

import (
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/fallow/fallow/internal/fault"
)

// tree is a Lister that records its listings and fails where it is told to.
type tree struct {
	files  fstest.MapFS
	listed []string
	broken map[string]error
}

func newTree() *tree {
	t := &tree{files: fstest.MapFS{}}
	for name := range strings.FieldsSeq(`a/.hidden a/1.txt a/2.txt a/x.csv a/b/3.txt a/b/c/4.txt a-z/1.txt
		odd/a[1].txt odd/a1.txt odd/open[ odd/* odd/- odd/] odd/x,y odd/€ top`) {
		t.files[name] = &fstest.MapFile{}
	}
	return t
}

func (t *tree) Stat(name string) (fs.FileInfo, error) {
	if err := t.broken[name]; err != nil {
		return nil, err
	}
	return t.files.Stat(path.Join(".", name))
}

func (t *tree) List(dir string) ([]fs.FileInfo, error) {
	t.listed = append(t.listed, dir)
	if info, err := t.Stat(dir); err != nil {
		return nil, err
	} else if !info.IsDir() {
		return nil, fault.ErrNotDir
	}
	entries, err := t.files.ReadDir(path.Join(".", dir))
	infos := make([]fs.FileInfo, len(entries))
	for i, e := range entries {
		infos[i], _ = e.Info()
	}
	return infos, err
}

func TestExpand(t *testing.T) {
	for pattern, want := range map[string]string{
		"/":                   "/",
		"//a/./b/../1.txt":    "/a/1.txt",
		"/a/*":                "/a/.hidden /a/1.txt /a/2.txt /a/b /a/x.csv",
		"/a/?/":               "/a/b",
		"/*/1.txt":            "/a-z/1.txt /a/1.txt",
		"/a/[0-1].*":          "/a/1.txt",
		"/a/[^1].txt":         "/a/2.txt",
		"/a/[!1-2].*":         "/a/x.csv",
		"/odd/[a-]":           "/odd/-",
		"/odd/[]*]":           "/odd/* /odd/]",
		"/a/{2,1,1,9}.txt":    "/a/1.txt /a/2.txt",
		"/{top,a/{b/3,1}.t*}": "/a/1.txt /a/b/3.txt /top",
		"/a{,-z}/1.txt":       "/a-z/1.txt /a/1.txt",
		`/odd/{x\,y,[,]}`:     "/odd/x,y",
		"/a/**/*.txt":         "/a/1.txt /a/2.txt /a/b/3.txt /a/b/c/4.txt",
		"/**/**/c/**/4.txt":   "/a/b/c/4.txt",
		"/a/b/**":             "/a/b/3.txt /a/b/c /a/b/c/4.txt",
		"/a/**.txt":           "/a/1.txt /a/2.txt",
		"/odd/a[1].txt":       "/odd/a[1].txt",
		"/odd/a[1].tx?":       "/odd/a1.txt",
		`/odd/a\[1].tx?`:      "/odd/a[1].txt",
		"/odd/open[":          "/odd/open[",
		"/odd/*":              "/odd/*",
		"/odd/?":              "/odd/* /odd/- /odd/] /odd/€",
		"/odd/*[^ -~€]":       "",
		"/missing":            "",
		"/missing/*":          "",
		"/missing/**":         "",
		"/top/*":              "",
		"/top/**":             "",
	} {
		matches, err := Expand(newTree(), pattern)
		var got []string
		for _, m := range matches {
			got = append(got, m.Path)
			if m.Path != "/" && m.Info.Name() != path.Base(m.Path) {
				t.Errorf("%s: %s has the details of %s", pattern, m.Path, m.Info.Name())
			}
		}
		if err != nil || strings.Join(got, " ") != want || (want == "") != (matches == nil) {
			t.Errorf("%s = %q, %v; want %q", pattern, got, err, want)
		}
	}
}

func TestExpandListsOnlyWhatItMust(t *testing.T) {
	for pattern, want := range map[string][]string{
		"/a/b/{3,4}.txt":   nil,
		"/a/*/c/4.txt":     {"/a"},
		"/a/{*.txt,*.csv}": {"/a"},
		"/a/**/**/**/*":    {"/a", "/a/b", "/a/b/c"},
	} {
		tree := newTree()
		if _, err := Expand(tree, pattern); err != nil || !slices.Equal(tree.listed, want) {
			t.Errorf("%s listed %q, %v; want %q", pattern, tree.listed, err, want)
		}
	}
}

func TestExpandReturnsErrors(t *testing.T) {
	for _, pattern := range []string{"/a/b", "/a/b/*", "/a/**", "/*/b", "/a/?"} {
		tree := newTree()
		tree.broken = map[string]error{"/a/b": fault.ErrUnavailable, "/a/?": fault.ErrUnavailable}
		if matches, err := Expand(tree, pattern); matches != nil || !errors.Is(err, fault.ErrUnavailable) {
			t.Errorf("%s = %v, %v; want the lister's error", pattern, matches, err)
		}
	}
}

func TestPatternNeedNotBeAValidName(t *testing.T) {
	tree := newTree()
	tree.broken = map[string]error{"/to?": fs.ErrInvalid}
	if matches, err := Expand(tree, "/to?"); len(matches) != 1 || err != nil {
		t.Errorf("got %v, %v; want /top", matches, err)
	}
}

func TestCheck(t *testing.T) {
	for _, c := range []struct{ pattern, cause string }{
		{"", "not an absolute path"},
		{"a/*", "not an absolute path"},
		{"/a[", "[ without a ]"},
		{"/a[]", "[ without a ]"},
		{"/a[b/c]", "[ without a ]"},
		{"/a{b,{c}", "{ without a }"},
		{`/a\`, "backslash"},
		{`/a[b-\`, "backslash"},
		{"/[z-a]", `backward range "z-a"`},
		{"/[[:digit:]]", "named class"},
		{"/\xff*", "UTF-8"},
		{"/" + strings.Repeat("{a,b}", 11), "more than 1024 alternatives"},
		{"/" + strings.Repeat("{", 17), "more than 16 deep"},
		{"/" + strings.Repeat("a", 4096), "longer than 4096"},
	} {
		if err := Check(c.pattern); !errors.Is(err, fs.ErrInvalid) || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("Check(%.40q): %v; want %q", c.pattern, err, c.cause)
		}
	}
}

func FuzzExpand(f *testing.F) {
	for _, pattern := range []string{"/a/**/*.txt", `/{a,odd}/[!a-c\]]?`, "/{}/../*", "/a["} {
		f.Add(pattern)
	}
	f.Fuzz(func(t *testing.T, pattern string) {
		tree := newTree()
		matches, err := Expand(tree, pattern)
		if err != nil && Check(pattern) == nil {
			t.Fatalf("Check passed what Expand refused: %v", err)
		}
		for i, m := range matches {
			if _, err := tree.Stat(m.Path); err != nil || i > 0 && matches[i-1].Path >= m.Path {
				t.Fatalf("match %d of %v is absent or out of order", i, matches)
			}
		}
	})
}
