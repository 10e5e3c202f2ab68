//go:build hadoop

package testbed

import (
	"fmt"
	"net"
	"slices"
	"testing"

	"github.com/fallow/fallow/client"
)

// testStreams uses Java's streams as logs and databases do.
func testStreams(t *testing.T, j *jvm) {
	g := newGateway(t, j, "simple", 1, 4)
	for name, run := range map[string]func(g *gateway, writer, other *javaClient, path string){
		"flush": streamFlush, "append": streamAppend, "truncate": streamTruncate, "concat": streamConcat,
		"lease": streamLease, "rename": streamRename, "locations": streamLocations, "coded": streamCoded,
	} {
		g.step(name, func(g *gateway) {
			run(g, g.java("etl", "dfs.blocksize", "1m"), g.java("etl"), "/user/etl/"+name)
		})
	}
}

// oddEnds fall inside, on and just after the ends of checksum chunks, packets and blocks.
var oddEnds = []int{1, 2, 511, 512, 513, 70_001, mib - 1, mib, mib + 1, 2*mib + 100}

func streamFlush(g *gateway, writer, other *javaClient, path string) {
	data, at := noise(slices.Max(oddEnds)), 0
	writer.do("create", path)
	other.expectBytes(path, nil)
	for i, end := range oddEnds {
		writer.do("write", path, data[at:end])
		writer.do([]string{"hflush", "hsync"}[i%2], path)
		other.expectBytes(path, data[:end])
		g.expectBytes(path, data[:end])
		at = end
	}
	if ask[bool](other, "isFileClosed", path) {
		g.Error("a file that is being written counts as closed")
	}
	writer.do("close", path)
	other.succeed("isFileClosed", path)
	g.expectBytes(path, data)
}

func streamAppend(g *gateway, writer, other *javaClient, path string) {
	data, at := noise(slices.Max(oddEnds)+2000), 0
	writer.put(path, []byte{})
	for i, end := range oddEnds {
		c := []*javaClient{writer, other}[i%2]
		c.do("append", path)
		c.do("write", path, data[at:end])
		c.do("close", path)
		g.expectBytes(path, data[:end])
		at = end
	}

	// Fallow's own writer takes a turn, and then one that wants a block to itself.
	g.fallow("fs", "append", g.write("more", string(data[at:at+1000])), path)
	writer.do("appendNewBlock", path)
	writer.do("write", path, data[at+1000:])
	writer.do("close", path)
	g.expectBytes(path, data)
	other.expectBytes(path, data)
	expectSame(g, "a read across blocks", ask[[]byte](other, "pread", path, mib-3, 700), data[mib-3:][:700])
}

func streamTruncate(g *gateway, writer, other *javaClient, path string) {
	data := noise(slices.Max(oddEnds))
	writer.put(path, data)
	for _, end := range []int{2 * mib, mib + 513, 1, 0} {
		if !ask[bool](writer, "truncate", path, end) {
			awaitTrue(g, other, "isFileClosed", path)
		}
		other.expectBytes(path, data[:end])

		// What was cut off must not come back.
		data = append(data[:end], noise(600)...)
		writer.do("append", path)
		writer.do("write", path, data[end:])
		writer.do("close", path)
		g.expectBytes(path, data)
		other.expectBytes(path, data)
	}
}

func streamConcat(g *gateway, writer, other *javaClient, path string) {
	parts := [][]byte{noise(mib + 1), noise(511), noise(mib), noise(70_001)}
	names := []any{path, path + ".1", path + ".2", path + ".3"}
	for i, part := range parts {
		writer.put(names[i].(string), part)
	}
	writer.do("concat", names...)
	writer.do("append", path)
	writer.do("write", path, []byte("end"))
	writer.do("close", path)

	whole := append(slices.Concat(parts...), "end"...)
	g.expectBytes(path, whole)
	other.expectBytes(path, whole)
	writer.put(path+".whole", whole)
	if joined, want := other.checksum("COMPOSITE_CRC", path), other.checksum("COMPOSITE_CRC", path+".whole"); joined != want {
		g.Errorf("the joined file's checksum is %s, want %s", joined, want)
	}
}

// streamLease takes a log away from a writer that is still alive.
func streamLease(g *gateway, writer, other *javaClient, path string) {
	data := noise(70_001)
	writer.do("create", path)
	writer.do("write", path, data)
	writer.do("hflush", path)
	other.throws("AlreadyBeingCreatedException", "append", path)

	awaitTrue(g, other, "recoverLease", path)
	other.do("append", path)
	other.do("write", path, []byte("successor"))
	other.do("close", path)

	writer.do("write", path, []byte("too late"))
	writer.throws("Exception", "hflush", path)
	g.expectBytes(path, append(data, "successor"...))
}

// streamRename writes a file while its folder is renamed, and then puts it in another's place.
func streamRename(g *gateway, writer, other *javaClient, dir string) {
	data := noise(mib + 1000)
	writer.do("create", dir+"/f")
	writer.do("write", dir+"/f", data[:1000])
	writer.do("hflush", dir+"/f")
	other.succeed("rename", dir, dir+".moved")
	writer.do("write", dir+"/f", data[1000:])
	writer.do("close", dir+"/f")

	other.put(dir, []byte("old"))
	if ask[bool](other, "rename", dir+".moved/f", dir) {
		g.Error("a plain rename replaced a file")
	}
	other.do("replace", dir+".moved/f", dir)
	g.expectBytes(dir, data)
}

func streamLocations(g *gateway, writer, other *javaClient, path string) {
	writer.put(path, noise(2*mib+5))
	type location struct {
		Offset, Length int64
		Names          []string
	}
	got, blocks := ask[[]location](other, "locations", path), listing[[]client.Block](g.cluster, "fs", "blocks", path)
	if len(got) != 3 || len(blocks) != 3 {
		g.Fatalf("Java sees the blocks %+v, and Fallow %+v; want three", got, blocks)
	}
	for i, b := range blocks {
		var named, holders []string
		for _, addr := range got[i].Names {
			named = append(named, g.nodeAt(addr))
		}
		for _, c := range b.Copies {
			holders = append(holders, c.Node)
		}
		slices.Sort(named)
		slices.Sort(holders)
		if got[i].Offset != b.Offset || got[i].Length != b.Length || !slices.Equal(named, holders) {
			g.Errorf("Java sees %+v on %v where Fallow has %+v", got[i], named, b)
		}
	}
}

func streamCoded(g *gateway, writer, other *javaClient, dir string) {
	g.fallow("--config", g.path("etl.conf"), "fs", "mkdir", dir)
	g.fallow("fs", "setec", "2+1", dir)
	path, data := dir+"/f", noise(2*mib+70_001)
	writer.do("create", path)
	writer.do("write", path, data[:1001])
	writer.do("hsync", path)
	other.expectBytes(path, data[:1001])
	writer.do("write", path, data[1001:])
	writer.do("close", path)
	writer.put(dir+".replicas", data)

	g.awaitCoded(path, "2+1")
	g.expectBytes(path, data)
	if coded, want := other.checksum("MD5MD5CRC", path), other.checksum("MD5MD5CRC", dir+".replicas"); coded != want {
		g.Errorf("the coded file's checksum is %s, want %s", coded, want)
	}

	// Without a data shard, a node has to decode.
	copies := listing[[]client.Block](g.cluster, "fs", "blocks", path)[0].Copies
	node := copies[slices.IndexFunc(copies, func(c client.Copy) bool { return *c.Shard == 0 })].Node
	g.kill(node)
	other.expectBytes(path, data)
	expectSame(g, "a read across stripes", ask[[]byte](other, "pread", path, 65_000, 140_000), data[65_000:][:140_000])
	g.revive(node)
}

// awaitCoded waits until all blocks of a file are shards.
func (g *gateway) awaitCoded(path, coding string) {
	g.Helper()
	g.eventually(func() error {
		blocks := listing[[]client.Block](g.cluster, "fs", "blocks", path)
		if len(blocks) == 0 || slices.ContainsFunc(blocks, func(b client.Block) bool { return b.Coding == nil || b.Coding.String() != coding }) {
			return fmt.Errorf("%s is not coded as %s: %+v", path, coding, blocks)
		}
		return nil
	})
}

func awaitTrue(g *gateway, c *javaClient, op, path string) {
	g.Helper()
	g.eventually(func() error {
		if !ask[bool](c, op, path) {
			return fmt.Errorf("%s of %s is false", op, path)
		}
		return nil
	})
}

// nodeAt returns the name of the agent with an address.
func (g *gateway) nodeAt(addr string) string {
	host, _, err := net.SplitHostPort(addr)
	g.must(err)
	for name, args := range g.args {
		if args[0] == "agent" && slices.Contains(args, host) {
			return name
		}
	}
	g.Fatalf("no node is at %s", addr)
	return ""
}

// revive starts an agent that was killed.
func (g *gateway) revive(node string) {
	g.start(node)
	g.eventually(func() error {
		conn, err := net.Dial("tcp", g.args[node][slices.Index(g.args[node], "--listen")+1]+":7710")
		if err != nil {
			return err
		}
		return conn.Close()
	})
	g.awaitState(node, "live")
}
