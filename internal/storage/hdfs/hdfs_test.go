package hdfs_test

import (
	"bytes"
	"crypto/md5" //nolint:gosec // as HDFS does
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	fallow "github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
	"github.com/fallow/fallow/internal/tenancy"
)

func gateway() (daemon.HDFSConfig, chan string) {
	addrs := make(chan string, 2)
	return daemon.HDFSConfig{Listen: "127.0.0.1:0", Simple: true, Ready: func(addr string) { addrs <- addr }}, addrs
}

func noise(n int) []byte {
	data := make([]byte, n)
	must(rand.Read(data))
	return data
}

func TestGateway(t *testing.T) {
	t.Parallel()
	cfg, addrs := gateway()
	cluster := daemontest.Start(t, 3, daemon.ServerConfig{HDFS: cfg})
	addr := <-addrs
	for name, test := range map[string]func(*testing.T, *daemontest.Cluster, *client){
		"flush": testFlush, "long read": testLongRead, "ranges": testRanges, "recovery": testRecovery, "lease": testLease, "damage": testDamage,
		"tickets": testTickets, "quota": testQuota, "coded": testCoded, "semantics": testSemantics,
		"shortfall": testShortfall, "reopened": testReopened, "replaced": testReplaced,
	} {
		t.Run(name, func(t *testing.T) { test(t, cluster, dial(t, addr, "admin")) })
	}
}

func testFlush(t *testing.T, cluster *daemontest.Cluster, c *client) {
	data, f := noise(3000), c.create("/flush/f", 1<<20)
	c.want(f.path, nil)
	s := must(c.write(f.addBlock(), pb.ChecksumType_CRC32))
	cluster.Must(s.flush(0, data[:700]))
	c.want(f.path, data[:700])
	cluster.Must(s.flush(512, data[512:900])) // from the start of the chunk, as Java does
	if got := must(fs.ReadFile(cluster.Client.FS(t.Context()), "flush/f")); !bytes.Equal(got, data[:900]) || !c.blocks(f.path).GetOpen() {
		t.Fatalf("Fallow's own client reads %d bytes, or the file is closed", len(got))
	}
	cluster.Must(errors.Join(s.flush(900, nil), f.complete()))

	last := call[pb.AppendResponse](c, "append", &pb.AppendRequest{Path: &f.path, Client: &c.name}).Last
	s = must(c.write(last, pb.ChecksumType_CRC32C))
	cluster.Must(errors.Join(s.flush(int(last.Block.GetLength()), data[900:1024]), s.flush(1024, data[1024:]), s.flush(3000, nil), f.complete()))
	c.want(f.path, data)
}

// A file's blocks, and so its checksum, are cut by its block size alone.
func testRanges(t *testing.T, cluster *daemontest.Cluster, c *client) {
	const size = 1536 << 10
	data := noise(2*size + 1000)
	c.put("/ranges/a", data[:777], size)
	c.put("/ranges/b", data[777:], size)
	call[pb.Empty](c, "concat", &pb.ConcatRequest{Target: new("/ranges/a"), Sources: []string{"/ranges/b"}})
	c.want("/ranges/a", data)
	blocks := c.blocks("/ranges/a").Blocks
	for i, want := range slices.Collect(slices.Chunk(data, size)) {
		_, resp, err := c.exchange(blocks[i], 85, &pb.ChecksumBlock{Header: c.header(blocks[i]).Base})
		cluster.Must(err)
		if sum := md5.Sum(sums(pb.ChecksumType_CRC32C, want, 512)); !bytes.Equal(resp.BlockChecksum.Sum, sum[:]) { //nolint:gosec // likewise
			t.Errorf("block %d has the checksum %v, want %x", i, resp.BlockChecksum, sum)
		}
	}
	for _, r := range [][2]int64{{0, 0}, {1, 1}, {16383, 2}, {16_000, 300}, {70_001, 1 << 20}, {size - 1, 1}} {
		if got := must(c.read(blocks[1], r[0], r[1])); !bytes.Equal(got, data[size+r[0]:][:r[1]]) {
			t.Errorf("%d bytes at %d read as %d others", r[1], r[0], len(got))
		}
	}
	_, err := c.read(blocks[2], 999, 2)
	refused(t, err, "the file has")
}

// A long read outlasts a client that pauses, and a replica that turns out to be damaged.
func testLongRead(t *testing.T, cluster *daemontest.Cluster, c *client) {
	const size = 12<<20 + 77 // more than sockets hold
	data := noise(size)
	c.put("/long/f", data, 16<<20)
	b := c.blocks("/long/f").Blocks[0]
	for _, path := range must(filepath.Glob(filepath.Join(cluster.NodeDir(b.Nodes[0].Id.GetHost()), "blocks", "*", "*"))) {
		if must(os.Stat(path)).Size() > size {
			f := must(os.OpenFile(path, os.O_WRONLY, 0))
			must(f.WriteAt([]byte("damage"), size-1<<20))
			cluster.Must(f.Close())
			c.pause = 200 * time.Millisecond
		}
	}
	if c.pause == 0 {
		t.Fatal("the replica was not found")
	} else if got := must(c.read(b, 5, size-5)); !bytes.Equal(got, data[5:]) {
		t.Errorf("%d wrong bytes are read", len(got))
	}
}

func testRecovery(t *testing.T, cluster *daemontest.Cluster, c *client) {
	data, f := noise(300_000), c.create("/recovery/f", 1<<20)
	b := f.addBlock()
	first := must(c.write(b, pb.ChecksumType_CRC32C))
	cluster.Must(first.flush(0, data[:200_000])) // but the client has seen only the first ack

	b = must(f.restamp(b))
	second := must(c.write(b, pb.ChecksumType_CRC32C))
	refused(t, first.flush(200_000, noise(512)), "ERROR") // a node that was only frozen is shut out
	cluster.Must(second.flush(64<<10, data[64<<10:]))
	refused(t, second.flush(len(data)+1, noise(1)), "ERROR")

	all := append(slices.Clone(b.Nodes), f.addBlock().Nodes...)
	grown := call[pb.BlockResponse](c, "getAdditionalDatanode", &pb.AddNodeRequest{Path: &f.path, Block: b.Block, Nodes: all}).Block
	if added := grown.Nodes[len(all)]; slices.ContainsFunc(all, func(n *pb.Node) bool { return proto.Equal(n, added) }) {
		t.Errorf("%v would not pass for a new node", added)
	}
	_, _, err := c.exchange(grown, 86, &pb.TransferBlock{Header: c.header(grown)})
	cluster.Must(errors.Join(err, f.complete()))
	c.want(f.path, data)
}

func testLease(t *testing.T, cluster *daemontest.Cluster, c *client) {
	data, f := noise(1024), c.create("/lease/f", 1<<20)
	s := must(c.write(f.addBlock(), pb.ChecksumType_CRC32C))
	cluster.Must(s.flush(0, data))
	call[pb.BoolResponse](c, "rename", &pb.RenameRequest{From: new("/lease"), To: new("/leased")})

	rival, path := dial(t, c.conn.RemoteAddr().String(), "admin"), new("/leased/f")
	refused(t, rival.call("append", &pb.AppendRequest{Path: path, Client: &rival.name}, new(pb.Empty)), "AlreadyBeingCreatedException")
	refused(t, file{rival, *path, f.id}.complete(), "FileNotFoundException", "no longer open")
	f.addBlock() // under its old path
	if call[pb.BoolResponse](rival, "isFileClosed", &pb.PathRequest{Path: path}).GetResult() ||
		!call[pb.BoolResponse](rival, "recoverLease", &pb.PathRequest{Path: path}).GetResult() ||
		!call[pb.BoolResponse](rival, "isFileClosed", &pb.PathRequest{Path: path}).GetResult() {
		t.Error("the file is not open before recoverLease, and closed after it")
	}
	refused(t, s.flush(1024, data), "ERROR")
	refused(t, f.complete(), "no longer open")
	c.want(*path, data)
}

// A client that goes on after a failure can neither leave out bytes nor close the file without them.
func testShortfall(t *testing.T, cluster *daemontest.Cluster, c *client) {
	f := c.create("/shortfall/f", 1024)
	b := f.addBlock()
	cluster.Must(must(c.write(b, pb.ChecksumType_CRC32C)).flush(0, noise(512)))
	next := &pb.AddBlockRequest{Path: &f.path, Client: &c.name, File: &f.id, Previous: filled(b, 1024)}
	refused(t, c.call("addBlock", next, new(pb.Empty)), "IOException", "only 512 of the 1024 bytes")
	refused(t, f.completeWith(filled(b, 1024)), "IOException", "only 512 of the 1024 bytes")
	cluster.Must(f.completeWith(filled(b, 512)))
	cluster.Must(f.completeWith(filled(b, 512))) // as a retry under another id
}

// All streams of a process have one name. One that has lost its lease must not get that of the next.
func testReopened(t *testing.T, cluster *daemontest.Cluster, c *client) {
	data, f := noise(1024), c.create("/reopened/f", 1<<20)
	old := f.addBlock()
	cluster.Must(must(c.write(old, pb.ChecksumType_CRC32C)).flush(0, data[:512]))
	call[pb.BoolResponse](c, "recoverLease", &pb.PathRequest{Path: &f.path})
	b := call[pb.AppendResponse](c, "append", &pb.AppendRequest{Path: &f.path, Client: &c.name}).Last

	_, err := f.restamp(old)
	refused(t, err, "no longer open")
	refused(t, f.completeWith(filled(old, 512)), "no longer open")
	cluster.Must(must(c.write(must(f.restamp(b)), pb.ChecksumType_CRC32C)).flush(512, data[512:]))
	cluster.Must(f.completeWith(filled(b, 1024)))
	c.want(f.path, data)
}

// A client that gives no file's number is not told that it has closed the file that took its path.
func testReplaced(t *testing.T, cluster *daemontest.Cluster, c *client) {
	f := c.create("/replaced/f", 1<<20)
	b := f.addBlock()
	cluster.Must(must(c.write(b, pb.ChecksumType_CRC32C)).flush(0, noise(512)))
	call[pb.BoolResponse](c, "delete", &pb.DeleteRequest{Path: &f.path})
	c.put(f.path, noise(512), 1<<20)
	refused(t, file{c, f.path, 0}.completeWith(filled(b, 512)), "FileNotFoundException")
}

func testDamage(t *testing.T, _ *daemontest.Cluster, c *client) {
	f := c.create("/damage/f", 1<<20)
	s, data := must(c.write(f.addBlock(), pb.ChecksumType_CRC32C)), noise(2000)
	right := sums(s.kind, data, 512)
	data[1999]++
	s.packet(0, right, data)
	refused(t, s.await(), "ERROR_CHECKSUM")
	c.want(f.path, nil)

	_, _, err := c.exchange(f.addBlock(), 83, new(pb.Empty))
	refused(t, err, "ERROR_UNSUPPORTED")
}

func testTickets(t *testing.T, cluster *daemontest.Cluster, c *client) {
	data := noise(100)
	c.put("/tickets/f", data, 1<<20)
	user := dial(t, c.conn.RemoteAddr().String(), "etl")
	readable, writable := user.blocks("/tickets/f").Blocks[0], c.create("/tickets/g", 1<<20).addBlock()
	_, err := c.write(readable, pb.ChecksumType_CRC32C)
	refused(t, err, "ERROR_ACCESS_TOKEN", "not for writing")
	_, err = c.read(writable, 0, 0)
	refused(t, err, "ERROR_ACCESS_TOKEN", "not for reading")

	forged := proto.CloneOf(readable)
	forged.Token.Password = bytes.Replace(forged.Token.Password, []byte("etl"), []byte("web"), 1)
	_, err = c.read(forged, 0, 100)
	refused(t, err, "ERROR_ACCESS_TOKEN", "damaged")

	// A ticket is no more than its user's rights when it is shown.
	cluster.Must(cluster.Client.Chmod(t.Context(), "/tickets/f", 0o600))
	_, err = c.read(readable, 0, 100)
	refused(t, err, "ERROR_ACCESS_TOKEN", "etl may not read")
	refused(t, user.call("create", user.creation("/tickets/h", 512), new(pb.Empty)), "AccessControlException", "etl may not write to /tickets")
}

func testQuota(t *testing.T, _ *daemontest.Cluster, c *client) {
	f := c.create("/quota/f", 1<<20)
	call[pb.Empty](c, "setQuota", &pb.SetQuotaRequest{Path: new("/quota"), MaxNames: new(int64(2)), MaxSpace: new(int64(3000))})
	refused(t, c.call("create", c.creation("/quota/g", 512), new(pb.Empty)), "NSQuotaExceededException")
	b := f.addBlock()
	refused(t, must(c.write(b, pb.ChecksumType_CRC32C)).flush(0, noise(1001)), "ERROR")
	_, err := f.restamp(b)
	refused(t, err, "DSQuotaExceededException", "the quota of /quota")
}

func testCoded(t *testing.T, cluster *daemontest.Cluster, c *client) {
	const size = 1<<20 + 512 // no number of stripes
	ctx, data := t.Context(), noise(2*size+5)
	call[pb.BoolResponse](c, "mkdirs", &pb.MkdirsRequest{Path: new("/coded"), Permission: &pb.Permission{Perm: new(uint32(0o755))}})
	cluster.Must(cluster.Client.SetCoding(ctx, "/coded", &fallow.Coding{Data: 2, Parity: 1}))
	c.put("/coded/f", data, size)
	c.want("/coded/f", data)
	daemontest.Eventually(t, func() error {
		stored := call[pb.SummaryResponse](c, "getContentSummary", &pb.PathRequest{Path: new("/coded/f")}).Summary.GetSpace()
		if stored > int64(len(data))*8/5 {
			return fmt.Errorf("%d bytes take %d", len(data), stored)
		}
		return nil
	})
	c.want("/coded/f", data)
	if got := c.blocks("/coded/f").Blocks[0].Block.GetLength(); got != size {
		t.Errorf("the first block has %d bytes, want the %d that were asked for", got, size)
	}
}

func testSemantics(t *testing.T, _ *daemontest.Cluster, c *client) {
	for _, name := range []string{"/s/d/f", "/s/f", "/s/g"} {
		c.put(name, nil, 512)
	}
	path := func(p string) proto.Message { return &pb.PathRequest{Path: &p} }
	rename := func(from, to string) proto.Message { return &pb.RenameRequest{From: &from, To: &to} }
	for _, step := range []struct {
		method string
		req    proto.Message
		want   string
	}{
		{"rename", rename("/s/none", "/s/x"), "false"},
		{"rename", rename("/s/f", "/s/g"), "false"},
		{"rename", rename("/s/f", "/s/d"), "false"},
		{"rename", rename("/s/f", "/s/none/f"), "false"},
		{"rename", rename("/s/d", "/s/d"), "false"},
		{"rename", rename("/s/f", "/s/f"), "true"},
		{"rename", rename("/s/g", "/s/d/"), "true"},
		{"isFileClosed", path("/s/d/g"), "true"},
		{"rename2", rename("/s/f", "/s/d/f"), "FileAlreadyExistsException: /s/d/f"},
		{"rename2", rename("/s/none", "/s/x"), "FileNotFoundException: /s/none"},
		{"mkdirs", path("/s/d"), "true"},
		{"mkdirs", path("/s/f"), "FileAlreadyExistsException"},
		{"mkdirs", path("/s/f/d"), "ParentNotDirectoryException"},
		{"mkdirs", path("/s/none/d"), "FileNotFoundException"},
		{"mkdirs", path("/s/../d"), "InvalidPathException"},
		{"mkdirs", path("/s/\xff"), "InvalidPathException"},
		{"create", c.creation("/s/f", 512), "FileAlreadyExistsException"},
		{"create", c.creation("/s/h", 1000), "HadoopIllegalArgumentException"},
		{"getBlockLocations", path("/s/d"), "FileNotFoundException: Path is not a file"},
		{"delete", path("/s/d"), "PathIsNotEmptyDirectoryException"},
		{"delete", path("/s/f/x"), "false"},
		{"delete", &pb.DeleteRequest{Path: new("/"), Recursive: new(true)}, "false"},
		{"setReplication", path("/s/d"), "false"},
		{"setAcl", path("/s"), "AclException"},
		{"createSnapshot", path("/s"), "RpcNoSuchMethodException"},
		{"delete", path("/s/f"), "true"},
	} {
		reply := new(pb.BoolResponse)
		err := c.call(step.method, step.req, reply)
		if err == nil {
			err = fmt.Errorf("%t", reply.GetResult())
		}
		if got := err.Error(); got[:min(len(got), len(step.want))] != step.want {
			t.Errorf("%s %v: got %s, want %s", step.method, step.req, got, step.want)
		}
	}
}

func TestRetriesAndWritersOutlastTheServer(t *testing.T) {
	t.Parallel()
	cfg, addrs := gateway()
	cluster := daemontest.Start(t, 1, daemon.ServerConfig{HDFS: cfg})
	c, data := dial(t, <-addrs, "admin"), noise(1024)
	for _, name := range []string{"/a", "/b", "/c", "/d"} {
		c.put(name, data, 1024)
	}
	f := c.create("/open", 1<<20)
	s := must(c.write(f.addBlock(), pb.ChecksumType_CRC32C))
	cluster.Must(s.flush(0, data[:512]))

	calls := []struct {
		method string
		req    proto.Message
		reply  pb.Empty // which keeps all fields, as unknown ones
	}{
		{method: "create", req: c.creation("/new", 512)},
		{method: "concat", req: &pb.ConcatRequest{Target: new("/a"), Sources: []string{"/b"}}},
		{method: "rename", req: &pb.RenameRequest{From: new("/a"), To: new("/z")}},
		{method: "delete", req: &pb.DeleteRequest{Path: new("/c")}},
		{method: "append", req: &pb.AppendRequest{Path: new("/d"), Client: &c.name}},
	}
	for i := range calls {
		cluster.Must(c.try(int32(1000+i), 0, calls[i].method, calls[i].req, &calls[i].reply))
	}
	cluster.Must(errors.Join(cluster.StopServer(), cluster.StartServer(t.Context())))
	c.failOver(<-addrs)
	for i := range calls {
		again := new(pb.Empty)
		if err := c.try(int32(1000+i), 1, calls[i].method, calls[i].req, again); err != nil || !proto.Equal(again, &calls[i].reply) {
			t.Errorf("%s again gives %v and the error %v, want %v", calls[i].method, again, err, &calls[i].reply)
		}
	}
	cluster.Must(errors.Join(s.flush(512, data[512:]), s.flush(1024, nil), f.complete()))
	c.want("/open", data)
	c.want("/z", slices.Concat(data, data))
}

func TestABusyNodeSendsClientsToAnother(t *testing.T) {
	t.Parallel()
	cfg, addrs := gateway()
	cluster := daemontest.Start(t, 2, daemon.ServerConfig{HDFS: cfg})
	c, data := dial(t, <-addrs, "admin"), noise(1000)
	w := must(cluster.Client.Create(t.Context(), "/f", &fallow.CreateOptions{Replicas: 1}))
	must(w.Write(data))
	cluster.Must(w.Close())
	before := c.blocks("/f").Blocks[0]
	holder := before.Nodes[0].Id.GetHost()

	cluster.SetUsage(holder, tenancy.Usage{CPU: 0.99})
	var b *pb.LocatedBlock
	daemontest.Eventually(t, func() error {
		if b = c.blocks("/f").Blocks[0]; b.Nodes[0].Id.GetHost() == holder {
			return errors.New("the busy node comes first")
		}
		return nil
	})
	_, err := c.read(before, 0, 1000)
	refused(t, err, "busy")
	nodes := c.create("/g", 512).addBlock().Nodes
	if len(nodes) != 3 || slices.ContainsFunc(nodes, func(n *pb.Node) bool { return n.Id.GetHost() == holder }) {
		t.Errorf("a writer is sent to %v, want the idle node under three names", nodes)
	}
	if _, _, err := c.exchange(before, 86, &pb.TransferBlock{Header: c.header(before)}); err != nil {
		t.Errorf("the busy node keeps a writer from going to another: %v", err)
	}
	cluster.SetUsage(holder, tenancy.Usage{})
	if got := must(c.read(b, 0, 1000)); !bytes.Equal(got, data) { // which waits for the holder
		t.Error("the other node gives the wrong bytes")
	}
}

func TestAWriterFollowsItsFileToAnotherSubcluster(t *testing.T) {
	t.Parallel()
	cfg, addrs := gateway()
	fed := daemontest.Federate(t, 1, "east")
	fed.AddGateway(cfg)
	fed.Mount("/logs", "east")
	c, data := dial(t, <-addrs, "admin"), noise(2048)
	f := c.create("/logs/f", 1024)
	b := f.addBlock()
	s := must(c.write(b, pb.ChecksumType_CRC32C))
	if fed.Must(s.flush(0, data[:512])); b.Nodes[0].Id.GetHost() != "east-1" {
		t.Errorf("the writer is sent to %v", b.Nodes)
	}
	old := c.blocks(f.path).Blocks[0]
	c.put("/logs/gone", nil, 512)
	remove := &pb.DeleteRequest{Path: new("/logs/gone")}
	fed.Must(c.try(1000, -1, "delete", remove, new(pb.Empty)))

	fed.AwaitMove(fed.Move("/logs", "main").Id)
	fed.Must(errors.Join(s.flush(512, data[512:1024]), s.flush(1024, nil)))
	call[pb.Empty](c, "renewLease", &pb.RenewRequest{Client: &c.name})
	s = must(c.write(f.addBlock(), pb.ChecksumType_CRC32C))
	fed.Must(errors.Join(s.flush(0, data[1024:]), s.flush(1024, nil), f.complete()))
	c.want(f.path, data)
	if got := must(c.read(old, 0, 512)); !bytes.Equal(got, data[:512]) {
		t.Error("a reader from before the move gets the wrong bytes")
	}
	if call[pb.StatusResponse](c, "getFileInfo", &pb.PathRequest{Path: new(fmt.Sprint("/.reserved/.inodes/", f.id))}).Status.GetLength() != 2048 {
		t.Error("the file is not found by its number")
	}
	if again := new(pb.BoolResponse); c.try(1000, -1, "delete", remove, again) != nil || !again.GetResult() {
		t.Error("a retry does not get the answer of the subcluster that has served the call")
	}
	fed.Mount("/staging", "east")
	c.put("/staging/part", data, 1024)
	if !call[pb.BoolResponse](c, "rename", &pb.RenameRequest{From: new("/staging/part"), To: new("/logs")}).GetResult() {
		t.Error("a file is not renamed to another subcluster")
	}
	c.want("/logs/part", data)
}
