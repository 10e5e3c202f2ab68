package cli

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// A liar is a server whose folder /d has a folder of any name.
type liar struct {
	wire.UnimplementedFilesServer
	name string
}

func (liar) Stat(context.Context, *wire.PathRequest) (*wire.FileInfo, error) {
	return &wire.FileInfo{Name: "d", Dir: true, Mode: 0o755}, nil
}

func (l liar) List(_ context.Context, req *wire.ListRequest) (*wire.ListResponse, error) {
	if req.Path != "/d" {
		return new(wire.ListResponse), nil
	}
	return &wire.ListResponse{Entries: []*wire.FileInfo{{Name: l.name, Dir: true, Mode: 0o777}}}, nil
}

// serve returns the path of a user's credential.
func (l liar) serve(t *testing.T) string {
	authority, errAuthority := auth.NewAuthority()
	listener, errListener := net.Listen("tcp", "127.0.0.1:0")
	if err := errors.Join(errAuthority, errListener); err != nil {
		t.Fatal(err)
	}
	own, errOwn := authority.Issue(auth.Identity{Role: auth.Server, Name: "liar"})
	user, errUser := authority.Issue(auth.Admin, listener.Addr().String())
	config := filepath.Join(t.TempDir(), "config")
	if err := errors.Join(errOwn, errUser, os.WriteFile(config, user.Marshal(), 0o600)); err != nil {
		t.Fatal(err)
	}
	server := new(rpc.Signpost).Leader(own, 1, func(ctx context.Context, _ auth.Identity, _ string) (context.Context, error) { return ctx, nil })
	wire.RegisterFilesServer(server, l)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		_ = server.Serve(listener) // a failure shows in the calls
	}()
	t.Cleanup(func() {
		server.Stop()
		<-stopped
	})
	return config
}

func TestGetIsNotLedOutByAServer(t *testing.T) {
	for _, name := range []string{"fine", "..", "../../x", "a/../../../x", "/x", ".", ""} {
		dir := t.TempDir()
		a := &app{stdout: &output{w: t.Output()}, stderr: t.Output()}
		cmd := a.rootCommand()
		cmd.SetArgs([]string{"fs", "get", "-p", "--config", liar{name: name}.serve(t), "/d", dir + "/in/target"})
		err := cmd.ExecuteContext(t.Context())
		want := ". in in/target"
		if name == "fine" {
			want += " in/target/fine"
		}
		var made []string
		_ = fs.WalkDir(os.DirFS(dir), ".", func(path string, _ fs.DirEntry, _ error) error { // which never fails
			made = append(made, path)
			return nil
		})
		if strings.Join(made, " ") != want || (err == nil) != (name == "fine") || err != nil && !strings.Contains(err.Error(), "not a file's name") {
			t.Errorf("for the name %q it has made %q, and says %v", name, made, err)
		}
	}
}

func TestTargetRefusesNamesOutsideIt(t *testing.T) {
	dir := t.TempDir()
	target := localTarget{dir + "/target"}
	for _, name := range []string{dir + "/target/../x", dir + "/target2", dir + "/target/a/../../x"} {
		for _, err := range []error{target.mkdirAll(name), target.write(name, strings.NewReader("x"), nil, true)} {
			if !errors.Is(err, fs.ErrInvalid) {
				t.Errorf("%s: got %v", name, err)
			}
		}
	}
	if made, err := os.ReadDir(dir); err != nil || len(made) > 0 {
		t.Errorf("it has made %v: %v", made, err)
	}
}

func TestErrorHasNoLinesFromAPath(t *testing.T) {
	err := errors.Join(&fs.PathError{Op: "open", Path: "/a\nfallow: done", Err: fs.ErrNotExist}, errors.New("\xff\x1b"))
	if got, want := printableError(err), `open /a\nfallow: done: file does not exist`+"\n"+`\xff\x1b`; got != want {
		t.Errorf("got %q; want %q", got, want)
	}
}
