//go:build hadoop

package testbed

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/daemon/daemontest"
)

// A realHDFS is Hadoop's own NameNode and DataNodes, each a process. Its superuser is admin.
type realHDFS struct {
	url       string
	dir, conf string
	pids      []int
}

// startHDFS takes settings as keys and values.
func startHDFS(t testing.TB, j *jvm, tuning string, dataNodes int, settings ...string) *realHDFS {
	h := &realHDFS{url: fmt.Sprintf("hdfs://127.%d.%d.200%s", 1+rand.N(254), rand.N(255), hdfsPort), dir: t.TempDir(), conf: t.TempDir()}
	const anyPort = "127.0.0.1:0"
	writeSite(t, filepath.Join(h.conf, "core-site.xml"), "fs.defaultFS", h.url)
	writeSite(t, filepath.Join(h.conf, "hdfs-site.xml"), append([]string{
		"dfs.namenode.name.dir", "file://" + filepath.Join(h.dir, "name"),
		"dfs.namenode.http-address", anyPort,
		"dfs.datanode.address", anyPort, "dfs.datanode.ipc.address", anyPort, "dfs.datanode.http.address", anyPort,
		"dfs.datanode.hostname", "localhost",
		"dfs.namenode.redundancy.considerLoad", "false", // which among three nodes can cost a block a replica
	}, settings...)...)
	// The daemons want the folders of their web pages, which their jar lacks.
	for _, app := range []string{"hdfs", "datanode", "static"} {
		check(t, os.MkdirAll(filepath.Join(h.conf, "webapps", app), 0o755))
	}

	daemon := func(class string, args ...string) *exec.Cmd {
		cmd := program(t, tuning, inHadoopDir(t, "bin/hadoop"), append([]string{"org.apache.hadoop.hdfs.server." + class}, args...)...)
		cmd.Env = append(cmd.Env, "HADOOP_CONF_DIR="+h.conf, "HADOOP_USER_NAME=admin")
		return cmd
	}
	finish(t, daemon("namenode.NameNode", "-format"))
	daemons := []*exec.Cmd{daemon("namenode.NameNode")}
	for i := range dataNodes {
		daemons = append(daemons, daemon("datanode.DataNode", fmt.Sprintf("-Ddfs.datanode.data.dir=%s/data%d", h.dir, i)))
	}
	for _, cmd := range daemons {
		background(t, cmd)
		h.pids = append(h.pids, cmd.Process.Pid)
	}

	admin := j.client(t, h.conf, "admin")
	daemontest.Eventually(t, func() error {
		var up int
		if err := admin.try(&up, "dataNodes"); err != nil || up == dataNodes {
			return err
		}
		return fmt.Errorf("%d of %d DataNodes are up", up, dataNodes)
	})
	return h
}

func writeSite(t testing.TB, file string, settings ...string) {
	var xml strings.Builder
	for i := 0; i < len(settings); i += 2 {
		fmt.Fprintf(&xml, "<property><name>%s</name><value>%s</value></property>\n", settings[i], settings[i+1])
	}
	check(t, os.WriteFile(file, []byte("<configuration>\n"+xml.String()+"</configuration>\n"), 0o644))
}
