package testbed

import (
	"errors"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/auth"
)

func TestServersAreReplaced(t *testing.T) {
	skipUnlessLong(t)
	e := newEnsemble(t, 3, 1)
	e.fallow("fs", "put", e.write("f", "text"), "/f")
	e.awaitStored()
	e.stop("server") // a new term trims the journal
	e.start("server")
	e.awaitServers(3)

	// Wiped, and back at its address.
	e.kill("s3")
	e.must(os.RemoveAll(e.path("s3")))
	e.start("s3")
	e.awaitLog("s3", "caught up from a checkpoint")
	e.awaitServers(3)

	// Gone for good, and followed by one elsewhere.
	e.crown("s3")
	e.expectFile("/f", "text")
	e.kill("server")
	e.refused("leads the cluster", "servers", "rm", e.addrOf("s3"))
	e.eventually(func() error {
		if servers := e.fallow("servers", "ls"); !strings.Contains(servers, "down") {
			return errors.New(servers)
		}
		return nil
	})
	e.refused("no majority", "servers", "rm", e.addrOf("s2"))
	e.fallow("servers", "rm", e.addrOf("server"))
	e.refused("it was removed", e.args["server"]...)
	e.addServer(4)
	e.awaitServers(3)

	// A standby that has lost only its state fetches that again.
	e.stop("s2")
	e.must(os.RemoveAll(e.path("s2/state")))
	e.start("s2")
	e.awaitLog("s2", "caught up from a checkpoint")

	// The node and the admin's file have only ever been told of the first server.
	e.crown("s4")
	e.stop("n1")
	e.start("n1")
	e.awaitNodes(1)
	e.expectFile("/f", "text")
	if servers := listing[[]struct{ State string }](e.cluster, "servers", "ls"); len(servers) != 3 {
		t.Errorf("the servers are %+v", servers)
	}
}

func TestAServerMovesToAnotherAddress(t *testing.T) {
	skipUnlessLong(t)
	e := newEnsemble(t, 3, 0)
	e.stop("s2")
	addr := e.subnet + "150:7700"
	e.names[addr], e.args["s2"] = "s2", append(e.args["s2"], "--listen", addr)
	e.start("s2")
	e.crown("s2")
	e.kill("s3")
	e.fallow("fs", "mkdir", "/needs-its-vote")
}

func TestTheLastServerRecovers(t *testing.T) {
	skipUnlessLong(t)
	for _, etcd := range []string{"embedded", "outside"} {
		t.Run(etcd, func(t *testing.T) {
			var flags []string
			if etcd == "outside" {
				flags = []string{"--etcd", outsideEtcd(t)}
			}
			e := newEnsemble(t, 3, 1, flags...)
			e.stop("s2")
			e.refused("is running; start this one as usual", "servers", "recover", "--data", e.path("s2"))
			e.start("s2")
			e.awaitServers(3)
			e.fallow("fs", "put", e.write("f", "text"), "/f")
			e.awaitStored()
			e.kill("server", "s2", "s3")
			e.must(errors.Join(os.RemoveAll(e.path("server")), os.RemoveAll(e.path("s3"))))

			if etcd == "outside" {
				e.args["s2"] = append(e.args["s2"], "--etcd", outsideEtcd(t)) // which is empty
				e.refused("etcd has lost its data", e.args["s2"]...)
			}
			e.fallow("servers", "recover", "--data", e.path("s2"))
			e.start("s2")
			e.awaitNodes(1)
			e.expectFile("/f", "text")
			e.args["s3"] = append(e.args["s3"], "--join", e.path("s2/server.join"))
			e.start("s3")
			e.awaitServers(2)
		})
	}
}

func TestARecoveryIsCalledOffIfTheOthersReturn(t *testing.T) {
	skipUnlessLong(t)
	e := newEnsemble(t, 3, 0)
	e.awaitStored()
	e.kill("server", "s2", "s3")
	if out := e.fallow("servers", "recover", "--data", e.path("server")); !strings.Contains(out, "ends at journal entry") {
		t.Errorf("recover says %q", out)
	}
	e.start("s2")
	e.start("s3")
	e.fallow("fs", "mkdir", "/meanwhile")
	e.refused("the recovery has been called off", e.args["server"]...)
	e.start("server")
	e.crown("server")
	e.fallow("fs", "stat", "/meanwhile")

	e.stop("s2")
	e.must(errors.Join(os.RemoveAll(e.path("s2/state")), os.Mkdir(e.path("s2/state"), 0o700)))
	e.refused("holds no state to recover", "servers", "recover", "--data", e.path("s2"))
}

func TestJoiningIsRefusedWithTheCause(t *testing.T) {
	t.Parallel()
	e, other := newEnsemble(t, 1, 0), newCluster(t, 0)
	join := func(file string, flags ...string) []string {
		return append([]string{"server", "--data", e.path("new"), "--listen", e.subnet + "9", "--join", file}, flags...)
	}
	ours := e.path("server/server.join")
	e.refused("a server joins with a server's server.join", join(e.path("server/agent.join"))...)
	e.refused("the leader's own address", join(ours, "--advertise", e.subnet+"1")...)
	e.refused("cannot reach each other", join(ours, "--advertise", "fallow-2.invalid")...)
	e.refused("join it without --etcd", join(ours, "--etcd", "http://"+e.subnet+"9:2379")...)
	if servers := listing[[]struct{ State string }](e.cluster, "servers", "ls"); len(servers) != 1 {
		t.Errorf("after the refusals the servers are %+v", servers)
	}

	e.kill("server")
	e.refused("is for cluster", append(e.args["server"], "--join", other.path("server/server.join"))...)
	e.refused("an embedded etcd", append(e.args["server"], "--etcd", "http://"+e.subnet+"9:2379")...)
	e.must(os.RemoveAll(e.path("server/etcd")))
	e.refused("fallow servers recover", e.args["server"]...)
}

func TestBackupAndRestore(t *testing.T) {
	t.Parallel()
	e := newEnsemble(t, 1, 3)
	user := e.write("etl.conf", e.fallow("users", "add", "etl"))
	e.fallow("fs", "put", "--config", user, e.write("f", "text"), "/user/etl/f")
	e.fallow("fs", "put", e.path("f"), "/grows")
	e.refused("permission denied", "backup", "--config", user, e.path("stolen"))
	e.fallow("backup", e.path("backup"))
	e.fallow("fs", "append", e.path("f"), "/grows")
	e.fallow("fs", "put", e.path("f"), "/later")

	e.kill("server")
	e.must(os.RemoveAll(e.path("server")))
	whole, err := os.ReadFile(e.path("backup"))
	e.must(err)
	e.refused("damaged or cut short", "restore", e.write("short", string(whole[:len(whole)-1])), "--data", e.path("server"))
	e.fallow("restore", e.path("backup"), "--data", e.path("server"))
	e.refused("restore into a new folder", "restore", e.path("backup"), "--data", e.path("server"))
	e.start("server")

	// The nodes and users need nothing new.
	e.awaitNodes(3)
	if got := e.fallow("fs", "cat", "--config", user, "/user/etl/f"); got != "text" {
		t.Errorf("the user's file holds %q", got)
	}
	e.refused("does not exist", "fs", "cat", "/later")
	e.fallow("fs", "append", e.write("more", ", more"), "/grows")
	e.expectFile("/grows", "text, more")
	e.fallow("fs", "check", "--verify")
}

func TestOnlyServersReachEtcd(t *testing.T) {
	t.Parallel()
	e := newEnsemble(t, 1, 1)
	pem, err := os.ReadFile(e.path("server/authority.pem"))
	e.must(err)
	authority, err := auth.ParseAuthority(pem)
	e.must(err)
	server, err := authority.Issue(auth.Identity{Role: auth.Server, Name: "another"})
	e.must(err)
	for _, cred := range []*auth.Credential{server, e.credential("admin.conf"), e.credential("server/agent.join"), e.credential("n1/node.conf")} {
		caller := http.Client{Transport: &http.Transport{TLSClientConfig: cred.ClientTLS(auth.Server, ""), DisableKeepAlives: true}}
		resp, err := caller.Get("https://" + e.addrOf("server") + "/members")
		if err == nil {
			e.must(resp.Body.Close())
		}
		if (err == nil) != (cred == server) {
			t.Errorf("a %s credential gets %v", cred.Identity.Role, err)
		}
	}
}
