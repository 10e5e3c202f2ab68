package rpc

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

type files struct {
	wire.UnimplementedFilesServer
	handle func(context.Context) error
}

func (f files) Mkdir(ctx context.Context, _ *wire.MkdirRequest) (*wire.Empty, error) {
	return &wire.Empty{}, f.handle(ctx)
}

// serve starts a server that admits users only.
func serve(t *testing.T, a *auth.Authority, role auth.Role, handle func(context.Context) error) (addr string) {
	return serveTerm(t, a, role, new(Signpost), 1, handle)
}

func serveTerm(t *testing.T, a *auth.Authority, role auth.Role, post *Signpost, term int64, handle func(context.Context) error) (addr string) {
	s := post.Leader(must(a.Issue(auth.Identity{Role: role, Name: "one"})), term, func(ctx context.Context, caller auth.Identity, method string) (context.Context, error) {
		if caller.Role != auth.User {
			return nil, Refuse(caller, method)
		}
		return ctx, nil
	})
	wire.RegisterFilesServer(s, files{handle: handle})
	l, stopped := must(net.Listen("tcp", "127.0.0.1:0")), make(chan struct{})
	go func() {
		defer close(stopped)
		_ = s.Serve(l) // a failure shows in the calls
	}()
	t.Cleanup(func() {
		s.Stop()
		<-stopped
	})
	return l.Addr().String()
}

func dial(t *testing.T, cred *auth.Credential) *Leader {
	l := must(DialLeader(cred, time.Minute))
	t.Cleanup(func() { _ = l.Close() }) // the test may have closed it
	return l
}

func call(t *testing.T, l *Leader) error {
	_, err := wire.NewFilesClient(l).Mkdir(t.Context(), &wire.MkdirRequest{})
	return err
}

func TestWrongCredentialsReachNoHandler(t *testing.T) {
	ours, theirs := must(auth.NewAuthority()), must(auth.NewAuthority())
	handle := func(ctx context.Context) error {
		t.Errorf("%+v got through", auth.Caller(ctx))
		return nil
	}
	server, agent := serve(t, ours, auth.Server, handle), serve(t, ours, auth.Agent, handle)
	admin, foreign := must(ours.Issue(auth.Admin, server)), must(theirs.Issue(auth.Admin, server))
	for name, c := range map[string]struct {
		cred *auth.Credential
		want error
	}{
		"another cluster's":     {foreign, fault.ErrUnauthenticated},
		"the wrong role":        {must(ours.Issue(auth.Identity{Role: auth.AgentJoin, Name: "join"}, server)), fs.ErrPermission},
		"an agent for a server": {must(ours.Issue(auth.Admin, agent)), fault.ErrUnauthenticated},
	} {
		if err := call(t, dial(t, c.cred)); !errors.Is(err, c.want) {
			t.Errorf("%s: got error %v, want %v", name, err, c.want)
		}
	}

	// These callers trust the peer's authority, so the error depends on who hangs up first.
	for name, c := range map[string]struct {
		cred *auth.Credential
		peer string
	}{"another cluster's certificate": {must(admin.As(foreign.PEM())), "one"}, "another peer's name": {admin, "two"}} {
		conn := must(Dial(c.cred, server, auth.Server, c.peer))
		if _, err := wire.NewFilesClient(conn).Mkdir(t.Context(), &wire.MkdirRequest{}); err == nil {
			t.Errorf("%s was accepted", name)
		}
		_ = conn.Close()
	}
}

func TestErrorsKeepTheirKindAndText(t *testing.T) {
	a, answers := must(auth.NewAuthority()), make(chan error, 1)
	l := dial(t, must(a.Issue(auth.Admin, serve(t, a, auth.Server, func(context.Context) error { return <-answers }))))
	kinds := []error{
		fs.ErrNotExist, fs.ErrExist, fs.ErrPermission, fs.ErrInvalid, fault.ErrNotDir, fault.ErrIsDir, fault.ErrNotEmpty, fault.ErrNoSpace,
		fault.ErrLeased, fault.ErrStale, fault.ErrCorrupt, fault.ErrLost, fault.ErrUnauthenticated, fault.ErrBusy,
		fault.ErrSpaceQuota, fault.ErrNameQuota, fault.ErrMountPoint, fault.ErrCrossMount,
	}
	for _, kind := range kinds {
		sent := fmt.Errorf("bad \xff byte: %w", kind)
		answers <- sent
		got := call(t, l)
		if slices.ContainsFunc(kinds, func(k error) bool { return errors.Is(got, k) != errors.Is(sent, k) }) || got.Error() != "bad \uFFFD byte: "+kind.Error() {
			t.Errorf("%q came back as %q, or as another kind", sent, got)
		}
	}
	answers <- fs.ErrNotExist
	if err := call(t, l); !os.IsNotExist(err) {
		t.Errorf("os.IsNotExist does not know %v", err)
	}
}

func TestRetriesFindTheLeaderAndShareAnID(t *testing.T) {
	a, ids := must(auth.NewAuthority()), make(chan string, 4)
	standby := serveTerm(t, a, auth.Server, new(Signpost), 0, func(context.Context) error { return errors.New("a standby got a call") })
	leader := serve(t, a, auth.Server, func(ctx context.Context) error {
		id, _ := CallID(ctx)
		if ids <- id; len(ids) < 3 {
			return fault.ErrUnavailable
		}
		return nil
	})
	l := dial(t, must(a.Issue(auth.Admin, standby, leader)))
	if err := errors.Join(call(t, l), call(t, l)); err != nil {
		t.Fatal(err)
	}
	if got := []string{<-ids, <-ids, <-ids, <-ids}; got[0] == "" || got[0] != got[1] || got[0] != got[2] || got[0] == got[3] {
		t.Errorf("three tries of one call and one of another had the ids %q", got)
	}
}

func TestACallMayHaveMorePatienceThanItsConnection(t *testing.T) {
	a, answers := must(auth.NewAuthority()), make(chan error, 3)
	answers <- fault.ErrUnavailable
	answers <- fault.ErrUnavailable
	close(answers)
	l := must(DialLeader(must(a.Issue(auth.Admin, serve(t, a, auth.Server, func(context.Context) error { return <-answers }))), 0))
	defer func() { _ = l.Close() }()
	if _, err := wire.NewFilesClient(l).Mkdir(WithPatience(t.Context(), time.Minute), &wire.MkdirRequest{}); err != nil {
		t.Error(err)
	}
}

func TestCloseEndsCallsAtOnce(t *testing.T) {
	a, begun := must(auth.NewAuthority()), make(chan struct{})
	l := dial(t, must(a.Issue(auth.Admin, serve(t, a, auth.Server, func(ctx context.Context) error {
		close(begun)
		<-ctx.Done()
		return ctx.Err()
	}))))
	inFlight := make(chan error)
	go func() { inFlight <- call(t, l) }()
	<-begun
	if err := l.Close(); err != nil {
		t.Fatal(err)
	}
	for _, err := range []error{<-inFlight, call(t, l)} {
		if !errors.Is(err, fs.ErrClosed) {
			t.Errorf("got error %v", err)
		}
	}
}

func TestACallLeavesAHungLeaderForOneThatWasNotListed(t *testing.T) {
	a, post, ids := must(auth.NewAuthority()), new(Signpost), make(chan string, 2)
	old := serveTerm(t, a, auth.Server, post, 1, func(ctx context.Context) error {
		id, _ := CallID(ctx)
		ids <- id
		<-ctx.Done()
		return ctx.Err()
	})
	next := serveTerm(t, a, auth.Server, new(Signpost), 2, func(ctx context.Context) error {
		id, _ := CallID(ctx)
		ids <- id
		return nil
	})
	path := filepath.Join(t.TempDir(), "config")
	if err := os.WriteFile(path, must(a.Issue(auth.Admin, old)).Marshal(), 0o600); err != nil {
		t.Fatal(err)
	}
	l, done := dial(t, must(auth.Load(path))), make(chan error)
	go func() { done <- call(t, l) }()
	first := <-ids
	post.Say(&wire.Whereabouts{Servers: []string{old, next}})
	if err := <-done; err != nil || <-ids != first {
		t.Errorf("the call ended with %v, or had another id at the new leader", err)
	}
	if got := must(auth.Load(path)).Servers(); !slices.Equal(got, []string{old, next}) {
		t.Errorf("the credential file lists %q", got)
	}
}

func TestAnotherClusterAtOneAddressIsPassedOver(t *testing.T) {
	ours, theirs, ok := must(auth.NewAuthority()), must(auth.NewAuthority()), func(context.Context) error { return nil }
	if err := call(t, dial(t, must(ours.Issue(auth.Admin, serve(t, theirs, auth.Server, ok), serve(t, ours, auth.Server, ok))))); err != nil {
		t.Error(err)
	}
}

func TestWithoutALeaderEachServerIsAccountedFor(t *testing.T) {
	a := must(auth.NewAuthority())
	first, second := serveTerm(t, a, auth.Server, new(Signpost), 0, nil), serveTerm(t, a, auth.Server, new(Signpost), 0, nil)
	l := must(DialLeader(must(a.Issue(auth.Admin, first, second)), 0))
	defer func() { _ = l.Close() }()
	want := fmt.Sprintf("no server leads the cluster: %s is waiting for a leader; %s is waiting for a leader", first, second)
	if err := call(t, l); !errors.Is(err, fault.ErrUnavailable) || err.Error() != want {
		t.Errorf("got %v", err)
	}
}
