package webhdfs

import (
	"bufio"
	"bytes"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path"
	"strings"
	"sync"
	"testing"
	"unicode/utf8"

	"github.com/fallow/fallow/internal/storage/hdfs/exception"
)

func FuzzRequest(f *testing.F) {
	f.Add("/webhdfs/v1/a", "OP=open&offset=1&length=null&offset=x&other=;")
	f.Add("/webhdfs/v1", "permission=1777&replication=2&createflag=create,+overwrite&fsaction=r-x")
	f.Add("/webhdfs/v1/", "xattr.value=0sAQ+=&encoding=hex&ticket=00ff&recursive=True")
	f.Add("/webhdfs/v11", "permission=2000&offset=-1&owner=%ff&group=%")
	f.Fuzz(func(t *testing.T, p, query string) {
		r, err := parseRequest(&url.URL{Path: p, RawQuery: query})
		if err != nil {
			if status, _ := failure(err); status != http.StatusBadRequest && status != http.StatusNotFound {
				t.Fatalf("%v has the status %d", err, status)
			}
			return
		}
		if !path.IsAbs(r.path) || r.offset < 0 || r.length < 0 || r.replicas < 1 || r.blockSize < 1 || r.mode > 0o1777 || r.access > 7 {
			t.Fatalf("accepted %+v", r)
		}
		for name, values := range r.given {
			if !utf8.ValidString(strings.Join(values, " ")) {
				t.Fatalf("accepted %s=%q", name, values)
			}
		}
	})
}

func FuzzValue(f *testing.F) {
	for _, seed := range []string{"", `"`, "0x1", "0s\xfb\xff", `"quoted"`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		for _, encoding := range []string{"TEXT", "HEX", "BASE64"} {
			encoded := encodeValue(value, []string{encoding})
			if got, err := decodeValue(encoded); err != nil || !bytes.Equal(got, value) {
				t.Fatalf("%q, as %q, became %q: %v", value, encoded, got, err)
			}
		}
	})
}

// Any path reaches the node as it is, even once CREATE has been replaced with APPEND.
func FuzzLocation(f *testing.F) {
	f.Add("CREATE/CCREATEE")
	f.Add("a b+c%41?d#e;f&ü")
	f.Fuzz(func(t *testing.T, name string) {
		target := location("CREATE.example.com:7710", "CREATE", "/"+name, url.Values{"createflag": {"CREATE"}, "ticket": {"00"}})
		u, err := url.Parse(strings.ReplaceAll(target, "CREATE", "APPEND"))
		if err != nil {
			t.Fatal(err)
		}
		if r, err := parseRequest(u); err != nil || r.op != "APPEND" || r.path != "/"+name || r.createFlags[0] != "CREATE" || u.Host != "create.example.com:7710" {
			t.Fatalf("%s became %+v: %v", target, r, err)
		}
	})
}

// An error that comes too late for a status must not leave a reply that looks whole.
func TestLateErrorBreaksTheConnection(t *testing.T) {
	f := &front{stall: idleTime, serve: func(x *exchange) error {
		items := func(yield func(int, error) bool) {
			for range x.length {
				if !yield(0, nil) {
					return
				}
			}
			yield(0, exception.Standby.Newf("no leader"))
		}
		return stream(x, "", "", items, func(int) object { return object{} })
	}}
	for length, whole := range map[string]bool{"0": true, "1": false, "100000": false} {
		var reply bytes.Buffer
		resp, err := roundTrip(t, f, httptest.NewRequest(http.MethodGet, prefix+"?length="+length, nil))
		if err == nil {
			_, err = reply.ReadFrom(resp.Body)
			err = errors.Join(err, resp.Body.Close())
		}
		if (err == nil) != whole || whole && resp.StatusCode != http.StatusForbidden {
			t.Errorf("after %s items: %.100s, %v", length, &reply, err)
		}
	}
}

func roundTrip(t *testing.T, f *front, r *http.Request) (*http.Response, error) {
	near, far := net.Pipe()
	var serving sync.WaitGroup
	serving.Go(func() { f.ServeConn(t.Context(), far) })
	t.Cleanup(serving.Wait)
	if err := r.Write(near); err != nil {
		t.Fatal(err)
	}
	return http.ReadResponse(bufio.NewReader(near), r)
}
