//go:build hadoop

package testbed

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// testPipeline takes away the node that Java is sending to, with packets on their way.
func testPipeline(t *testing.T, j *jvm) {
	g := newGateway(t, j, "simple", 1, 5)
	for _, fault := range []struct {
		name  string
		flush bool // makes the client ask for a node in place of the lost one
		deal  func(g *gateway, node string) (undo func())
	}{
		{"killed", false, killNode},
		{"killed after hflush", true, killNode},
		{"frozen", true, func(g *gateway, node string) func() { return g.freeze(node) }},
	} {
		g.step(fault.name, func(g *gateway) {
			// The client adds 5 s for each node of the pipeline to its timeout.
			writer := g.java("etl", "dfs.blocksize", "4m", "dfs.client.socket-timeout", "5000")
			path, data := "/user/etl/"+fault.name, noise(9*mib)
			writer.do("create", path)
			writer.do("write", path, data[:mib+77])
			if fault.flush {
				writer.do("hflush", path)
			}
			first := g.firstOfPipeline(writer, path)
			writer.do("write", path, data[mib+77:2*mib])
			undo := fault.deal(g, first)

			writer.do("write", path, data[2*mib:3*mib])
			writer.do("hsync", path)
			if now := g.firstOfPipeline(writer, path); now == first {
				g.Errorf("the pipeline still starts at %s", first)
			}
			// A frozen node wakes up with old packets in its socket, and must not add them.
			undo()
			g.expectBytes(path, data[:3*mib])
			writer.do("write", path, data[3*mib:])
			writer.do("close", path)
			g.expectBytes(path, data)
			g.java("etl").expectBytes(path, data)
		})
	}
	g.awaitHealth()
}

func killNode(g *gateway, node string) (undo func()) {
	g.kill(node)
	return func() { g.revive(node) }
}

func (g *gateway) firstOfPipeline(writer *javaClient, path string) string {
	var pipeline []string
	g.eventually(func() error {
		if pipeline = ask[[]string](writer, "pipeline", path); len(pipeline) == 0 {
			return fmt.Errorf("%s has no pipeline", path)
		}
		return nil
	})
	return g.nodeAt(pipeline[0])
}

func testHadoopFailover(t *testing.T, j *jvm) {
	g := newGateway(t, j, "token", 3, 3)
	token := g.token()

	// This client throws away the first answer to each call, and asks the next server.
	g.step("lost answers", func(g *gateway) {
		c := g.withToken(token, "dfs.client.test.drop.namenode.response.number", "1", "dfs.client.failover.sleep.base.millis", "1")
		g.must(callsThatWorkOnce(c, "/user/etl/lost"))
		g.expectFile("/user/etl/lost", "created, appended, joined")
	})
	for _, role := range []string{"leader", "standby"} {
		g.step(role+" killed", func(g *gateway) { killServerUnderCalls(g, token, role) })
	}
}

// killServerUnderCalls kills the server that a client is calling, which also has a file open.
func killServerUnderCalls(g *gateway, token, role string) {
	dir, leader := "/user/etl/"+role, g.leader()
	c, victim := g.clientOfServer(token, func(server string) bool { return (server == leader) == (role == "leader") })
	c.do("create", dir+"/log")
	c.do("write", dir+"/log", []byte("before, "))
	c.do("hflush", dir+"/log")

	// The rounds go on from before the kill until two after it.
	started, killed, ended := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	rounds := 0
	go func() {
		var err error
		for left := 2; left > 0 && rounds < 1000 && err == nil; rounds++ {
			if err = callsThatWorkOnce(c, fmt.Sprint(dir, "/", rounds)); rounds == 0 {
				close(started)
			}
			select {
			case <-killed:
				left--
			default:
			}
		}
		ended <- err
	}()
	<-started
	g.kill(victim)
	close(killed)
	g.must(<-ended)

	c.do("write", dir+"/log", []byte("after"))
	c.do("close", dir+"/log")
	g.expectFile(dir+"/log", "before, after")
	g.expectFile(dir+"/[0-9]*", strings.Repeat("created, appended, joined", rounds))
	if now := g.serverOf(c); now == victim {
		g.Errorf("the client still calls %s", victim)
	}
	g.start(victim)
	g.awaitServers(3)
}

// callsThatWorkOnce leaves one file. Each of its calls would fail, or do harm, if it were done twice.
func callsThatWorkOnce(c *javaClient, path string) error {
	a, b := path+".a", path+".b"
	for _, call := range [][]any{
		{"create", a}, {"write", a, []byte("created, ")}, {"close", a},
		{"append", a}, {"write", a, []byte("appended, and more")}, {"close", a},
		{"truncate", a, len("created, appended, ")},
		{"create", b}, {"write", b, []byte("joined")}, {"close", b},
		{"concat", a, b},
		{"rename", a, b},
		{"create", a}, {"close", a}, {"delete", a},
		{"replace", b, path},
	} {
		ok := true
		if err := c.try(&ok, call[0].(string), call[1:]...); err != nil {
			return err
		} else if !ok {
			return fmt.Errorf("%v returned false", call)
		}
	}
	return nil
}

// clientOfServer returns a client that calls one of the wanted servers first.
func (g *gateway) clientOfServer(token string, wanted func(server string) bool) (*javaClient, string) {
	const key = "dfs.ha.namenodes.fallow"
	ids := strings.Split(ask[string](g.withToken(token), "get", key), ",")
	for i := range ids {
		c := g.withToken(token, key, strings.Join(slices.Concat(ids[i:], ids[:i]), ","), "dfs.client.failover.random.order", "false")
		if server := g.serverOf(c); wanted(server) {
			return c, server
		}
	}
	g.Fatalf("none of %v is the wanted server", ids)
	return nil, ""
}

func (g *gateway) serverOf(c *javaClient) string {
	return g.names[strings.Replace(ask[string](c, "server"), hdfsPort, ":7700", 1)]
}
