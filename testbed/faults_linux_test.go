package testbed

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/wire"
)

func TestKilledPutLeavesTheOldFile(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	c.fallow("fs", "put", c.write("old", "old\n"), "/f")

	for _, target := range []string{"/f", "/new/g"} {
		put := c.command("fs", "put", "-f", "-", target)
		stdin, err := put.StdinPipe()
		c.must(err)
		c.must(put.Start())
		// A writer holds two segments, so by now it has committed one.
		_, err = stdin.Write(bytes.Repeat([]byte("x"), 3*wire.MaxSegment))
		c.must(errors.Join(err, put.Process.Kill()))
		if put.Wait() == nil {
			t.Fatal("the put ended before it was killed")
		}
	}
	if got := c.fallow("fs", "ls", "-r", "-C", "/"); got != "/f\n" {
		t.Errorf("the namespace holds %q", got)
	}
	if got := c.fallow("fs", "cat", "/f"); got != "old\n" {
		t.Errorf("the old file has become %d bytes", len(got))
	}
}

func TestTasksDieWithTheirAgent(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	id := c.submit(`stages:
  - name: stray
    retries: 0
    run: |
      [ $FALLOW_ATTEMPT -gt 1 ] && exit
      setsid sleep 300 &
      echo $! $$ >&2
      sleep 300
`)
	node := c.awaitAttempt(id)
	var pids []string
	c.eventually(func() error {
		if pids = strings.Fields(c.fallow("job", "logs", id, "--attempt", "1")); len(pids) != 2 {
			return fmt.Errorf("the log says %q", pids)
		}
		return nil
	})
	c.kill(node)
	c.fallow("job", "wait", id)
	c.eventually(func() error {
		for _, pid := range pids {
			if stat, err := os.ReadFile("/proc/" + pid + "/stat"); err == nil && !bytes.Contains(stat, []byte(") Z ")) {
				return fmt.Errorf("process %s lives on", pid)
			}
		}
		return nil
	})
	if got := strings.Fields(c.fallow("job", "logs", id, "--attempt", "1")); len(got) != 2 {
		t.Errorf("without its node, the attempt's log says %q", got)
	}
}

func TestTenantSpikeEvicts(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	id := c.submit("stages: [{name: s, retries: 0, output: /out, run: '[ $FALLOW_ATTEMPT -gt 1 ] || sleep 300; echo $FALLOW_NODE'}]")
	node := c.awaitAttempt(id)
	c.write(node+".usage", "0.9")
	c.fallow("job", "wait", id)
	if a := listing[job](c, "job", "show", id).Attempts; len(a) != 2 || a[0].State != "evicted" {
		t.Errorf("the attempts are %+v", a)
	}
	if got := c.fallow("fs", "cat", "/out/*"); got == node+"\n" || !strings.HasPrefix(got, "n") {
		t.Errorf("the task ended on %q after its eviction from %s", got, node)
	}
}

func TestWipedNodeIsRebuilt(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	text := strings.Repeat("0123456789", 5000)
	c.fallow("fs", "put", "--block-size", "16KiB", c.write("f", text), "/f")

	// In the end none of the first copies is left. n3 is wiped while it runs.
	for i := 1; i <= 3; i++ {
		name := "n" + strconv.Itoa(i)
		if i < 3 {
			c.kill(name)
		}
		c.eventually(func() error { return os.RemoveAll(c.path(name)) })
		if i < 3 {
			c.start(name)
		}
		c.eventually(func() error {
			if n := listing[struct{ Reimages int }](c, "tenants", "show", "t"+strconv.Itoa(i)).Reimages; n != 1 {
				return fmt.Errorf("%d reimages are recorded", n)
			}
			return nil
		})
		c.awaitHealth()
	}
	if c.fallow("fs", "cat", "/f") != text {
		t.Error("the file has changed")
	}
}

func TestDaemonsRefuseWhatIsNotTheirs(t *testing.T) {
	t.Parallel()
	c, other := newCluster(t, 1), newCluster(t, 0)
	c.refused("is another server using it?", "server", "--data", c.path("server"), "--listen", c.subnet+"9")
	c.refused("address already in use", "server", "--data", c.path("second"), "--listen", c.subnet+"1")
	c.refused("data folder of a Fallow server", append(c.agentArgs(2), "--data", c.path("server"))...)
	c.refused("an agent joins with", append(c.agentArgs(2), "--join", c.path("server/admin.conf"))...)
	c.refused("no such file", append(c.agentArgs(2), "--usage-from", c.path("missing"))...)
	c.must(os.MkdirAll(c.path("future"), 0o755))
	c.write("future/FORMAT", "fallow server 99\n")
	c.refused("newer release", "server", "--data", c.path("future"))

	c.kill("n1")
	c.refused("holds blocks of cluster", append(c.agentArgs(1), "--join", other.path("server/agent.join"))...)
	c.refused(`data folder of node "n1"`, append(c.agentArgs(1), "--name", "n7")...)

	c.refused("may not call", "fs", "ls", "--config", c.path("server/agent.join"))
	c.refused("may not call", "job", "ls", "--config", c.path("n1/node.conf"))
	// A stranger who knows the cluster's address and its authority's certificate.
	forged, err := c.credential("server/admin.conf").As(other.credential("server/admin.conf").PEM())
	c.must(err)
	c.refused("credential not accepted", "fs", "ls", "--config", c.write("forged.conf", string(forged.Marshal())))
}
