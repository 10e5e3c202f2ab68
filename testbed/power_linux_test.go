package testbed

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// A volume is an ext4 file system of a test's own, which TempDir returns.
type volume struct {
	testing.TB
	image, dir string
}

func (v volume) TempDir() string { return v.dir }

func newVolume(t *testing.T) volume {
	v := volume{t, filepath.Join(t.TempDir(), "image"), t.TempDir()}
	if err := errors.Join(exec.Command("mkfs.ext4", "-q", v.image, "2G").Run(), v.mount()); err != nil {
		t.Skipf("no loop device can be mounted here: %v", err)
	}
	t.Cleanup(func() {
		if err := unix.Unmount(v.dir, unix.MNT_DETACH); err != nil {
			t.Error(err)
		}
	})
	return v
}

// mount keeps the kernel from committing the journal of its own accord.
func (v volume) mount() error {
	return exec.Command("mount", "-o", "loop,commit=600", v.image, v.dir).Run()
}

// cutPower drops all that has not been synced.
func (v volume) cutPower() error {
	const shutdown, noLogFlush = 0x8004587d, 2 // EXT4_IOC_SHUTDOWN
	var own, parent unix.Stat_t
	if err := errors.Join(unix.Stat(v.dir, &own), unix.Stat(filepath.Dir(v.dir), &parent)); err != nil || own.Dev == parent.Dev {
		return errors.Join(err, errors.New("the volume is not mounted"))
	}
	root, err := os.Open(v.dir)
	if err != nil {
		return err
	}
	return errors.Join(unix.IoctlSetPointerInt(int(root.Fd()), shutdown, noLogFlush), root.Close())
}

func TestEveryMachineLosesPowerAtOnce(t *testing.T) {
	t.Parallel()
	v := newVolume(t)
	c := newCluster(v, 5)
	c.must(exec.Command("sync", "--file-system", v.dir).Run()) // the executable and the tenants' files

	want, source := map[string]string{}, filepath.Join(t.TempDir(), "source")
	for i, args := range [][]string{{"put"}, {"put", "--ec", "3+2"}, {"append"}, {"append", "--shared"}} {
		name := fmt.Sprint("/f", i)
		want[name] = strings.Repeat(name, 50_000)
		c.must(os.WriteFile(source, []byte(want[name]), 0o600))
		c.fallow(slices.Concat([]string{"fs"}, args, []string{source, name})...)
	}
	daemons := slices.Collect(maps.Keys(c.running))
	c.kill(daemons...)
	unsynced := c.write("unsynced", "text")
	c.must(v.cutPower())
	c.eventually(func() error { return unix.Unmount(v.dir, 0) })
	c.must(v.mount())
	if text, _ := os.ReadFile(unsynced); len(text) > 0 {
		t.Error("a write that was not synced has survived, so the test proves nothing")
	}

	for _, name := range daemons {
		c.start(name)
	}
	c.awaitNodes(5)
	c.fallow("fs", "check", "--verify")
	for name, text := range want {
		if c.fallow("fs", "cat", name) != text {
			t.Errorf("%s has changed", name)
		}
	}
}
