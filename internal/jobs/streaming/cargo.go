package streaming

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/shipping"
)

// cargo is what a job puts in each task's folder.
type cargo struct {
	entries []string        // the job's files
	files   map[string]bool // their names, but for archives
	unpack  string          // shell commands that turn the archives into folders
}

// unpackers are shell commands for an archive and a folder, by how the archive's name ends.
var unpackers = map[string]string{
	".zip": "unzip -q %s -d %s", ".jar": "unzip -q %s -d %s",
	".tar": "tar -xf %s -C %s", ".tgz": "tar -xzf %s -C %s", ".tar.gz": "tar -xzf %s -C %s",
}

func (t *translator) gatherCargo() error {
	t.cargo.files = map[string]bool{}
	var seen []shipping.Entry
	for _, flag := range []struct {
		name           string
		values         []string
		local, archive bool // local is what a path without a scheme is
	}{
		{"-file", t.File, true, false},
		{"-files", t.Files, true, false},
		{"-cacheFile", t.CacheFile, false, false},
		{"-archives", t.Archives, true, true},
		{"-cacheArchive", t.CacheArchive, false, true},
	} {
		for _, uri := range strings.FieldsFunc(strings.Join(flag.values, ","), func(r rune) bool { return r == ',' }) {
			e, err := t.locate(uri, flag.local)
			switch {
			case err != nil:
			case slices.Contains(seen, e): // as with -file run.py for both the mapper and the reducer
			case slices.ContainsFunc(seen, func(o shipping.Entry) bool { return o.Name == e.Name }):
				err = fmt.Errorf("another file is named %s too; rename one with PATH#NAME", e.Name)
			case flag.archive:
				err = t.cargo.addArchive(e)
			default:
				t.cargo.files[e.Name] = true
				t.cargo.add(e)
			}
			if seen = append(seen, e); err != nil {
				return fmt.Errorf("%s %s: %w", flag.name, uri, err)
			}
		}
	}
	return nil
}

func (t *translator) locate(uri string, local bool) (e shipping.Entry, err error) {
	source, name, _ := strings.Cut(uri, "#")
	switch m := scheme.FindStringSubmatch(source); {
	case m != nil && m[1] == "file":
		source = m[2]
	case m != nil || !local:
		if source, err = t.cluster.resolve(source); err != nil {
			return e, err
		}
		source = shipping.InCluster + source
	}
	return shipping.Parse(source + "#" + cmp.Or(name, path.Base(source)))
}

func (c *cargo) add(e shipping.Entry) {
	if !e.Local {
		e.Path = shipping.InCluster + e.Path
	}
	c.entries = append(c.entries, e.Path+"#"+e.Name)
}

func (c *cargo) addArchive(e shipping.Entry) error {
	for suffix, command := range unpackers {
		if strings.HasSuffix(strings.ToLower(e.Path), suffix) {
			folder := shellWords([]string{"./" + e.Name})
			e.Name = fmt.Sprint(".archive-", len(c.entries))
			c.unpack += fmt.Sprintf("mkdir %s && %s </dev/null >&2 || exit\n", folder, fmt.Sprintf(command, e.Name, folder))
			c.add(e)
			return nil
		}
	}
	return fmt.Errorf("%s is not a .zip, .jar, .tar, .tgz or .tar.gz", path.Base(e.Path))
}
