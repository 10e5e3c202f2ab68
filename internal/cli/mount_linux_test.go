package cli

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
)

// A mounted is a `fallow mount` in a process of its own.
type mounted struct {
	t      *testing.T
	c      *client.Client // another client of the cluster, an admin
	config string         // that one's
	root   string
	dir    string
	cmd    *exec.Cmd
}

// needFUSE skips unless this process may mount. The kernel checks the right before the options.
func needFUSE(t *testing.T) {
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err != nil {
		t.Skip("FUSE is unavailable:", err)
	}
	closeInput(device)
	if os.Geteuid() != 0 {
		t.Skip("mounting without fusermount3 needs root")
	}
	if err := unix.Mount("fallow", t.TempDir(), "fuse", 0, ""); !errors.Is(err, unix.EINVAL) {
		t.Skip("FUSE cannot be mounted:", err)
	}
}

// mountFolder mounts a new folder that is named after the test.
func mountFolder(t *testing.T, c *daemontest.Cluster, args ...string) *mounted {
	m := &mounted{t: t, c: c.Client, config: c.Admin(), root: "/" + t.Name()}
	m.must(m.c.MkdirAll(t.Context(), m.root, 0o777))
	return m.start(args...)
}

func (m mounted) start(args ...string) *mounted {
	m.dir = m.t.TempDir()
	return m.restart(args...)
}

// restart mounts at the same folder.
func (m mounted) restart(args ...string) *mounted {
	t := m.t
	m.cmd = exec.Command("fallow", append([]string{"mount", "--root", m.root, m.dir}, args...)...)
	m.cmd.Env, m.cmd.Stderr = m.env(), t.Output()
	// If the test's process dies, the mount goes with it.
	m.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	out, err := m.cmd.StdoutPipe()
	m.must(err)
	// That signal comes when the starting thread ends, and other tests end threads.
	started, ended := make(chan error), make(chan struct{})
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		started <- m.cmd.Start()
		<-ended
	}()
	t.Cleanup(func() { close(ended) })
	m.must(<-started)
	t.Cleanup(func() {
		_ = m.cmd.Process.Kill()
		_ = unix.Unmount(m.dir, unix.MNT_DETACH)
		_ = m.cmd.Wait()
		if m.cmd.ProcessState.ExitCode() > 0 {
			t.Error("the mount has ended with", m.cmd.ProcessState)
		}
	})
	_, err = bufio.NewReader(out).ReadString('\n')
	m.must(err)
	return &m
}

func (m *mounted) env() []string {
	return append(os.Environ(), "FALLOW_CONFIG="+m.config, "M="+m.dir, "ROOT="+m.root, "GORACE=atexit_sleep_ms=0 halt_on_error=1")
}

func (m *mounted) at(name string) string { return filepath.Join(m.dir, name) }

func (m *mounted) must(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}

func (m *mounted) fails(err error, want syscall.Errno) {
	m.t.Helper()
	if errno, _ := errors.AsType[syscall.Errno](err); errno != want {
		m.t.Errorf("got %v, want %v", err, want)
	}
}

// sh runs a script in a local folder, with the mount at $M.
func (m *mounted) sh(script string) {
	m.t.Helper()
	cmd := exec.Command("sh", "-euxc", script)
	cmd.Dir, cmd.Env = m.t.TempDir(), m.env()
	if out, err := cmd.CombinedOutput(); err != nil {
		m.t.Fatalf("%v:\n%s", err, out)
	}
}

func (m *mounted) open(name string, flags int) *os.File {
	m.t.Helper()
	f, err := os.OpenFile(m.at(name), flags, 0o644)
	m.must(err)
	m.t.Cleanup(func() { _ = f.Close() })
	return f
}

func (m *mounted) write(w io.Writer, text string) {
	m.t.Helper()
	_, err := io.WriteString(w, text)
	m.must(err)
}

// stored checks what another client reads.
func (m *mounted) stored(name, want string) {
	m.t.Helper()
	got, err := fs.ReadFile(m.c.FS(m.t.Context()), m.root[1:]+"/"+name)
	if m.must(err); string(got) != want {
		m.t.Errorf("%s has %d bytes, %.40q; want %d, %.40q", name, len(got), got, len(want), want)
	}
}

// appendOutside returns another client's writer, once the mount has let go of the file.
func (m *mounted) appendOutside(name string) (w *client.Writer) {
	daemontest.Eventually(m.t, func() (err error) {
		w, err = m.c.Append(m.t.Context(), m.root+"/"+name)
		return err
	})
	m.t.Cleanup(w.Abort)
	return w
}

func TestMount(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	c := daemontest.Start(t, 1, daemon.ServerConfig{})
	for name, test := range map[string]func(*mounted){
		"tools": mountTools, "rsync": mountRsync, "writes": mountWrites, "reads": mountReads, "names": mountNames,
		"user": mountAsUser, "memory": mountManyWriters, "ends": mountEnds, "holes": mountHoles, "folders": mountFolders, "place": mountPlace,
		"cuts": mountCuts, "xattrs": mountXattrs,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(mountFolder(t, c))
		})
	}
}

const sampleTree = `
	mkdir -p src/sub/empty
	seq 50000 >src/numbers; echo needle >'src/sub/a b'; : >src/none
	chmod 440 src/numbers; chmod 1750 src/sub; touch -d 2020-02-02 src/numbers src/sub
	describe() { (cd $1 && find . -mindepth 1 -printf '%p %y %m %U %Ts\n' | sort); }
	same() { diff -r src $1; test "$(describe src)" = "$(describe $1)"; }
`

func mountTools(m *mounted) {
	m.sh(sampleTree + `
		cp -r src $M/r; cp -r src/. $M/r; diff -r src $M/r
		cp -a src $M/a; same $M/a
		mkdir $M/t back; tar -C src -c . | tar -C $M/t -x; same $M/t
		tar -C $M/t -cf $M/t.tar .; tar -C back -xf $M/t.tar; same back
		test "$(grep -rl needle $M/a)" = "$M/a/sub/a b"
		rm -r $M/*; test -z "$(fallow fs ls $ROOT | grep $ROOT/)"`)
}

func mountRsync(m *mounted) {
	if _, err := exec.LookPath("rsync"); err != nil {
		m.t.Skip(err)
	}
	m.sh(sampleTree + `
		rsync -a src/ $M; same $M
		test -z "$(rsync -ai src/ $M)"
		echo more >>src/none; rm 'src/sub/a b'
		rsync -a --delete src/ $M; same $M`)
}

func mountWrites(m *mounted) {
	f := m.open("new", os.O_CREATE|os.O_EXCL|os.O_RDWR)
	m.stored("new", "")
	_, err := os.OpenFile(m.at("new"), os.O_CREATE|os.O_EXCL, 0o644)
	m.fails(err, unix.EEXIST)
	m.write(f, "one")
	m.sh(`test $(stat -c %s $M/new) = 3; chmod 600 $M/new; mv $M/new $M/f; test $(ls $M) = f; test $(cat $M/f) = one`)

	// What is refused does the file no harm.
	for _, offset := range []int64{0, 2} {
		_, err = f.WriteAt([]byte("x"), offset)
		m.fails(err, unix.EOPNOTSUPP)
	}
	m.must(f.Truncate(3))
	_, err = unix.Mmap(int(f.Fd()), 0, 3, unix.PROT_WRITE, unix.MAP_SHARED)
	m.fails(err, unix.ENODEV)

	m.write(f, " two")
	twin, err := unix.FcntlInt(f.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	m.must(err)
	m.must(unix.Close(twin))
	m.stored("f", "one two")
	m.write(f, " three")
	m.must(f.Sync())
	m.stored("f", "one two three")
	m.write(m.open("f", os.O_WRONLY|os.O_APPEND|os.O_SYNC), " four")
	m.stored("f", "one two three four")
	once := m.open("f", os.O_WRONLY|os.O_APPEND)
	_, err = unix.FcntlInt(once.Fd(), unix.F_SETFL, 0)
	m.must(err)
	_, err = unix.Pwrite(int(once.Fd()), []byte("x"), 0)
	m.fails(err, unix.EOPNOTSUPP)

	m.must(m.c.SetReplicas(m.t.Context(), m.root+"/f", 2))
	m.sh(`was=$(stat -c '%i %a' $M/f); echo anew >$M/f; echo more >>$M/f; test "$(stat -c '%i %a' $M/f)" = "$was"`)
	m.stored("f", "anew\nmore\n")
	if info, err := m.c.Stat(m.t.Context(), m.root+"/f"); err != nil || info.Replicas() != 2 {
		m.t.Errorf("truncating has not kept the replicas: %v, %v", info, err)
	}
	m.must(os.Truncate(m.at("f"), 0))
	m.stored("f", "")

	// Only if another client removes a file is its writer told.
	here, there := m.open("here", os.O_CREATE|os.O_WRONLY), m.open("there", os.O_CREATE|os.O_WRONLY)
	m.must(os.Remove(m.at("here")))
	m.must(m.c.Remove(m.t.Context(), m.root+"/there"))
	m.write(here, "x")
	m.must(here.Sync())
	m.write(here, "x")
	if info, err := here.Stat(); err != nil || info.Size() != 2 {
		m.t.Errorf("a removed file is %v, %v", info, err)
	}
	m.must(here.Close())
	_, err = there.WriteString("x")
	m.must(err)
	m.fails(there.Close(), unix.ESTALE)
}

func mountCuts(m *mounted) {
	f := m.open("f", os.O_CREATE|os.O_RDWR|os.O_APPEND)
	m.write(f, "one two")
	reader := m.open("f", os.O_RDONLY)
	reads := func(want string) {
		m.t.Helper()
		if got, err := io.ReadAll(io.NewSectionReader(reader, 0, 100)); err != nil || string(got) != want {
			m.t.Errorf("an open file has %q, %v; want %q", got, err, want)
		}
	}
	reads("one two")
	m.write(f, " unsynced")
	m.must(f.Truncate(10))
	m.stored("f", "one two un")
	m.must(os.Truncate(m.at("f"), 4))
	m.write(f, "six")
	reads("one six")

	// What is refused does the writer no harm.
	m.must(m.c.Rename(m.t.Context(), m.root+"/f", m.root+"/g"))
	m.fails(f.Truncate(0), unix.ESTALE)
	m.write(f, " ten")
	m.must(f.Close())
	m.stored("g", "one six ten")
}

func mountXattrs(m *mounted) {
	file, buf := m.at("f"), make([]byte, 100)
	m.must(os.WriteFile(file, []byte("old"), 0o644))
	m.must(m.c.SetXattr(m.t.Context(), m.root+"/f", "trusted.hidden", nil))
	m.fails(unix.Setxattr(file, "user.a", nil, unix.XATTR_REPLACE), unix.ENODATA)
	m.must(unix.Setxattr(file, "user.a", []byte("one"), unix.XATTR_CREATE))
	m.fails(unix.Setxattr(file, "user.a", nil, unix.XATTR_CREATE), unix.EEXIST)
	m.fails(unix.Setxattr(file, "trusted.a", nil, 0), unix.EOPNOTSUPP)
	m.must(unix.Setxattr(file, "user.empty", nil, 0))
	m.sh(`echo new >$M/f; cp --preserve=xattr $M/f $M/copy`)

	file = m.at("copy")
	if n, err := unix.Listxattr(file, buf); err != nil || string(buf[:n]) != "user.a\x00user.empty\x00" {
		m.t.Errorf("the attributes are %q, %v", buf, err)
	}
	if values, err := m.c.Xattrs(m.t.Context(), m.root+"/copy"); err != nil || string(values["user.a"]) != "one" {
		m.t.Errorf("another client sees the attributes %q, %v", values, err)
	}
	_, err := unix.Getxattr(file, "user.a", buf[:2])
	m.fails(err, unix.ERANGE)
	m.must(unix.Removexattr(file, "user.a"))
	m.fails(unix.Removexattr(file, "user.a"), unix.ENODATA)
	_, err = unix.Getxattr(file, "user.a", buf)
	m.fails(err, unix.ENODATA)
}

func mountHoles(m *mounted) {
	m.sh(`echo middle | dd of=sparse bs=1k seek=1100; truncate -s 1300k sparse; chmod 444 sparse
		cp --sparse=always sparse $M/cp; cmp sparse $M/cp
		tar -cS sparse | tar -C $M -x; cmp sparse $M/sparse`)
	f := m.open("gap", os.O_CREATE|os.O_WRONLY)
	_, err := f.WriteAt([]byte("x"), 2)
	m.must(err)
	_, err = f.WriteAt([]byte("y"), 0)
	m.fails(err, unix.EOPNOTSUPP)
	m.must(f.Close())
	m.must(os.Truncate(m.at("gap"), 4))
	m.stored("gap", "\x00\x00x\x00")
}

func mountFolders(m *mounted) {
	m.must(os.Mkdir(m.at("dir"), 0o755))
	early, late := m.open("dir", os.O_RDONLY), m.open("dir", os.O_RDONLY)
	const odd = "-é \\*?[a]{b,c}%20:\n\t"
	m.must(os.WriteFile(m.at("dir/"+odd), nil, 0o644))
	if names, err := early.Readdirnames(0); err != nil || len(names) != 1 || names[0] != odd {
		m.t.Errorf("a file that was made after its folder was opened is listed as %q, %v", names, err)
	}

	// A folder that has gone neither seems empty nor comes back.
	m.must(m.c.Rename(m.t.Context(), m.root+"/dir", m.root+"/moved"))
	_, err := late.Readdirnames(0)
	m.fails(err, unix.ESTALE)
	_, err = unix.Openat(int(late.Fd()), "new", unix.O_CREAT|unix.O_CLOEXEC, 0o644)
	m.fails(err, unix.ENOENT)
}

// mountPlace has two mounts meet at one folder.
func mountPlace(old *mounted) {
	old.sh(`! timeout 20 fallow mount $M 2>err || exit 1; grep 'mounted already' err`)
	old.write(old.open("open", os.O_CREATE|os.O_WRONLY), "unsynced")
	old.must(unix.Unmount(old.dir, unix.MNT_DETACH))
	m := old.restart()
	if signal.Ignored(syscall.SIGHUP) {
		m.t.Skip("SIGHUP is ignored, and the mount inherits that")
	}
	m.must(old.cmd.Process.Signal(syscall.SIGHUP))
	m.must(old.cmd.Wait())
	m.sh(`test $(cat $M/open) = unsynced`)
}

func mountReads(m *mounted) {
	data := make([]byte, 5<<20+123)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	m.must(os.WriteFile(m.at("big"), data, 0o644))
	f := m.open("big", os.O_RDONLY)
	m.must(m.c.Rename(m.t.Context(), m.root+"/big", m.root+"/moved"))
	for _, offset := range []int{4<<20 - 5, 17, 0} {
		_, err := f.Seek(int64(offset), io.SeekStart)
		m.must(err)
		if got, err := io.ReadAll(f); err != nil || !bytes.Equal(got, data[offset:]) {
			m.t.Errorf("from %d, %d bytes were read, and wrongly: %v", offset, len(got), err)
		}
	}

	m.must(os.WriteFile(m.at("log"), []byte("one"), 0o644))
	log, w := m.open("log", os.O_RDONLY), m.appendOutside("log")
	_, err := os.OpenFile(m.at("log"), os.O_WRONLY|os.O_TRUNC, 0)
	m.fails(err, unix.EBUSY)
	followed, err := io.ReadAll(log)
	m.must(err)
	m.write(w, " two")
	m.must(w.Close())
	m.sh(`test "$(cat $M/log)" = 'one two'`)
	if rest, err := io.ReadAll(log); err != nil || string(followed)+string(rest) != "one two" {
		m.t.Errorf("a reader has followed %q with %q, %v", followed, rest, err)
	}
	m.sh(`echo other | fallow fs put -f - $ROOT/log; test $(cat $M/log) = other`)
}

func mountNames(m *mounted) {
	m.sh(`mkdir -p $M/full/sub $M/empty; echo a >$M/a; echo b >$M/b; chown nobody $M/a; test $(stat -c %U $M/a) = nobody`)
	rename := func(from, to string, flags uint) error {
		return unix.Renameat2(unix.AT_FDCWD, m.at(from), unix.AT_FDCWD, m.at(to), flags)
	}
	m.fails(rename("a", "b", unix.RENAME_NOREPLACE), unix.EEXIST)
	m.fails(rename("a", "b", unix.RENAME_EXCHANGE), unix.EINVAL)
	m.fails(rename("empty", "full", 0), unix.ENOTEMPTY)
	m.fails(unix.Rmdir(m.at("full")), unix.ENOTEMPTY)
	m.must(rename("a", "b", 0))
	m.must(rename("b", "full/c", unix.RENAME_NOREPLACE))
	m.must(rename("full", "empty", 0))
	m.stored("empty/c", "a\n")

	file := m.at("empty/c")
	m.fails(os.Symlink("c", m.at("link")), unix.EPERM)
	m.fails(os.Link(file, m.at("link")), unix.EPERM)
	m.fails(unix.Mkfifo(m.at("pipe"), 0o600), unix.EPERM)
	m.fails(os.Chown(file, 54321, -1), unix.EINVAL)
	m.fails(os.Mkdir(m.at(strings.Repeat("n", 256)), 0o755), unix.ENAMETOOLONG)
	m.fails(os.Mkdir(m.at("\xff"), 0o755), unix.EILSEQ)

	m.must(unix.Mknod(m.at("plain"), unix.S_IFREG, 0))
	info, err := m.c.Stat(m.t.Context(), m.root+"/plain")
	m.must(err)
	m.sh(fmt.Sprintf(`test "$(stat -c '%%i %%a' $M/plain)" = '%d 0'`, info.ID()))
}

func mountAsUser(m *mounted) {
	config := filepath.Join(m.t.TempDir(), "etl.conf")
	m.sh(`fallow users add etl >` + config + `; echo secret >$M/admins; chmod 600 $M/admins; fallow fs quota set --space 1MiB $ROOT`)
	m.sh(`mkdir -m 700 $M/private; fallow fs chown etl $ROOT/private;
		cd $M/private; ls; test -w .; test ! -x ../admins`)
	m = m.start("--config", config)
	_, err := os.ReadFile(m.at("admins"))
	m.fails(err, unix.EACCES)
	m.fails(os.Truncate(m.at("admins"), 0), unix.EACCES)
	m.fails(unix.Access(m.at("admins"), unix.R_OK), unix.EACCES)
	m.fails(os.Chmod(m.at("admins"), 0o644), unix.EPERM)
	m.sh(`(umask 222; exec 3>$M/own; echo a >&3; echo b >&3); test $(stat -c %u $M/own) = $(id -u)
		test $(($(stat -fc '%b * %S' $M))) = 1048576`)
	m.stored("own", "a\nb\n")
	// Writing over a file takes no right to its folder.
	m.must(m.c.Mkdir(m.t.Context(), m.root+"/closed", 0o755))
	m.sh(`echo old | fallow fs put - $ROOT/closed/f; fallow fs chmod 666 $ROOT/closed/f; echo new >$M/closed/f`)
	m.stored("closed/f", "new\n")

	f := m.open("large", os.O_CREATE|os.O_WRONLY)
	m.write(f, strings.Repeat("x", 1<<20))
	m.fails(f.Sync(), unix.EDQUOT)
	m.fails(f.Close(), unix.EDQUOT)
	m.sh(`test ! -s $M/large; echo small >$M/large`)
}

// mountManyWriters writes enough to each file for its writer to take full buffers.
func mountManyWriters(m *mounted) {
	const writers, most = 20, 16
	data, unsynced := strings.Repeat("x", 600<<10), 0
	for i := range writers {
		m.write(m.open(fmt.Sprint(i), os.O_CREATE|os.O_WRONLY), data)
	}
	entries, err := m.c.ReadDir(m.t.Context(), m.root)
	m.must(err)
	for _, e := range entries {
		if e.Size() == 0 {
			unsynced++
		}
	}
	if len(entries) != writers || unsynced > most {
		m.t.Errorf("%d of %d writers hold their buffers", unsynced, len(entries))
	}
}

func mountEnds(m *mounted) {
	m.write(m.open("open", os.O_CREATE|os.O_WRONLY), "unsynced")
	m.sh(`mkdir dir
		! fallow mount . 2>err || exit 1; grep 'not empty' err
		! fallow mount missing 2>err || exit 1; grep 'make an empty local folder' err
		! fallow mount --root $ROOT/open dir 2>err || exit 1; grep 'only a folder' err`)
	m.write(m.open("open", os.O_APPEND|os.O_WRONLY), " too")
	m.must(m.cmd.Process.Signal(syscall.SIGTERM))
	m.must(m.cmd.Wait())
	m.must(unix.Rmdir(m.dir))
	m.stored("open", "unsynced too")
	w, err := m.c.Append(m.t.Context(), m.root+"/open")
	m.must(err)
	w.Abort()

	m = m.start("--read-only")
	m.sh(`grep unsynced $M/open`)
	m.fails(os.Remove(m.at("open")), unix.EROFS)
	m.fails(os.WriteFile(m.at("new"), nil, 0o644), unix.EROFS)
	daemontest.Eventually(m.t, func() error { return unix.Unmount(m.dir, 0) })
	m.must(unix.Rmdir(m.dir)) // which also takes it from other tests' mount namespaces
	m.must(m.cmd.Wait())
}

func TestMountFederation(t *testing.T) {
	longMountTest(t)
	f := daemontest.Federate(t, 0, "east")
	f.Mount("/east", "east")
	f.Mount("/spread", "main", "east")
	m := mounted{t: t, c: f.Client, config: f.Router.Admin(), root: "/"}.start()
	m.sh(`fallow mounts alias /alias /east; fallow mounts add --root /whole east
		mkdir $M/east/sub; touch $M/alias/sub/f $M/a $M/b
		test $(stat -c %i $M/alias/sub) = $(stat -c %i $M/east/sub)
		(cd $M/east/sub; ls $M/alias/sub; test $(env pwd -P) = $M/east/sub)
		find $M -name f >found; test $(wc -l <found) = 3
		mv $M/a $M/spread/a; mv $M/b $M/whole/b; test -e $M/spread/a -a -e $M/whole/b`)
	m.fails(unix.Rmdir(m.at("alias")), unix.EBUSY)
}
