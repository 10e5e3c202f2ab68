package webhdfs_test

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/tenancy"
)

// An upload is a request made by hand, for what http.Client would not do.
type upload struct {
	*net.TCPConn
	c  caller
	in *bufio.Reader
}

func (c caller) begin(method, target, headers string) upload {
	u, err := url.Parse(target)
	c.must(err)
	conn, err := net.Dial("tcp", u.Host)
	c.must(err)
	c.t.Cleanup(func() { _ = conn.Close() }) // the test may have closed it
	up := upload{conn.(*net.TCPConn), c, bufio.NewReader(conn)}
	up.send(fmt.Sprintf("%s %s HTTP/1.1\r\nHost: %s\r\n%s\r\n\r\n", method, u.RequestURI(), u.Host, headers))
	return up
}

func (u upload) send(s string) {
	u.c.t.Helper()
	_, err := io.WriteString(u, s)
	u.c.must(err)
}

func (u upload) hears(status int) {
	u.c.t.Helper()
	resp, err := http.ReadResponse(u.in, nil)
	u.c.must(err)
	if u.c.must(resp.Body.Close()); resp.StatusCode != status {
		u.c.t.Fatalf("got %s, want %d", resp.Status, status)
	}
}

func TestTransfers(t *testing.T) {
	cluster, admin := start(t, 3, true)

	admin.run("ranges", func(c caller) {
		data := pattern(300_000)
		r := c.expect("PUT /new/f?op=CREATE&blocksize=131072", data, 201)
		if got := r.header.Get("Location"); got != "hdfs://"+c.gateway+"/new/f" {
			c.t.Errorf("the new file is at %s", got)
		}
		c.reads("/new/f", "", data)
		c.reads("/new/f", "offset=131000&length=1000", data[131000:132000])
		c.reads("/new/f", "offset=299999&length=5", data[299999:])
		c.reads("/new/f", "length=0", nil)
		c.fails("GET /new/f?op=OPEN&offset=300000", 403, "IO")
		c.fails("PUT /new/f?op=CREATE", 403, "FileAlreadyExists")
		c.fails("PUT /new?op=CREATE&overwrite=true", 403, "FileAlreadyExists")
		c.fails("PUT /new/g/h?op=CREATE&createparent=false", 404, "FileNotFound")
		c.put("/new/f", "createflag=CREATE,OVERWRITE", nil)
		c.reads("/new/f", "", nil)
	})

	// These are what Hadoop 3.4.3's client works out over the data-transfer protocol.
	admin.run("checksums", func(c caller) {
		for size, want := range map[int][2]string{
			0:     {"MD5-of-0MD5-of-0CRC32", "70bc8f4b72a86921468bf8e8441dce51"},
			4096:  {"MD5-of-0MD5-of-512CRC32C", "fc2dafa0993ed94087701f9c392a648b"},
			4097:  {"MD5-of-8MD5-of-512CRC32C", "fbcdf3de06fec6c239bcaf1d5c3fad1f"},
			8193:  {"MD5-of-8MD5-of-512CRC32C", "713973d2a9a8dc03d517689ca03cadf6"},
			20000: {"MD5-of-8MD5-of-512CRC32C", "e474039e1930a33ac13433ab4af75a60"},
		} {
			p := fmt.Sprint("/sum", size)
			c.put(p, "blocksize=4096", pattern(size))
			c.ok("GET "+p+"?op=GETFILECHECKSUM", `"`+want[0]+`"`, want[1]+`00000000"`, `"length":28`)
		}
	})

	admin.run("as fsspec", func(c caller) {
		create := c.refer("PUT /CREATE?op=CREATE&overwrite=true")
		c.expect("PUT "+create, nil, 201)
		for range 2 {
			c.expect("POST "+strings.ReplaceAll(create, "CREATE", "APPEND"), []byte("ab"), 200)
		}
		c.reads("/CREATE", "", []byte("abab"))

		read := c.refer("GET /CREATE?op=OPEN&length=4")
		c.ok("DELETE /CREATE?op=DELETE")
		if r := c.send("GET "+read, nil); r.status != 404 || r.err == nil || !bytes.Contains(r.body, []byte("FileNotFound")) {
			c.t.Errorf("an error could pass for a range: %d %s, %v", r.status, r.body, r.err)
		}
	})

	admin.run("continue", func(c caller) {
		const headers = "Expect: 100-continue\r\nTransfer-Encoding: chunked"
		c.begin("PUT", "http://"+c.gateway+"/webhdfs/v1/chunks?op=CREATE", headers).hears(307)
		target := c.refer("PUT /chunks?op=CREATE")
		u := c.begin("PUT", target, headers)
		u.hears(100)
		u.send("2\r\nab\r\n1\r\nc\r\n0\r\n\r\n")
		u.hears(201)
		c.reads("/chunks", "", []byte("abc"))
		c.begin("PUT", target, headers).hears(403)

		// One that does not wait hears the reason too, however much it sends.
		u = c.begin("PUT", target, fmt.Sprint("Content-Length: ", 16<<20))
		u.send(strings.Repeat("x", 16<<20))
		u.hears(403)
	})

	admin.run("broken off", func(c caller) {
		c.put("/old", "", []byte("old"))
		for _, request := range []string{"PUT /never?op=CREATE", "PUT /old?op=CREATE&overwrite=true", "POST /old?op=APPEND"} {
			for header, body := range map[string]string{"Content-Length: 5": "new", "Transfer-Encoding: chunked": "3\r\nnew\r\n"} {
				u := c.begin(strings.Fields(request)[0], c.refer(request), "Expect: 100-continue\r\n"+header)
				u.hears(100)
				u.send(body)
				c.must(u.CloseWrite())
				u.hears(403)
			}
		}
		c.fails("GET /never?op=GETFILESTATUS", 404, "FileNotFound")
		c.put("/never", "", nil)
		c.expect("POST /old?op=APPEND", []byte("er"), 200)
		c.reads("/old", "", []byte("older"))
	})

	admin.run("idle streams", func(c caller) {
		for i := range 25 { // so that one node has nine
			c.begin("PUT", c.refer(fmt.Sprintf("PUT /idle%d?op=CREATE", i)), "Expect: 100-continue\r\nTransfer-Encoding: chunked").hears(100)
		}
		c.put("/eager", "", pattern(200_000))
	})

	admin.run("coding", func(c caller) {
		c.ok("PUT /coded?op=MKDIRS")
		c.must(cluster.Client.SetCoding(c.t.Context(), "/coded", &client.Coding{Data: 2, Parity: 1}))
		data := pattern(200_000)
		for parameters, coded := range map[string]bool{
			"replication=3&blocksize=134217728": true, "replication=2": false, "replication=3&createflag=CREATE,SHOULD_REPLICATE": false,
		} {
			c.put("/coded/f", "overwrite=true&"+parameters, data)
			info, err := cluster.Client.Stat(c.t.Context(), "/coded/f")
			if c.must(err); (info.Coding() != nil) != coded {
				c.t.Errorf("with %s the coding is %v", parameters, info.Coding())
			}
			c.expect("POST /coded/f?op=APPEND", []byte("x"), 200)
			c.reads("/coded/f", "offset=1", append(data[1:len(data):len(data)], 'x'))
		}
	})

	admin.run("excluded nodes", func(c caller) {
		c.put("/single", "replication=1", []byte("x"))
		for _, request := range []string{"GET /single?op=OPEN", "POST /single?op=APPEND"} {
			var failed string
			for range 2 {
				u, err := url.Parse(c.refer(request + "&excludedatanodes=" + failed))
				if c.must(err); strings.Contains(failed, u.Host+",") {
					c.t.Fatalf("%s goes to %s, in spite of %s", request, u.Host, failed)
				}
				failed += u.Host + ","
			}
		}
	})
}

func TestReadOutlastsABusyTenant(t *testing.T) {
	cluster, c := start(t, 1, true)
	c.put("/f", "", []byte("data"))
	target := c.refer("GET /f?op=OPEN")
	cluster.SetUsage("n1", tenancy.Usage{CPU: 1})
	daemontest.Eventually(t, func() error {
		blocks, err := cluster.Client.Blocks(t.Context(), "/f")
		if err == nil && blocks[0].Copies[0].State != "busy" {
			err = fmt.Errorf("the node is %s", blocks[0].Copies[0].State)
		}
		return err
	})
	u := c.begin("GET", target, "Accept: */*")
	cluster.SetUsage("n1", tenancy.Usage{})
	u.hears(200)
}
