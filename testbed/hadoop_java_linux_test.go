//go:build hadoop

package testbed

import (
	"encoding/json"
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/daemon/daemontest"
)

// A jvm runs hadoop/java/Driver.java, and in it any number of Hadoop's clients.
type jvm struct {
	socket string
	pid    int
}

func startJVM(t testing.TB, tuning string) *jvm {
	socket := filepath.Join(t.TempDir(), "socket")
	cmd := program(t, tuning, inHadoopDir(t, "bin/hadoop"), "Driver", socket)
	_, err := cmd.StdinPipe()
	check(t, err)
	background(t, cmd)
	daemontest.Eventually(t, func() error {
		conn, err := net.Dial("unix", socket)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	return &jvm{socket, cmd.Process.Pid}
}

// A javaClient is an instance of hadoop/java/Client.java, which lists its operations.
type javaClient struct {
	testing.TB
	conn    net.Conn
	replies *json.Decoder
}

// client returns one with the settings in a folder, if any, and then the given keys and values.
// It is abandoned at the end of the test, as if its process had died.
func (j *jvm) client(t testing.TB, conf, user string, settings ...string) *javaClient {
	conn, err := net.Dial("unix", j.socket)
	check(t, err)
	t.Cleanup(func() { check(t, conn.Close()) })
	c := &javaClient{t, conn, json.NewDecoder(conn)}
	if conf != "" {
		c.do("load", filepath.Join(conf, "core-site.xml"))
		c.do("load", filepath.Join(conf, "hdfs-site.xml"))
	}
	for i := 0; i < len(settings); i += 2 {
		c.do("set", settings[i], settings[i+1])
	}
	c.do("user", user)
	return c
}

// try returns what Java throws as an error, with its stack. An argument of bytes is the data.
func (c *javaClient) try(result any, op string, args ...any) error {
	request := struct {
		Op   string   `json:"op"`
		Args []string `json:"args"`
		Data []byte   `json:"data"`
	}{Op: op, Args: []string{}}
	for _, arg := range args {
		if data, ok := arg.([]byte); ok {
			request.Data = data
		} else {
			request.Args = append(request.Args, fmt.Sprint(arg))
		}
	}
	if err := c.conn.SetDeadline(time.Now().Add(5 * time.Minute)); err != nil {
		return err
	}
	if err := json.NewEncoder(c.conn).Encode(request); err != nil {
		return err
	}
	reply := struct {
		Value  any
		Thrown string
	}{Value: result}
	if err := c.replies.Decode(&reply); err != nil {
		return fmt.Errorf("%s %q: %w", op, request.Args, err)
	} else if reply.Thrown != "" {
		return fmt.Errorf("%s %q threw %s", op, request.Args, reply.Thrown)
	}
	return nil
}

func (c *javaClient) do(op string, args ...any) {
	c.Helper()
	check(c, c.try(nil, op, args...))
}

func ask[T any](c *javaClient, op string, args ...any) (result T) {
	c.Helper()
	check(c, c.try(&result, op, args...))
	return result
}

// succeed checks that a call which reports failure with false does not.
func (c *javaClient) succeed(op string, args ...any) {
	c.Helper()
	if !ask[bool](c, op, args...) {
		c.Fatalf("%s %v returned false", op, args)
	}
}

// throws checks that a call fails with an exception that has the given class or text.
func (c *javaClient) throws(what, op string, args ...any) {
	c.Helper()
	err := c.try(nil, op, args...)
	if head, _, _ := strings.Cut(fmt.Sprint(err), "\n\tat "); err == nil || !strings.Contains(head, what) {
		c.Errorf("%s %v: got %v, want %s", op, args, err, what)
	}
}

func (c *javaClient) put(path string, data []byte) {
	c.Helper()
	c.do("create", path)
	c.do("write", path, data)
	c.do("close", path)
}

func (c *javaClient) expectBytes(path string, want []byte) {
	c.Helper()
	expectSame(c, "Java's read of "+path, ask[[]byte](c, "read", path), want)
}

type shellResult struct {
	Status int
	Out    []byte
	Err    string
}

// fs runs a `hadoop fs` command that must succeed, and returns its output.
func (c *javaClient) fs(args ...any) string {
	c.Helper()
	r := ask[shellResult](c, "shell", args...)
	if r.Status != 0 {
		c.Fatalf("hadoop fs %v: status %d: %s", args, r.Status, r.Err)
	}
	return string(r.Out)
}

// fsRefused checks that a `hadoop fs` command fails, and says why.
func (c *javaClient) fsRefused(why string, args ...any) {
	c.Helper()
	if r := ask[shellResult](c, "shell", args...); r.Status == 0 || !strings.Contains(r.Err, why) {
		c.Errorf("hadoop fs %v: status %d and %q, want a failure that says %q", args, r.Status, r.Err, why)
	}
}

// checksum returns a file's checksum and its algorithm, in one of dfs.checksum.combine.mode's modes.
func (c *javaClient) checksum(mode, path string) string {
	c.Helper()
	// A file system from the cache would keep the mode that it was made with.
	_, sum, _ := strings.Cut(c.fs("-Dfs.hdfs.impl.disable.cache=true", "-Ddfs.checksum.combine.mode="+mode, "-checksum", path), "\t")
	if !strings.Contains(sum, "CRC32") {
		c.Fatalf("the checksum of %s is %q", path, sum)
	}
	return sum
}
