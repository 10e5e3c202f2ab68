//go:build hadoop

package testbed

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

// TestHadoop has other projects' clients use Fallow as they would HDFS. hadoop/run.sh installs
// them and runs it. The longest proofs come first.
func TestHadoop(t *testing.T) {
	j := startJVM(t, quickJVM)
	for _, proof := range []struct {
		name string
		run  func(*testing.T, *jvm)
	}{
		{"Migration", testMigration},
		{"Spark", testSpark},
		{"Pipeline", testPipeline},
		{"Contract", testContract},
		{"Failover", testHadoopFailover},
		{"Streams", testStreams},
		{"Shell", testShell},
		{"Tokens", testTokens},
		{"Router", testRouter},
		{"Others", testOtherClients},
	} {
		t.Run(proof.name, func(t *testing.T) {
			t.Parallel()
			proof.run(t, j)
		})
	}
}

// A gateway is a cluster whose servers speak HDFS, with a user etl.
type gateway struct {
	*ensemble
	jvm  *jvm
	conf string // the folder that `fallow hdfs config` has filled
}

const (
	hdfsPort = ":8020"
	mib      = 1 << 20
)

func newGateway(t testing.TB, j *jvm, auth string, servers, agents int, agentFlags ...string) *gateway {
	c := emptyCluster(t)
	c.launch(0, "--hdfs", c.subnet+"1"+hdfsPort, "--hdfs-auth", auth)
	g := &gateway{ensemble: ensembleOf(c), jvm: j, conf: c.path("conf")}
	for i := 2; i <= servers; i++ {
		g.addServer(i, "--hdfs", fmt.Sprint(c.subnet, 100+i, hdfsPort), "--hdfs-auth", auth)
	}
	for i := 1; i <= agents; i++ {
		name := fmt.Sprint("n", i)
		g.args[name] = append(g.agentArgs(i), agentFlags...)
		g.start(name)
	}
	g.awaitServers(servers)
	g.awaitNodes(agents)
	for i := 1; i <= agents; i++ {
		g.hasten(fmt.Sprint("n", i)) // for conversions and queries
	}
	g.write("etl.conf", g.fallow("users", "add", "etl", "--group", "analytics"))
	g.fallow("hdfs", "config", "--out", g.conf)
	return g
}

// step runs a subtest on the same cluster.
func (g *gateway) step(name string, run func(*gateway)) {
	g.TB.(*testing.T).Run(name, func(t *testing.T) {
		c := *g.cluster
		c.TB = t
		run(&gateway{&ensemble{&c, g.names}, g.jvm, g.conf})
	})
}

// addr is where the first server speaks HDFS.
func (g *gateway) addr() string { return g.subnet + "1" + hdfsPort }

// java returns a client with the cluster's settings, and then the given keys and values.
func (g *gateway) java(user string, settings ...string) *javaClient {
	return g.jvm.client(g.TB, g.conf, user, settings...)
}

// withToken is like java for a client that logs in with a token file, whatever its own name.
func (g *gateway) withToken(file string, settings ...string) *javaClient {
	c := g.java("anybody", settings...)
	c.do("tokens", file)
	return c
}

// token returns the file of a new token of etl's.
func (g *gateway) token(flags ...string) string {
	file := filepath.Join(g.TempDir(), "token")
	g.fallow(append([]string{"users", "token", "etl", "-o", file}, flags...)...)
	return file
}

// program prepares a client's process, which finds the cluster and `fallow` in its environment.
func (g *gateway) program(user, name string, args ...string) *exec.Cmd {
	cmd := program(g.TB, quickJVM, name, args...)
	cmd.Env = append(cmd.Env, "HADOOP_CONF_DIR="+g.conf, "HADOOP_USER_NAME="+user,
		asFallow+"=1", "FALLOW="+g.path("fallow"), "FALLOW_CONFIG="+g.config)
	return cmd
}

// expectBytes checks a file through Fallow's own client.
func (g *gateway) expectBytes(path string, want []byte) {
	g.Helper()
	expectSame(g, "fallow fs cat "+path, []byte(g.fallow("fs", "cat", path)), want)
}

type fileStat struct {
	Dir                bool
	Size               int64
	Mode, Owner, Group string
	Modified           time.Time
	Replicas           int
	BlockSize          int64 `json:"block_size"`
}

func (g *gateway) stat(path string) fileStat {
	g.Helper()
	return listing[fileStat](g.cluster, "fs", "stat", path)
}

func expectSame(t testing.TB, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		same := 0
		for same < min(len(got), len(want)) && got[same] == want[same] {
			same++
		}
		t.Fatalf("%s: got %d bytes, want %d, and only the first %d are the same", what, len(got), len(want), same)
	}
}

func noise(n int) []byte {
	data := make([]byte, n)
	for i := range data {
		data[i] = byte(rand.Uint32())
	}
	return data
}

// installed returns the path of something that hadoop/run.sh has fetched.
func installed(t testing.TB, name string) string {
	dir := os.Getenv("FALLOW_CLIENTS")
	if dir == "" {
		t.Fatal("the clients are not installed: run these tests with testbed/hadoop/run.sh")
	}
	return filepath.Join(dir, name)
}

// inHadoopDir returns the absolute path of a file under hadoop/.
func inHadoopDir(t testing.TB, name string) string {
	path, err := filepath.Abs(filepath.Join("hadoop", name))
	check(t, err)
	return path
}

// Options for JVMs that live for seconds, and for those whose speed is measured.
const (
	quickJVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:-UsePerfData -Xms128m -Xmx1g"
	fullJVM  = "-XX:-UsePerfData -Xmx2g"
)

// program prepares a process in a folder of its own. It and its children end with the test, see
// none of the user's settings for Hadoop, and if they are JVMs, ask no name server.
func program(t testing.TB, tuning, name string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithCancel(context.Background())
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir = t.TempDir()
	t.Cleanup(cancel)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }

	host, err := os.Hostname()
	check(t, err)
	check(t, os.WriteFile(filepath.Join(cmd.Dir, "hosts"), []byte("127.0.0.1 localhost "+host+"\n"), 0o644))
	cmd.Env = []string{
		"PATH=" + inHadoopDir(t, "bin") + ":" + os.Getenv("PATH"), "HOME=" + cmd.Dir, "TMPDIR=" + cmd.Dir, "LC_ALL=C.UTF-8", "TZ=UTC",
		"FALLOW_CLIENTS=" + installed(t, ""), "PYTHONPYCACHEPREFIX=" + installed(t, "python/bytecode"),
		"HADOOP_OPTS=" + jvmOptions(cmd.Dir, tuning),
	}
	return cmd
}

func jvmOptions(dir, tuning string) string {
	return fmt.Sprintf("%s -Djava.net.preferIPv4Stack=true -Djdk.net.hosts.file=%s/hosts -Djava.io.tmpdir=%[2]s", tuning, dir)
}

// finish runs a program that must succeed, and returns all that it printed.
func finish(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return string(out)
}

// background starts a program, whose output is shown if the test fails. The channel is closed
// once it has ended.
func background(t testing.TB, cmd *exec.Cmd) <-chan struct{} {
	var out bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &out
	check(t, cmd.Start())
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = cmd.Wait() // whoever cares looks at ProcessState
	}()
	t.Cleanup(func() {
		select {
		case <-done:
		default:
			_ = cmd.Cancel() // it may just have ended
			<-done
		}
		if t.Failed() {
			t.Logf("the end of the output of %s:\n%s", cmd, out.Bytes()[max(0, out.Len()-30_000):])
		}
	})
	return done
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
