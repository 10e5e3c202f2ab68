//go:build hadoop

package testbed

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

// testShell runs `hadoop fs`, over both protocols.
func testShell(t *testing.T, j *jvm) {
	g := newGateway(t, j, "simple", 1, 3)
	for _, scheme := range []string{"hdfs", "webhdfs"} {
		settings := []string{"dfs.blocksize", "1m"}
		if scheme == "webhdfs" {
			settings = append(settings, "fs.defaultFS", "webhdfs://"+g.addr())
		}
		for name, run := range map[string]func(*gateway, *javaClient, string){
			"data": shellData, "names": shellNames, "attributes": shellAttributes, "edits": shellEdits, "refusals": shellRefusals,
		} {
			g.step(scheme+"/"+name, func(g *gateway) {
				dir := "/user/etl/" + scheme + "/" + name
				etl := g.java("etl", settings...)
				etl.fs("-mkdir", "-p", dir)
				run(g, etl, dir)
			})
		}
	}
	g.step("admin", shellAdmin)
	g.step("long listing", shellLongListing)
}

func shellData(g *gateway, etl *javaClient, dir string) {
	data := noise(2*mib + 1001)
	local := g.write("local", string(data))
	etl.fs("-put", local, dir+"/f")
	g.expectBytes(dir+"/f", data)
	if s := g.stat(dir + "/f"); s.Owner != "etl" || s.Replicas != 3 || s.BlockSize != mib || s.Mode != "0644" {
		g.Errorf("the file is %+v", s)
	}
	etl.fs("-put", "-f", g.write("short", "hello\n"), dir+"/f")
	g.expectFile(dir+"/f", "hello\n")

	g.fallow("fs", "put", "--block-size", "1MiB", local, dir+"/ours")
	expectSame(g, "-cat", []byte(etl.fs("-cat", dir+"/ours")), data)
	expectSame(g, "-head", []byte(etl.fs("-head", dir+"/ours")), data[:1024])
	expectSame(g, "-tail", []byte(etl.fs("-tail", dir+"/ours")), data[len(data)-1024:])
	etl.fs("-cp", dir+"/ours", dir+"/copy")
	g.expectBytes(dir+"/copy", data)
	if ours, copied := etl.checksum("MD5MD5CRC", dir+"/ours"), etl.checksum("MD5MD5CRC", dir+"/copy"); ours != copied {
		g.Errorf("a file's checksum is %s, and its copy's %s", ours, copied)
	}

	merged := g.TempDir() + "/merged"
	etl.fs("-getmerge", dir+"/{copy,f}", merged)
	got, err := os.ReadFile(merged)
	g.must(err)
	expectSame(g, "-getmerge", got, append(data, "hello\n"...))
}

func shellNames(g *gateway, etl *javaClient, dir string) {
	const odd = "k=v 50% + é"
	etl.fs("-mkdir", "-p", dir+"/a/b", dir+"/empty")
	etl.fs("-touchz", dir+"/a/zero")
	etl.put(dir+"/f", []byte("hello"))
	etl.fs("-mv", dir+"/f", dir+"/a/b")
	etl.succeed("rename", dir+"/a/b/f", dir+"/a/b/"+odd)
	g.expectFile(dir+"/a/b/"+odd, "hello")
	expectMatch(g, etl.fs("-ls", "-R", dir+"/a"),
		`^drwxr-xr-x +- etl \S+ +0 .*/a/b\n-rw-r--r-- +3 etl \S+ +5 .*/a/b/`+regexp.QuoteMeta(odd)+`\n-rw-r--r-- +3 etl \S+ +0 .*/a/zero\n$`)
	expectMatch(g, etl.fs("-find", dir, "-name", "z*"), `^\S*/a/zero\n$`)
	expectMatch(g, etl.fs("-count", dir), `^ +4 +2 +5 `)
	expectMatch(g, etl.fs("-du", "-s", dir), `^5 +15 `)
	etl.fs("-test", "-d", dir+"/empty")
	etl.fs("-test", "-z", dir+"/a/zero")

	etl.fs("-rmdir", dir+"/empty")
	etl.fs("-rm", "-r", "-skipTrash", dir+"/a/b")
	g.refused("not exist", "fs", "stat", dir+"/empty")
	g.refused("not exist", "fs", "stat", dir+"/a/b")
	etl.fs("-Dfs.trash.interval=60", "-rm", dir+"/a/zero")
	g.expectFile("/user/etl/.Trash/Current"+dir+"/a/zero", "")
}

func shellAttributes(g *gateway, etl *javaClient, dir string) {
	f := dir + "/f"
	etl.put(f, []byte("hello"))
	etl.fs("-chmod", "640", f)
	etl.fs("-chgrp", "analytics", f)
	etl.fs("-setrep", 2, f)
	etl.fs("-touch", "-m", "-t", "20200102:030405", f)
	got := g.stat(f)
	got.Modified = got.Modified.UTC()
	if want := (fileStat{false, 5, "0640", "etl", "analytics", time.Date(2020, 1, 2, 3, 4, 5, 0, time.UTC), 2, mib}); got != want {
		g.Errorf("the file is %+v, want %+v", got, want)
	}
	expectMatch(g, etl.fs("-stat", "%b %a %u:%g %r %o %y %F", f), `^5 640 etl:analytics 2 1048576 2020-01-02 03:04:05 regular file\n$`)
	etl.fs("-chmod", "+t", dir)
	expectMatch(g, etl.fs("-ls", "-d", dir), `^drwxr-xr-t `)

	etl.fs("-setfattr", "-n", "user.source", "-v", "crawl", f)
	etl.fs("-setfattr", "-n", "user.bytes", "-v", "0x00ff", f)
	etl.fs("-cp", "-ptpx", f, dir+"/copy")
	etl.fs("-setfattr", "-x", "user.source", f)
	expectMatch(g, etl.fs("-getfattr", "-d", "-e", "hex", f), `^# file: \S+\nuser.bytes=0x00ff\n$`)
	expectMatch(g, etl.fs("-getfattr", "-n", "user.source", dir+"/copy"), `\nuser.source="crawl"\n`)
	etl.fsRefused("", "-getfattr", "-n", "user.source", f)
	expectMatch(g, etl.fs("-getfacl", f), `user::rw-\ngroup::r--\nother::---\n`)
}

func shellEdits(g *gateway, etl *javaClient, dir string) {
	f, data := dir+"/f", noise(mib+777)
	etl.put(f, data)
	etl.fs("-appendToFile", g.write("more", "more"), f)
	g.expectBytes(f, append(data, "more"...))
	etl.fs("-truncate", "-w", 1001, f)
	g.expectBytes(f, data[:1001])

	etl.put(dir+"/second", data)
	etl.put(dir+"/third", []byte("end"))
	etl.fs("-concat", f, dir+"/second", dir+"/third")
	whole := slices.Concat(data[:1001], data, []byte("end"))
	g.expectBytes(f, whole)
	etl.expectBytes(f, whole)
	g.refused("not exist", "fs", "stat", dir+"/second")
}

func shellRefusals(g *gateway, etl *javaClient, dir string) {
	etl.put(dir+"/f", []byte("hello"))
	g.fallow("fs", "put", g.write("secret", "secret"), dir+"/secret")
	g.fallow("fs", "chmod", "600", dir+"/secret")

	etl.fsRefused("No such file or directory", "-cat", dir+"/missing")
	etl.fsRefused("File exists", "-put", g.path("secret"), dir+"/f")
	etl.fsRefused("Directory is not empty", "-rmdir", dir)
	etl.fsRefused("permission denied", "-cat", dir+"/secret")
	etl.fsRefused("permission denied", "-mkdir", "/forbidden")
	etl.fsRefused("changing ownership", "-chown", "admin", dir+"/f")
	etl.throws("FileNotFoundException", "read", dir+"/missing")
	etl.throws("AccessControlException", "read", dir+"/secret")
	etl.throws("PathIsNotEmptyDirectoryException", "delete", dir)
	etl.throws("HadoopIllegalArgumentException", "truncate", dir+"/f", 6)
	g.expectFile(dir+"/f", "hello")
}

func shellAdmin(g *gateway) {
	admin, data := g.java("admin", "dfs.blocksize", "1m"), noise(mib+5)
	admin.put("/limited/f", data)
	admin.fs("-chown", "-R", "etl:analytics", "/limited")
	if s := g.stat("/limited/f"); s.Owner != "etl" || s.Group != "analytics" {
		g.Errorf("the file is %+v", s)
	}
	crc := binary.BigEndian.AppendUint32(nil, crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli)))
	expectMatch(g, admin.checksum("COMPOSITE_CRC", "/limited/f"), fmt.Sprintf(`^COMPOSITE-CRC32C\t%x\n$`, crc))
	expectMatch(g, admin.fs("-df", "/"), `\nhdfs://fallow +[1-9]\d+ +\d+ +[1-9]\d+ +\d+%\n`)

	g.fallow("fs", "quota", "set", "/limited", "--names", "2")
	expectMatch(g, admin.fs("-count", "-q", "/limited"), `^ +2 `)
	admin.throws("NSQuotaExceededException", "create", "/limited/a/b/c")

	admin.throws("FileAlreadyExistsException", "create", "/limited/f")
	admin.throws("ParentNotDirectoryException", "create", "/limited/f/g")
}

// shellLongListing lists more names than one reply holds.
func shellLongListing(g *gateway) {
	const names = 1100
	cl := g.client()
	var want strings.Builder
	for i := range names {
		dir := fmt.Sprintf("/many/%04d", i)
		g.must(cl.MkdirAll(g.Context(), dir, 0o755))
		fmt.Fprintln(&want, dir)
	}
	for _, url := range []string{"hdfs://fallow", "webhdfs://" + g.addr()} {
		expectSame(g, "-ls on "+url, []byte(g.java("etl", "fs.defaultFS", url).fs("-ls", "-C", "/many")), []byte(want.String()))
	}
}

func expectMatch(t testing.TB, got, pattern string) {
	t.Helper()
	if !regexp.MustCompile(pattern).MatchString(got) {
		t.Errorf("got %q, want a match of %s", got, pattern)
	}
}
