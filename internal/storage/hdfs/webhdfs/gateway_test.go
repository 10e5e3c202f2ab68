package webhdfs_test

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/ticket"
	"github.com/fallow/fallow/internal/wire"
)

func TestNamespace(t *testing.T) {
	cluster, admin := start(t, 1, true)
	const yes, no = `{"boolean":true}`, `{"boolean":false}`

	admin.run("edits", func(c caller) {
		c.ok("PUT /e/d?OP=mkdirs&Permission=1750", yes)
		c.ok("GET /e/d/?op=LISTSTATUS", `{"FileStatuses":{"FileStatus":[]}}`)
		c.ok("GET /e/d?op=GETACLSTATUS", `"permission":"1750"`, `"stickyBit":true`, `"entries":[]`)
		c.put("/e/a", "", []byte("one"))
		c.put("/e/b", "", []byte("two"))
		c.ok("GET /e/a?op=GETFILESTATUS", `"type":"FILE"`, `"length":3`, `"permission":"644"`, `"pathSuffix":""`, `"blockSize":134217728`)
		c.ok("GET /e/a?op=LISTSTATUS", `"pathSuffix":""`)
		c.ok("PUT /e/a?op=RENAME&destination=/e/b", no)
		c.fails("PUT /e/a?op=RENAME&destination=/e/b&renameoptions=NONE", 403, "FileAlreadyExists")
		c.ok("PUT /e/a?op=RENAME&destination=/e/b&renameoptions=overwrite")
		c.put("/e/a", "", []byte("three"))
		c.ok("POST /e/b?op=CONCAT&sources=/e/a")
		c.ok("POST /e/b?op=TRUNCATE&newlength=5", yes)
		c.reads("/e/b", "", []byte("oneth"))
		c.ok("PUT /e/b?op=RENAME&destination=/e/x;y%2Bz+", yes)
		const p = "/e/x;y+z%20"
		c.ok("PUT " + p + "?op=SETOWNER&group=etl")
		c.ok("PUT " + p + "?op=SETPERMISSION&permission=0")
		c.ok("PUT " + p + "?op=SETTIMES&modificationtime=5000")
		c.ok("PUT "+p+"?op=SETREPLICATION&replication=2", yes)
		c.ok("GET /e?op=LISTSTATUS", `"pathSuffix":"x;y+z "`, `"group":"etl"`, `"permission":"0"`, `"modificationTime":5000,`, `"replication":2`)
		c.ok("PUT /e?op=SETQUOTA&namespacequota=9")
		c.ok("GET /e?op=GETQUOTAUSAGE", `"quota":9`, `"spaceQuota":-1`, `"fileAndDirectoryCount":3`)
		c.ok("GET /e?op=GETCONTENTSUMMARY", `"length":5`, `"fileCount":1`, `"directoryCount":2`)
		c.fails("DELETE /e?op=DELETE", 403, "PathIsNotEmptyDirectory")
		c.ok("DELETE /e?op=DELETE&recursive=True", yes)
		c.ok("DELETE /e?op=DELETE", no)
	})

	admin.run("attributes", func(c caller) {
		c.ok("PUT /x?op=MKDIRS")
		c.ok("PUT /x?op=SETXATTR&xattr.name=user.a&xattr.value=0x6869&flag=CREATE")
		c.expect("PUT /x?op=SETXATTR&xattr.name=user.a&flag=CREATE", nil, 403)
		c.expect("PUT /x?op=SETXATTR&xattr.name=user.b&flag=REPLACE", nil, 403)
		c.ok("PUT /x?op=SETXATTR&xattr.name=user.b&xattr.value=0s+/8=")
		c.ok("GET /x?op=GETXATTRS&xattr.name=user.a", `[{"name":"user.a","value":"\"hi\""}]`)
		c.ok("GET /x?op=GETXATTRS&xattr.name=user.a&xattr.name=user.b&encoding=hex", "0x6869", "0xfbff")
		c.ok("PUT /x?op=REMOVEXATTR&xattr.name=user.a")
		c.ok("GET /x?op=LISTXATTRS", `{"XAttrNames":"[\"user.b\"]"}`)
	})

	admin.run("facts", func(c caller) {
		c.put("/blocks", "blocksize=4096", pattern(5000))
		c.ok("GET /blocks?op=GETFILEBLOCKLOCATIONS", `"hosts":["n1"]`, `"offset":4096`, `"length":904`)
		c.ok("GET /blocks?op=GET_BLOCK_LOCATIONS&offset=4096", `"fileLength":5000`, `"startOffset":4096`, `"numBytes":904`, `"hostName":"n1"`)
		c.ok("GET /?op=GETSERVERDEFAULTS", `"checksumType":2`, `"bytesPerChecksum":512`)
		c.ok("GET /?op=GETSTATUS", `{"FsStatus":{"capacity":`)
		c.ok("GET /?op=GETDELEGATIONTOKEN", `{"Token":null}`)
		c.ok("GET /?op=GETTRASHROOT", `"/user/admin/.Trash"`)
	})

	admin.run("refusals", func(c caller) {
		for _, op := range []string{"GETFILESTATUS", "LISTSTATUS", "LISTSTATUS_BATCH", "OPEN", "GETFILECHECKSUM"} {
			c.expect("GET /missing?op="+op, nil, 404, `"java.io.FileNotFoundException"`, "File does not exist: /missing")
		}
		c.fails("POST /missing?op=APPEND&noredirect=true", 404, "FileNotFound")
		c.fails("GET /?op=OPEN", 404, "FileNotFound")
		c.fails("GET /a/../b?op=GETFILESTATUS", 400, "InvalidPath")
		c.fails("PUT /?op=CREATESNAPSHOT", 400, "UnsupportedOperation")
		c.fails("PUT /?op=SETACL", 403, "Acl")
		for _, request := range []string{
			"GET /?op=", "GET /?op=FROB", "GET /r?op=MKDIRS", "PUT /r?op=MKDIRS&permission=8", "PUT /r?op=RENAME", "PUT /r?op=SETOWNER",
			"GET /r?op=OPEN&offset=-1", "DELETE /r?op=DELETE&recursive=yes", "PUT /r?op=CREATE&blocksize=5000", "POST /r?op=TRUNCATE",
		} {
			c.fails(request, 400, "IllegalArgument")
		}
		c.expect("GET /?op=GETFILESTATUS&other="+strings.Repeat("x", 80<<10), nil, http.StatusRequestHeaderFieldsTooLarge)
	})

	admin.run("names", func(c caller) {
		c.as("").ok("GET /?op=GETHOMEDIRECTORY", `"/user/nobody"`)
		c.as("user.name=web&doas=etl").ok("GET /?op=GETHOMEDIRECTORY", `"/user/etl"`)
		c.as("").fails("PUT /mine?op=MKDIRS", 403, "AccessControl")
		c.as("").fails("GET /?op=CHECKACCESS&fsaction=-w-", 403, "AccessControl")
		c.as("").ok("GET /?op=CHECKACCESS&fsaction=r-x")
		c.as("user.name=a/b").expect("GET /?op=LISTSTATUS", nil, 400)
		c.as("user.name=admin&delegation=AAAA").fails("GET /?op=LISTSTATUS", 403, "Security")
	})

	admin.run("browsers", func(c caller) {
		for _, c.header = range []http.Header{
			{"Origin": {"http://example.com"}}, {"Sec-Fetch-Site": {"cross-site"}}, {"Host": {"example.com"}, "Accept-Language": {"en"}},
		} {
			c.fails("GET /?op=LISTSTATUS", 403, "AccessControl")
		}
		for _, c.header = range []http.Header{{"Host": {"example.com"}}, {"Sec-Fetch-Site": {"none"}, "Accept-Language": {"en"}}} {
			c.ok("GET /?op=LISTSTATUS")
		}
		c.put("/page.html", "", []byte("<html><script></script>"))
		h := c.send("GET /page.html?op=OPEN", nil).header
		if h.Get("Content-Type") != "application/octet-stream" || h.Get("X-Content-Type-Options") != "nosniff" {
			c.t.Errorf("a page is served with %v", h)
		}
	})

	admin.run("pages", func(c caller) {
		const n = 1001
		var making errgroup.Group
		making.SetLimit(256)
		for i := range n {
			making.Go(func() error { return cluster.Client.MkdirAll(c.t.Context(), fmt.Sprintf("/many/%04d", i), 0o755) })
		}
		c.must(making.Wait())
		var all struct {
			FileStatuses struct{ FileStatus []struct{ PathSuffix string } }
		}
		c.must(json.Unmarshal(c.ok("GET /many?op=LISTSTATUS"), &all))
		if got := all.FileStatuses.FileStatus; len(got) != n || got[n-1].PathSuffix != "1000" {
			c.t.Errorf("listed %d of %d", len(got), n)
		}
		c.ok("GET /many?op=LISTSTATUS_BATCH", `"remainingEntries":1`, `"0999"`)
		c.ok("GET /many?op=LISTSTATUS_BATCH&startafter=0999", `"remainingEntries":0`, `"1000"`)
	})
}

func TestTokens(t *testing.T) {
	cluster, claimed := start(t, 1, false)
	access := wire.NewAccessClient(dial(t, cluster))
	key, err := auth.NewKey()
	cluster.Must(err)
	_, err = wire.NewClusterClient(dial(t, cluster)).AddUser(t.Context(), &wire.AddUserRequest{Name: "etl", PublicKey: key.Public})
	cluster.Must(err)
	token := tokenOf(t, access, "etl")
	etl := claimed.as("user.name=admin&delegation=" + token)

	claimed.fails("GET /?op=LISTSTATUS", 401, "Security")
	claimed.fails("GET /?op=GETDELEGATIONTOKEN", 401, "Security")
	claimed.as("delegation="+token[:len(token)/2]).expect("GET /?op=LISTSTATUS", nil, 403, "SecretManager$InvalidToken: the token is bad")
	claimed.ok("PUT /?op=RENEWDELEGATIONTOKEN&token="+token, `{"long":`)
	claimed.fails("PUT /?op=CANCELDELEGATIONTOKEN&token="+token, 400, "UnsupportedOperation")
	etl.fails("GET /?op=LISTSTATUS&doas=admin", 403, "AccessControl")
	etl.fails("PUT /top?op=CREATE", 403, "AccessControl")
	etl.put("/user/etl/f", "", []byte("mine"))
	etl.ok("GET /user/etl/f?op=GETFILESTATUS", `"owner":"etl"`)

	// A ticket is good for one path and one kind of use, and only while the token is.
	read, write := etl.refer("GET /user/etl/f?op=OPEN"), etl.refer("POST /user/etl/f?op=APPEND")
	if strings.Contains(read+write, "delegation") {
		t.Errorf("the token is passed on in %s or %s", read, write)
	}
	cred, err := auth.Load(cluster.Admin())
	cluster.Must(err)
	for _, location := range []string{read, write} {
		_, digits, _ := strings.Cut(location, "&ticket=")
		signed, err := hex.DecodeString(digits)
		cluster.Must(err)
		shown, err := ticket.Check(cred, signed)
		cluster.Must(err)
		if left := time.Until(time.Unix(shown.Expires, 0)); left > time.Hour {
			t.Errorf("a token for an hour has led to a ticket for %v", left)
		}
	}
	etl.fails("POST "+strings.Replace(read, "OPEN", "APPEND", 1), 403, "Security")
	etl.fails("GET "+strings.Replace(write, "APPEND", "OPEN", 1), 403, "Security")
	etl.fails("GET "+read+"00", 403, "Security")
	etl.fails("GET "+strings.Replace(read, "/f?", "/g?", 1), 403, "AccessControl")
	etl.fails("POST "+strings.Replace(write, "/f?", "/g?", 1), 403, "AccessControl")
	etl.fails("GET "+strings.Replace(read, "ticket", "other", 1), 400, "IllegalArgument")
	_, err = access.RevokeUser(t.Context(), &wire.RevokeUserRequest{Name: "etl"})
	cluster.Must(err)
	etl.await("GET /?op=LISTSTATUS", nil, 403)
	etl.fails("POST "+write, 403, "Security")
	etl.fails("GET "+read, 403, "Security")
	claimed.fails("PUT /?op=RENEWDELEGATIONTOKEN&token="+token, 403, "Security")
}

func TestFederation(t *testing.T) {
	if !daemontest.Long() {
		t.Skip("a federation is slow to start")
	}
	t.Parallel()
	f := daemontest.Federate(t, 1, "east")
	f.Mount("/east", "east")
	c := gatewayOf(t, true, func(cfg daemon.HDFSConfig) {
		_, stop, err := daemon.StartRouter(t.Context(), daemon.RouterConfig{
			Dir: t.TempDir(), Listen: "127.0.0.1:0", Join: f.Subclusters["main"].JoinFile(), HDFS: cfg, Log: slog.New(slog.NewTextHandler(t.Output(), nil)),
		})
		f.Must(err)
		t.Cleanup(func() { f.Must(stop()) })
	})
	for _, p := range []string{"/east/f", "/f"} {
		c.put(p, "", []byte("one"))
		c.expect("POST "+p+"?op=APPEND", []byte("two"), 200)
		c.reads(p, "", []byte("onetwo"))
	}
	c.ok("GET /east/f?op=GETFILEBLOCKLOCATIONS", "east-1")
	c.ok("GET /?op=LISTSTATUS", `"east"`, `"f"`)
}
