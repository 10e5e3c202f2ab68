package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
)

func longMountTest(t *testing.T) {
	if !daemontest.Long() {
		t.Skip("set FALLOW_LONG_TESTS=1 to run it")
	}
	t.Parallel()
	needFUSE(t)
}

// underSignals makes a call on a thread that gets a harmless signal again and again.
func underSignals(call func() error) error {
	thread, done := make(chan int), make(chan error)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		thread <- unix.Gettid()
		done <- call()
	}()
	for id := <-thread; ; {
		select {
		case err := <-done:
			return err
		case <-time.After(50 * time.Millisecond):
			_ = unix.Tgkill(os.Getpid(), id, unix.SIGURG)
		}
	}
}

// hold has a program write text to a new file, and sync that once its input is closed. Were the
// file ours, every process that we start would sync it, by closing its copy.
func (m *mounted) hold(name, text string) (*exec.Cmd, io.Closer) {
	dd := exec.Command("dd", "bs=1k", "conv=fsync", "of="+m.at(name))
	in, err := dd.StdinPipe()
	m.must(err)
	m.must(dd.Start())
	m.t.Cleanup(func() { _, _ = in.Close(), dd.Wait() })
	m.write(in, text)
	daemontest.Eventually(m.t, func() error {
		if info, err := os.Stat(m.at(name)); err != nil || info.Size() == 0 {
			return errors.Join(err, errors.New("nothing has been written"))
		}
		return nil
	})
	return dd, in
}

func TestMountSyncsIdleFiles(t *testing.T) {
	longMountTest(t)
	m := mountFolder(t, daemontest.Start(t, 1, daemon.ServerConfig{}))
	m.hold("log", "written")
	daemontest.Eventually(t, func() error {
		if info, err := m.c.Stat(t.Context(), m.root+"/log"); err != nil || info.Size() == 0 {
			return errors.Join(err, errors.New("another client sees nothing"))
		}
		return nil
	})
	m.stored("log", "written")
}

func TestMountKeepsWhatKilledProgramsWrote(t *testing.T) {
	longMountTest(t)
	c := daemontest.Start(t, 1, daemon.ServerConfig{})
	m := mountFolder(t, c, "--patience", "5m")
	dd, in := m.hold("log", "written")
	m.must(c.StopServer())
	m.must(in.Close())
	daemontest.Eventually(t, func() error {
		call, err := os.ReadFile(fmt.Sprintf("/proc/%d/syscall", dd.Process.Pid))
		if number := 0; err == nil {
			if _, err = fmt.Sscan(string(call), &number); number != unix.SYS_FSYNC {
				return errors.Join(err, errors.New("the program is not syncing"))
			}
		}
		return err
	})
	m.must(dd.Process.Kill())
	time.Sleep(3 * time.Second) // the outage, for longer than a killed program's other calls last
	m.must(c.StartServer(t.Context()))
	_ = dd.Wait()
	m.sh(`test "$(cat $M/log)" = written`)
	m.stored("log", "written")
}

func TestMountWithoutServer(t *testing.T) {
	longMountTest(t)
	c := daemontest.Start(t, 0, daemon.ServerConfig{})
	patient, hasty := mountFolder(t, c, "--patience", "5m"), mountFolder(t, c, "--patience", "1.5s")
	c.Must(c.StopServer())

	// The kernel holds even a killed program until its request is answered.
	stuck := exec.Command("touch", patient.dir)
	c.Must(stuck.Start())
	hasty.fails(underSignals(func() error { return unix.Mkdir(hasty.at("dir"), 0o755) }), unix.ETIMEDOUT)
	c.Must(stuck.Process.Kill())
	ended := make(chan error, 1)
	go func() { ended <- stuck.Wait() }()
	daemontest.Eventually(t, func() error {
		if len(ended) == 0 {
			return errors.New("a killed program waits for the server")
		}
		return nil
	})
}
