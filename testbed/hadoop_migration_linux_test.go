//go:build hadoop

package testbed

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
)

// testMigration follows docs/hadoop-migration.md, from a real HDFS.
func testMigration(t *testing.T, j *jvm) {
	h := startHDFS(t, j, quickJVM, 1)
	old := j.client(t, h.conf, "admin", "dfs.blocksize", "1m", "dfs.replication", "2")
	files := map[string][]byte{}
	put := func(path string, size int) {
		files[path] = noise(size)
		old.put(path, files[path])
	}
	put("/data/empty", 0)
	put("/data/one block", mib)
	put("/data/day=1/blocks", 2*mib+513)
	put("/data/changes", 1000)
	put("/data/goes", 1)
	put("/large/f", 5*mib+77)
	put("/archive/f", 3*mib+1)
	old.fs("-chown", "-R", "web:analytics", "/data", "/large")
	old.fs("-chmod", "640", "/data/day=1/blocks")
	old.fs("-setfattr", "-n", "user.source", "-v", "crawl", "/data/day=1/blocks")

	g := newGateway(t, j, "token", 1, 9)
	guide := readGuide(g, "../docs/hadoop-migration.md", "OLD="+h.url)
	guide.follow("Connect")
	// The large file counts once for each of its pieces.
	expectMatch(t, guide.follow("Copy"), `(?s)Files Copied=5\n.*Files Copied=3\n.*Files Copied=1\n`)

	// Only its checksum tells that the changed file has changed.
	old.succeed("delete", "/data/changes")
	put("/data/changes", 1000)
	put("/data/day=2/new", 70_001)
	old.succeed("delete", "/data/goes")
	delete(files, "/data/goes")
	expectMatch(t, guide.follow("Catch up"), `(?s)Files Copied=2\n.*Files Skipped=3\n`)

	g.awaitCoded("/archive/f", "6+3")
	guide.follow("Verify")
	if len(guide.sections) > 0 {
		t.Errorf("these commands of the guide were not run: %q", guide.sections)
	}
	sums, err := os.ReadFile(guide.dir + "/new.sums")
	if g.must(err); strings.Count(string(sums), "\n") != len(files) {
		t.Errorf("the guide compared only\n%s", sums)
	}

	g.refused("not exist", "fs", "stat", "/data/goes")
	migrated := g.withToken(guide.dir + "/admin.token")
	for path, data := range files {
		g.expectBytes(path, data)
		kept := map[string]string{"data": "%u %g %a %Y %o %r", "large": "%u %g %a %o", "archive": "%u %g %a %Y"}[strings.Split(path, "/")[1]]
		if strings.Contains(kept, "%o") { // the block size
			if got, want := migrated.checksum("MD5MD5CRC", path), old.checksum("MD5MD5CRC", path); got != want {
				t.Errorf("the checksum of %s is %s, but was %s", path, got, want)
			}
		}
		if got, want := migrated.fs("-stat", kept, path), old.fs("-stat", kept, path); got != want {
			t.Errorf("%s has the attributes %q, but had %q", path, got, want)
		}
	}
	expectMatch(t, migrated.fs("-getfattr", "-d", "/data/day=1/blocks"), `\nuser.source="crawl"\n`)
}

// A guide is the commands of a page that are yet to be run, by their headings.
type guide struct {
	*gateway
	sections map[string]string
	dir      string
	env      []string
}

func readGuide(g *gateway, page string, env ...string) *guide {
	text, err := os.ReadFile(page)
	g.must(err)
	d := &guide{g, map[string]string{}, g.TempDir(), env}
	for _, section := range strings.Split(string(text), "\n## ") {
		heading, _, _ := strings.Cut(section, "\n")
		for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(section, -1) {
			d.sections[heading] += block[1]
		}
	}
	return d
}

// follow runs a section in a shell that has the variables which those before it exported.
func (d *guide) follow(heading string) string {
	d.Helper()
	commands, ok := d.sections[heading]
	if !ok {
		d.Fatalf("the guide has no commands under %q", heading)
	}
	delete(d.sections, heading)
	const script = `fallow() { "$FALLOW" "$@"; }; unset HADOOP_CONF_DIR; touch exported; . ./exported; %s export -p >exported`
	cmd := d.program("admin", "bash", "-euo", "pipefail", "-c", fmt.Sprintf(script, commands))
	cmd.Dir, cmd.Env = d.dir, append(cmd.Env, d.env...)
	out := finish(d, cmd)
	if strings.Contains(out, "Exception") {
		d.Errorf("under %q:\n%s", heading, out)
	}
	return out
}
