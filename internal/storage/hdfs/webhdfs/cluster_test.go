package webhdfs_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/hdfs/delegation"
	"github.com/fallow/fallow/internal/wire"
)

// A caller is a client of one gateway.
type caller struct {
	t       *testing.T
	gateway string
	proof   string // the parameter that says who it is
	header  http.Header
}

func gatewayOf(t *testing.T, simple bool, start func(daemon.HDFSConfig)) caller {
	ready := make(chan string, 1)
	start(daemon.HDFSConfig{Listen: "127.0.0.1:0", Simple: simple, Ready: func(addr string) { ready <- addr }})
	return caller{t: t, gateway: <-ready, proof: "user.name=admin"}
}

func start(t *testing.T, nodes int, simple bool) (c *daemontest.Cluster, admin caller) {
	t.Parallel()
	admin = gatewayOf(t, simple, func(cfg daemon.HDFSConfig) { c = daemontest.Start(t, nodes, daemon.ServerConfig{HDFS: cfg}) })
	return c, admin
}

func (c caller) as(proof string) caller {
	c.proof = proof
	return c
}

func (c caller) run(name string, test func(caller)) {
	c.t.Run(name, func(t *testing.T) {
		t.Parallel()
		c.t = t
		test(c)
	})
}

func (c caller) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

type reply struct {
	status int
	header http.Header
	body   []byte
	err    error // in reading that
}

// send makes a request such as "GET /a?op=OPEN", or one with a whole URL, and follows redirects.
func (c caller) send(request string, body []byte) reply {
	c.t.Helper()
	method, target, _ := strings.Cut(request, " ")
	if target[0] == '/' {
		target = "http://" + c.gateway + "/webhdfs/v1" + target + "&" + c.proof
	}
	req, err := http.NewRequestWithContext(c.t.Context(), method, target, bytes.NewReader(body))
	c.must(err)
	if c.header != nil {
		req.Header, req.Host = c.header, c.header.Get("Host")
	}
	resp, err := http.DefaultClient.Do(req)
	c.must(err)
	defer func() { _ = resp.Body.Close() }() // it has been read
	r := reply{status: resp.StatusCode, header: resp.Header}
	r.body, r.err = io.ReadAll(resp.Body)
	return r
}

// expect checks a whole reply's status and parts of its body.
func (c caller) expect(request string, body []byte, status int, parts ...string) reply {
	c.t.Helper()
	r := c.send(request, body)
	if r.status != status || r.err != nil || r.header.Get("Content-Type") == "application/json" && !json.Valid(r.body) {
		c.t.Fatalf("%.200s: got %d %.500s (%v), want %d", request, r.status, r.body, r.err, status)
	}
	for _, part := range parts {
		if !bytes.Contains(r.body, []byte(part)) {
			c.t.Fatalf("%.200s: got %.1000s, want %s in it", request, r.body, part)
		}
	}
	return r
}

func (c caller) ok(request string, parts ...string) []byte {
	c.t.Helper()
	return c.expect(request, nil, http.StatusOK, parts...).body
}

func (c caller) fails(request string, status int, exception string) {
	c.t.Helper()
	c.expect(request, nil, status, `{"RemoteException":{"exception":"`+exception+`Exception"`)
}

func (c caller) put(p, parameters string, data []byte) {
	c.t.Helper()
	c.expect("PUT "+p+"?op=CREATE&"+parameters, data, http.StatusCreated)
}

func (c caller) reads(p, parameters string, want []byte) {
	c.t.Helper()
	if got := c.ok("GET " + p + "?op=OPEN&" + parameters); !bytes.Equal(got, want) {
		c.t.Fatalf("%s, %s: got %d bytes that are not the %d wanted", p, parameters, len(got), len(want))
	}
}

// refer returns the URL to which a request would be redirected.
func (c caller) refer(request string) string {
	c.t.Helper()
	var to struct{ Location string }
	c.must(json.Unmarshal(c.ok(request+"&noredirect=true", "&ticket="), &to))
	return to.Location
}

func pattern(n int) []byte {
	data := make([]byte, n)
	for i := range data {
		data[i] = byte(i % 251)
	}
	return data
}

func dial(t *testing.T, c *daemontest.Cluster) *rpc.Leader {
	cred, err := auth.Load(c.Admin())
	c.Must(err)
	conn, err := rpc.DialLeader(cred, time.Minute)
	c.Must(err)
	t.Cleanup(func() { _ = conn.Close() }) // fails only if closed
	return conn
}

func tokenOf(t *testing.T, access wire.AccessClient, user string) string {
	token, err := access.GrantToken(t.Context(), &wire.TokenRequest{Name: user, Seconds: 3600})
	if err != nil {
		t.Fatal(err)
	}
	return delegation.Token{Identifier: token.Identifier, Password: token.Password}.URL()
}

// await waits for a request to have a status.
func (c caller) await(request string, body []byte, status int) {
	c.t.Helper()
	daemontest.Eventually(c.t, func() error {
		if r := c.send(request, body); r.status != status {
			return fmt.Errorf("%s: %d %s", request, r.status, r.body)
		}
		return nil
	})
}
