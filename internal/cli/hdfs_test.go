package cli

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// standBy serves a signpost, or with nil hangs up on everyone. It returns the address.
func standBy(t *testing.T, authority *auth.Authority, post *rpc.Signpost) string {
	listener, errListener := net.Listen("tcp", "127.0.0.1:0")
	own, errOwn := authority.Issue(auth.Identity{Role: auth.Server, Name: "standby"})
	if err := errors.Join(errListener, errOwn); err != nil {
		t.Fatal(err)
	}
	var serving sync.WaitGroup
	t.Cleanup(serving.Wait)
	if post != nil {
		server := post.Standby(own)
		t.Cleanup(server.Stop)
		serving.Go(func() { _ = server.Serve(listener) }) // a failure shows in the calls
		return listener.Addr().String()
	}
	t.Cleanup(func() { closeInput(listener) })
	serving.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			closeInput(conn)
		}
	})
	return listener.Addr().String()
}

func TestHDFSConfigNamesTheGatewaysThatAnswer(t *testing.T) {
	authority, err := auth.NewAuthority()
	if err != nil {
		t.Fatal(err)
	}
	first, later, plain := new(rpc.Signpost), new(rpc.Signpost), new(rpc.Signpost)
	for _, post := range []*rpc.Signpost{later, plain} {
		post.Say(new(wire.Whereabouts))
	}
	first.Offer("one.example:8020", true)
	later.Offer("two.example:8020", true)
	first.Say(&wire.Whereabouts{Servers: []string{standBy(t, authority, later)}})
	down, dir := standBy(t, authority, nil), t.TempDir()
	cred, err := authority.Issue(auth.Admin, down, standBy(t, authority, first), standBy(t, authority, plain))
	config, core := filepath.Join(dir, "config"), filepath.Join(dir, "conf", "core-site.xml")
	if err != nil || os.WriteFile(config, cred.Marshal(), 0o600) != nil {
		t.Fatal("no credential file:", err)
	}
	run := func(args []string, wants ...string) {
		t.Helper()
		var said strings.Builder
		a := &app{stdout: &output{w: &said}, stderr: &said}
		cmd := a.rootCommand()
		cmd.SetArgs(append([]string{"--config", config, "hdfs", "config"}, args...))
		if err := cmd.ExecuteContext(t.Context()); err != nil {
			a.report(err)
		}
		written, _ := os.ReadFile(core) // there is none without --out
		for _, want := range wants {
			if got := strings.Join(strings.Fields(said.String()+string(written)), " "); !strings.Contains(got, want) {
				t.Errorf("%q is not in: %s", want, got)
			}
		}
	}
	run(nil, "this leaves out "+down, ">hdfs://fallow<", ">nn1,nn2<", "fallow.nn1</name> <value>one.example:8020<", ">two.example:8020<", ">simple<")
	out := []string{"--out", filepath.Dir(core)}
	run(out, ">simple<")
	later.Offer("two.example:8020", false)
	run(append(out, "--nameservice", "lake"), "give them all the same --hdfs-auth", ">SIMPLE<", ">hdfs://lake<")
	if err := os.WriteFile(core, []byte("by hand"), 0o600); err != nil {
		t.Fatal(err)
	}
	run(out, "move it away", "by hand")
}

func TestTokenIsWrittenForItsOwnerAlone(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("it needs Unix modes and Linux's terminals")
	}
	dir := t.TempDir()
	at := func(name string) string { return filepath.Join(dir, name) }
	shell, err := os.Create(at("redirected"))
	if err := errors.Join(err, shell.Chmod(0o644), os.WriteFile(at("old"), []byte("old"), 0o644),
		os.WriteFile(at("target"), []byte("something longer"), 0o644), os.Symlink("target", at("link"))); err != nil {
		t.Fatal(err)
	}
	defer closeInput(shell)
	a := &app{stdout: &output{w: shell}}
	for path, result := range map[string]string{"": "redirected", at("new"): "new", at("old"): "old", at("link"): "target"} {
		errWrite := a.writeSecret(path, []byte("secret"), true)
		text, errRead := os.ReadFile(at(result))
		info, errStat := os.Stat(at(result))
		if err := errors.Join(errWrite, errRead, errStat); err != nil {
			t.Fatal(err)
		} else if string(text) != "secret" || info.Mode() != 0o600 {
			t.Errorf("%s has %q and the mode %v", result, text, info.Mode())
		}
	}

	terminal, err := os.OpenFile("/dev/ptmx", os.O_RDWR, 0)
	if err != nil {
		t.Skip("there are no terminals:", err)
	}
	defer closeInput(terminal)
	a.stdout.w = terminal
	cmd := a.rootCommand()
	cmd.SetArgs([]string{"--config", at("none"), "users", "token"})
	for _, err := range []error{cmd.ExecuteContext(t.Context()), a.writeSecret(terminal.Name(), []byte("secret"), true)} {
		if err == nil || !strings.Contains(err.Error(), "not for a terminal") {
			t.Errorf("a terminal gives the error %v", err)
		}
	}
}
