//go:build hadoop

package testbed

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
)

func testTokens(t *testing.T, j *jvm) {
	g := newGateway(t, j, "token", 1, 3)
	const home, invalid = "/user/etl", "SecretManager$InvalidToken"

	g.step("unsupported call", func(g *gateway) {
		c := g.withToken(g.token(), "ipc.client.connection.maxidletime", "600000")
		c.do("length", home)
		before := g.callers()
		c.throws("RpcNoSuchMethodException", "createSnapshot", home)
		c.do("length", home)
		if after := g.callers(); len(before) != 1 || !slices.Equal(before, after) {
			g.Errorf("the client's connections were from %v, and then %v; want one throughout", before, after)
		}
	})
	g.step("good", func(g *gateway) {
		// Here Hadoop finds the token by itself, and the token outweighs the name that it claims.
		cmd := g.program("admin", inHadoopDir(g, "bin/hadoop"), "fs", "-put", g.write("hello", "hello"), home+"/f")
		cmd.Env = append(cmd.Env, "HADOOP_TOKEN_FILE_LOCATION="+g.token())
		finish(g, cmd)
		if owner := g.stat(home + "/f").Owner; owner != "etl" {
			g.Errorf("the file belongs to %s", owner)
		}
		for _, url := range []string{"hdfs://fallow", "hdfs://" + g.addr(), "webhdfs://" + g.addr()} {
			c := g.withToken(g.token(), "fs.defaultFS", url)
			c.expectBytes(home+"/f", []byte("hello"))
			c.fsRefused("permission denied", "-mkdir", "/forbidden")
		}
	})
	g.step("none", func(g *gateway) {
		g.java("admin").throws("AccessControlException", "length", home)
		g.java("admin", "fs.defaultFS", "webhdfs://"+g.addr()).throws("AccessControlException", "length", home)
	})
	g.step("bad", func(g *gateway) {
		c := g.withToken(g.token())
		c.do("spoilTokens")
		c.throws(invalid, "length", home)
	})
	g.step("foreign", func(g *gateway) {
		g.withToken(newGateway(g.TB, j, "token", 1, 0).token()).throws(invalid, "length", home)
	})
	g.step("expired", func(g *gateway) {
		token := g.token("--life", "1s")
		g.eventually(func() error {
			if g.withToken(token).try(nil, "length", home) == nil {
				return errors.New("a token for one second is accepted")
			}
			return nil
		})
		g.withToken(token).throws("expired", "length", home)
	})
	g.step("revoked", func(g *gateway) {
		token := g.token()
		connected := g.withToken(token)
		connected.do("length", home)
		g.fallow("users", "revoke", "etl")
		connected.throws("revoked", "length", home)
		g.withToken(token).throws("revoked", "length", home)
	})
}

// callers returns the other ends of the first server's HDFS connections, in the kernel's notation.
func (g *gateway) callers() (ends []string) {
	addr := netip.MustParseAddrPort(g.addr())
	local := fmt.Sprintf("%08X:%04X", binary.NativeEndian.Uint32(addr.Addr().AsSlice()), addr.Port())
	sockets, err := os.ReadFile("/proc/net/tcp")
	g.must(err)
	const established = "01"
	for line := range strings.Lines(string(sockets)) {
		if fields := strings.Fields(line); fields[1] == local && fields[3] == established {
			ends = append(ends, fields[2])
		}
	}
	slices.Sort(ends)
	return slices.Compact(ends)
}

// testRouter uses the subclusters main and east as one HDFS.
func testRouter(t *testing.T, j *jvm) {
	g := newGateway(t, j, "token", 1, 1, "--subcluster", "main")
	join, router := g.keep("server.join"), g.subnet+"121"
	g.args["e1"] = []string{"server", "--data", g.path("e1"), "--listen", g.subnet + "111", "--join", join, "--subcluster", "east"}
	g.start("e1")
	g.fallow("--config", g.path("e1/admin.conf"), "status", "--wait", "2m")
	g.args["n2"] = append(g.agentArgs(2), "--subcluster", "east", "--join", g.path("e1/agent.join"))
	g.args["r1"] = []string{"router", "--data", g.path("r1"), "--listen", router, "--join", join, "--hdfs", router + hdfsPort}
	g.start("n2")
	g.start("r1")
	g.config = g.path("r1/admin.conf")
	g.awaitNodes(2)
	g.fallow("mounts", "add", "/east", "east")
	g.fallow("fs", "chown", "etl", "/east")
	g.fallow("hdfs", "config", "--out", g.conf)

	token := g.token()
	c := g.withToken(token, "dfs.blocksize", "1m", "dfs.replication", "1")
	if server := ask[string](c, "server"); server != router+hdfsPort {
		t.Fatalf("the client calls %s, not the router", server)
	}
	data := noise(mib + 1001)
	for dir, node := range map[string]string{"/user/etl": "n1", "/east": "n2"} {
		g.must(callsThatWorkOnce(c, dir+"/once"))
		g.expectFile(dir+"/once", "created, appended, joined")

		c.do("create", dir+"/f")
		c.do("write", dir+"/f", data)
		c.do("hflush", dir+"/f")
		if first := g.firstOfPipeline(c, dir+"/f"); first != node {
			t.Errorf("%s is written to %s, want %s", dir, first, node)
		}
		g.expectBytes(dir+"/f", data)
		c.do("close", dir+"/f")
		c.expectBytes(dir+"/f", data)
		g.withToken(token, "fs.defaultFS", "webhdfs://"+router+hdfsPort).expectBytes(dir+"/f", data)
	}
	if names := strings.Fields(c.fs("-ls", "-C", "/")); !slices.Contains(names, "/east") || !slices.Contains(names, "/user") {
		t.Errorf("the root has %v", names)
	}
	c.fs("-cp", "/user/etl/f", "/east/copy")
	g.expectBytes("/east/copy", data)
}
