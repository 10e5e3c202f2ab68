//go:build hadoop

package testbed

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/backoff"
)

// testSpark runs hadoop/python/spark_job.py, which brings a Hadoop client of its own.
func testSpark(t *testing.T, j *jvm) {
	g := newGateway(t, j, "token", 3, 3)
	fifo := g.path("pause")
	g.must(syscall.Mkfifo(fifo, 0o600))
	python := installed(t, "python/bin/python")
	cmd := g.program("anybody", python, inHadoopDir(t, "python/spark_job.py"), "hdfs://fallow/user/etl", fifo)
	// In local mode Spark tries no task twice, so it hides no failure.
	cmd.Env = append(cmd.Env, "HADOOP_TOKEN_FILE_LOCATION="+g.token(), "PYSPARK_PYTHON="+python, "SPARK_LOCAL_IP=127.0.0.1",
		"PYSPARK_SUBMIT_ARGS=--master local[2] --conf spark.ui.enabled=false --conf spark.ui.showConsoleProgress=false pyspark-shell",
		"JAVA_TOOL_OPTIONS="+jvmOptions(cmd.Dir, quickJVM))
	done := background(t, cmd)

	for range 2 { // the write and the read
		pause := awaitReader(g, fifo, done)
		leader := g.leader()
		g.kill(leader)
		g.must(pause.Close())
		g.eventually(func() error {
			if g.leader() == leader {
				return fmt.Errorf("%s still leads", leader)
			}
			return nil
		})
		g.start(leader)
		g.awaitServers(3)
	}
	if <-done; !cmd.ProcessState.Success() {
		t.Fatal("Spark: ", cmd.ProcessState)
	}

	want := g.fallow("sql", "--format", "csv", `SELECT ['east', 'north west', 'a/b'][id % 3 + 1] AS region, DATE '2024-02-28' + (id % 2)::INT AS day,
		count(*) AS n, sum(id) AS ids, sum(id * 7 % 1000) AS cents FROM range(40000) t(id) GROUP BY ALL ORDER BY ALL`)
	expectMatch(t, want, `^region,day,n,ids,cents\na/b,2024-02-28,6667,`)
	for _, dir := range []string{"/user/etl/calm", "/user/etl/failover"} {
		g.expectFile(dir+"/_SUCCESS", "")
		g.refused("not exist", "fs", "stat", dir+"/_temporary")
		got := g.fallow("sql", "--format", "csv", `SELECT region, day, count(*) AS n, sum(id) AS ids, sum(cents) AS cents
			FROM '`+dir+`/*/*/*.parquet' GROUP BY ALL ORDER BY ALL`)
		if got != want {
			t.Errorf("SQL finds in %s\n%swant\n%s", dir, got, want)
		}
	}
}

// awaitReader opens a FIFO once a program has, unless that ends first.
func awaitReader(g *gateway, fifo string, ended <-chan struct{}) *os.File {
	for wait := backoff.For(10 * time.Minute); wait.Wait(g.Context()); {
		f, err := os.OpenFile(fifo, os.O_WRONLY|syscall.O_NONBLOCK, 0)
		if !errors.Is(err, syscall.ENXIO) {
			g.must(err)
			return f
		}
		select {
		case <-ended:
			g.Fatal("the program ended before its pause")
		default:
		}
	}
	g.Fatal("the program has not come to its pause")
	return nil
}

// testOtherClients runs those that share no code with Hadoop's.
func testOtherClients(t *testing.T, j *jvm) {
	for _, auth := range []string{"simple", "token"} {
		g := newGateway(t, j, auth, 1, 3)
		for _, module := range []string{"native", "fsspec"} {
			g.step(module+"/"+auth, func(g *gateway) {
				cmd := g.program("etl", installed(g, "python/bin/pytest"), "-q", "-p", "no:cacheprovider", "--tb=short", inHadoopDir(g, "python/test_"+module+".py"))
				cmd.Env = append(cmd.Env, "WEBHDFS="+g.addr(), "FALLOW_CONFIG="+g.path("etl.conf"))
				if auth == "token" {
					cmd.Env = append(cmd.Env, "HADOOP_TOKEN_FILE_LOCATION="+g.token(),
						"WEBHDFS_TOKEN="+strings.TrimSpace(g.fallow("users", "token", "etl", "--format", "url")))
				}
				expectMatch(g, finish(g, cmd), `\n5 passed`)
			})
		}
		if auth == "simple" { // it cannot log in with a token
			g.step("hdfs-cli", debianCLI)
		}
	}
}

func debianCLI(g *gateway) {
	const dir = "/user/etl/cli"
	binary := installed(g, "debian/usr/bin/hdfs")
	hdfs := func(args ...string) string {
		g.Helper()
		return finish(g, g.program("etl", binary, args...))
	}
	data := noise(2*mib + 1001)
	local := g.write("local", string(data))
	hdfs("mkdir", "-p", dir+"/a")
	hdfs("put", local, dir+"/f")
	hdfs("mv", dir+"/f", dir+"/a/f")
	hdfs("chmod", "600", dir+"/a/f")
	hdfs("chown", "etl:analytics", dir+"/a/f")
	hdfs("touch", dir+"/a/zero")
	g.expectBytes(dir+"/a/f", data)
	expectMatch(g, hdfs("ls", "-l", dir+"/a"), `^-rw------- +etl +analytics +2098153 .* f\n-rw-r--r-- +etl +\S+ +0 .* zero\n$`)
	expectMatch(g, hdfs("du", "-s", dir), `^2098153 `)
	expectMatch(g, hdfs("df"), `\n\S* +[1-9]\d+ +\d+ +[1-9]\d+ `)

	g.fallow("fs", "put", "--block-size", "1MiB", local, dir+"/ours")
	expectSame(g, "cat", []byte(hdfs("cat", dir+"/ours")), data)
	expectSame(g, "tail", []byte(hdfs("tail", "-c", "1500", dir+"/ours")), data[len(data)-1500:])
	if sum, javas := strings.Fields(hdfs("checksum", dir+"/ours"))[0], g.java("etl").checksum("MD5MD5CRC", dir+"/ours"); len(sum) != 32 || !strings.Contains(javas, sum) {
		g.Errorf("the checksum is %s, but for Java %s", sum, javas)
	}

	hdfs("rm", "-r", dir+"/a")
	g.refused("not exist", "fs", "stat", dir+"/a")
	for why, args := range map[string][]string{"does not exist": {"cat", dir + "/a/f"}, "permission denied": {"mkdir", "/forbidden"}} {
		if out, err := g.program("etl", binary, args...).CombinedOutput(); err == nil || !strings.Contains(string(out), why) {
			g.Errorf("hdfs %v: %v: %s; want a failure that says %q", args, err, out, why)
		}
	}
}
