package cli

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"flag"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/rogpeppe/go-internal/testscript"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/history"
)

// releases has a folder for each set of stored formats. See its README.
const (
	releases    = "testdata/releases"
	foldersFile = "folders.tar.gz"
	backupFile  = "backup.tar.gz"
)

var newRelease = flag.String("release", "", "write "+releases+"/`N`/"+foldersFile+", unless it exists")

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// startRelease runs a server and four nodes on the folders in dir.
func startRelease(t *testing.T, dir string, access daemon.AccessConfig) *daemon.Local {
	c, err := daemon.StartLocal(t.Context(), daemon.ServerConfig{Dir: dir, Listen: "127.0.0.1:0", Access: access, Log: slog.New(slog.NewTextHandler(t.Output(), nil))})
	check(t, err)
	t.Cleanup(func() { check(t, c.Close()) })
	admin, err := auth.Load(c.Admin())
	check(t, err)
	for _, name := range []string{"n1", "n2", "n3", "n4"} {
		// The address that a node remembers may be anybody's by now.
		if own, err := auth.Load(filepath.Join(c.NodeDir(name), "node.conf")); !errors.Is(err, fs.ErrNotExist) {
			check(t, err)
			check(t, own.SetServers(admin.Servers()))
		}
		disk := filepath.Join(dir, "disks", name)
		check(t, os.MkdirAll(disk, 0o700))
		check(t, c.AddNode(t.Context(), daemon.AgentConfig{
			Name: name, Disks: []string{disk}, Space: 1 << 30, ScrubEvery: time.Hour, Capacity: tenancy.Resources{MilliCores: 4000, Memory: 8 << 30},
		}))
	}
	return c
}

// runOn runs a script as the cluster's admin, with the cluster's folder in $DATA.
func runOn(t *testing.T, c *daemon.Local, dir, script string) {
	if !t.Run("script", func(t *testing.T) {
		testscript.Run(t, testscript.Params{
			Files: []string{script},
			Cmds:  map[string]func(*testscript.TestScript, bool, []string){"exits": exits},
			Setup: func(env *testscript.Env) error {
				env.Vars = append(env.Vars, "FALLOW_CONFIG="+c.Admin(), "DATA="+dir, "HOME="+env.WorkDir, "GORACE=atexit_sleep_ms=0 halt_on_error=1")
				return nil
			},
		})
	}) {
		t.FailNow()
	}
}

func TestWriteRelease(t *testing.T) {
	if *newRelease == "" {
		t.Skip("it needs -release")
	}
	target := filepath.Join(releases, *newRelease, foldersFile)
	if _, err := os.Stat(target); err == nil {
		t.Fatalf("%s exists, and later releases must open it as it is; give a new number", target)
	}
	// Every certificate but the authority's soon expires, so no check can come to need one.
	dir := t.TempDir()
	c := startRelease(t, dir, daemon.AccessConfig{CredentialLife: time.Minute})
	runOn(t, c, dir, filepath.Join(releases, "write.txtar"))
	check(t, c.Close())
	check(t, os.MkdirAll(filepath.Dir(target), 0o755))
	check(t, os.WriteFile(target, pack(t, dir), 0o644))
}

func TestReleasedFoldersOpen(t *testing.T) {
	t.Parallel()
	archives, _ := filepath.Glob(filepath.Join(releases, "*", foldersFile))
	current := false
	for _, archive := range archives {
		script := filepath.Join(filepath.Dir(archive), "check.txtar")
		t.Run(filepath.Base(filepath.Dir(archive)), func(t *testing.T) {
			t.Run("folders", func(t *testing.T) {
				dir, _ := unpack(t, archive)
				written := formatsIn(t, dir)
				c := startRelease(t, dir, daemon.AccessConfig{})
				current = current || formatsIn(t, dir) == written
				runOn(t, c, dir, script)
			})
			t.Run("backup", func(t *testing.T) {
				dir, written := unpack(t, archive)
				backup, err := os.ReadFile(filepath.Join(dir, backupFile))
				check(t, errors.Join(err, os.RemoveAll(filepath.Join(dir, "server"))))
				_, err = daemon.Restore(filepath.Join(dir, "server"), bytes.NewReader(backup))
				check(t, err)
				checkHistory(t, filepath.Join(dir, "server", "state"), written)
				runOn(t, startRelease(t, dir, daemon.AccessConfig{}), dir, script)
			})
		})
	}
	if !current && !t.Failed() {
		t.Errorf("no folders in %s have this release's formats; see the README there", releases)
	}
}

func formatsIn(t *testing.T, dir string) (all string) {
	for _, folder := range []string{"server", "nodes/n1", "nodes/n1/blocks"} {
		text, err := os.ReadFile(filepath.Join(dir, folder, "FORMAT"))
		check(t, err)
		all += string(text)
	}
	return all
}

// checkHistory goes back to the day of writing, since a server forgets old history.
func checkHistory(t *testing.T, state string, written time.Time) {
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(written))
		store, err := journal.OpenStore(vfs.Default, state, slog.New(slog.DiscardHandler))
		check(t, err)
		defer func() { check(t, store.Close()) }()
		j, err := journal.Open(t.Context(), store, endOfLog{store.Applied()})
		check(t, err)
		check(t, j.View(func(v *journal.View) error {
			points, reimages := history.Points(v, "shop"), history.Reimages(v, "shop")
			if len(points) != 3 || points[2].CPU != 0.75 || points[2].Time-points[0].Time != 7200 || len(reimages) != 1 || reimages[0].Node != "shop-1" {
				t.Errorf("the history is %v, with the reimages %v", points, reimages)
			}
			return nil
		}))
	})
}

// An endOfLog has nothing that its store lacks.
type endOfLog struct{ at journal.Position }

func (l endOfLog) Bounds(context.Context) (first, last uint64, err error) {
	return l.at.Index, l.at.Index, nil
}
func (l endOfLog) Read(context.Context, uint64) ([][]byte, error) {
	return [][]byte{l.at.Marker()}, nil
}
func (endOfLog) Append(context.Context, uint64, []byte) error { return errors.ErrUnsupported }
func (endOfLog) Trim(context.Context, journal.Position) error { return nil }

// pack returns an archive of dir, which must say nothing of this machine.
func pack(t *testing.T, dir string) []byte {
	host, _ := os.Hostname()
	work, _ := os.Getwd()
	var out bytes.Buffer
	zipped, _ := gzip.NewWriterLevel(&out, gzip.BestCompression)
	archive := tar.NewWriter(zipped)
	check(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, d fs.DirEntry, err error) error {
		check(t, err)
		info, err := d.Info()
		check(t, err)
		h := &tar.Header{Name: name, Typeflag: tar.TypeDir, Mode: int64(info.Mode().Perm()), ModTime: time.Now()}
		if d.IsDir() {
			return archive.WriteHeader(h)
		}
		data, err := os.ReadFile(filepath.Join(dir, name))
		check(t, err)
		for _, local := range []string{host, work, os.TempDir() + "/"} {
			if len(local) > 4 && bytes.Contains(data, []byte(local)) { // a shorter one may be there by chance
				t.Fatalf("%s mentions %s", name, local)
			}
		}
		h.Typeflag, h.Size = tar.TypeReg, int64(len(data))
		check(t, archive.WriteHeader(h))
		_, err = archive.Write(data)
		return err
	}))
	check(t, errors.Join(archive.Close(), zipped.Close()))
	return out.Bytes()
}

// unpack returns a new folder with what pack was given, and when that was.
func unpack(t *testing.T, file string) (dir string, written time.Time) {
	dir = t.TempDir()
	packed, err := os.ReadFile(file)
	check(t, err)
	zipped, err := gzip.NewReader(bytes.NewReader(packed))
	check(t, err)
	for archive := tar.NewReader(zipped); ; {
		h, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return dir, written
		}
		check(t, err)
		path, mode := filepath.Join(dir, h.Name), fs.FileMode(h.Mode)
		if written = h.ModTime; h.Typeflag == tar.TypeDir {
			check(t, os.MkdirAll(path, mode))
			continue
		}
		// Nearly all of etcd's 64 MB log is zeros, which need not be written.
		data := make([]byte, h.Size)
		_, err = io.ReadFull(archive, data)
		check(t, errors.Join(err, os.WriteFile(path, bytes.TrimRight(data, "\x00"), mode), os.Truncate(path, h.Size)))
	}
}
