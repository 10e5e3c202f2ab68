package daemon_test

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
	"github.com/fallow/fallow/internal/wire/wiretest"
)

// unaryMethods returns the calls of the named services.
func unaryMethods(f *testing.F, services ...string) (methods []protoreflect.MethodDescriptor) {
	for _, name := range services {
		d, err := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName("fallow.v1." + name))
		if err != nil {
			f.Fatal(err)
		}
		for i, all := 0, d.(protoreflect.ServiceDescriptor).Methods(); i < all.Len(); i++ {
			if m := all.Get(i); !m.IsStreamingClient() && !m.IsStreamingServer() {
				methods = append(methods, m)
			}
		}
	}
	return methods
}

var requestTexts = map[protoreflect.Name][]string{
	"":            {"", "/", "/a", "/a/b", "/f", "/g", "/.fallow", "/..", "a\x00", "n1", "n2", "default", "etl", strings.Repeat("/d", 512), strings.Repeat("x", 5000)},
	"id":          {"", "job-1", "job-2", "schedule-1", "j", "job-18446744073709551615", "\x00"},
	"path":        {"", "/", "/a", "/a/b", "/f", "/f", "/g", "/g", "/f/x", "/.fallow/jobs/1", strings.Repeat("/d", 512)},
	"subcluster":  {"", "main", "east", "east", "east@1", "main@x", "\x00"},
	"subclusters": {"main", "east", "east", ""},
	"root_of":     {"", "", "", "east"},
	"alias":       {"", "", "", "/a", "/", "a"},
	"node":        {"", "n9"}, // the real ones must stay in service
	"name":        {"", "default", "etl", "a b", "\x00"},
	"file":        {"", "j.yaml", "\x00"},
	"spec":        {"", "{", "name: j\nstages: [{name: s, run: 'true'}]", "name: j\nschedule: '@yearly'\nstages: [{name: s, run: 'true'}]"},
}

// FuzzRequests has an admin send absurd requests to a real cluster. A panic outside a
// handler ends the process.
func FuzzRequests(f *testing.F) {
	fuzzRequests(f, startQuiet(f, daemon.ServerConfig{}).Admin(), "Files", "Jobs", "Cluster", "Access")
}

// FuzzRoutedRequests is the same through a router, with mounts and moves among them.
func FuzzRoutedRequests(f *testing.F) {
	cfg := daemon.RouterConfig{Dir: f.TempDir(), Listen: "127.0.0.1:0", Join: startQuiet(f, daemon.ServerConfig{}).JoinFile(), Log: slog.New(slog.DiscardHandler)}
	startQuiet(f, daemon.ServerConfig{Join: cfg.Join, Subcluster: "east"})
	_, stop, err := daemon.StartRouter(f.Context(), cfg)
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(func() { _ = stop() }) // whatever state it has been left in
	fuzzRequests(f, filepath.Join(cfg.Dir, daemon.AdminFile), "Files", "Mounts", "Jobs", "Cluster")
}

func startQuiet(f *testing.F, cfg daemon.ServerConfig) *daemon.Local {
	cfg.Dir, cfg.Listen, cfg.Log = f.TempDir(), "127.0.0.1:0", slog.New(slog.DiscardHandler)
	c, err := daemon.StartLocal(f.Context(), cfg)
	f.Cleanup(func() { _ = c.Close() }) // whatever state it has been left in
	for i := 1; i <= 3 && err == nil; i++ {
		err = c.AddNode(f.Context(), daemon.AgentConfig{Name: fmt.Sprint(cfg.Subcluster, "n", i)})
	}
	if err != nil {
		f.Fatal(err)
	}
	return c
}

func fuzzRequests(f *testing.F, credential string, services ...string) {
	admin := sure(auth.Load(credential))
	conn := sure(rpc.Dial(admin, admin.Servers()[0], auth.Server, ""))
	f.Cleanup(func() { _ = conn.Close() })
	files, methods := wire.NewFilesClient(conn), unaryMethods(f, services...)

	for seed := range uint64(4) {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, seed uint64) {
		filler := wiretest.Filler{Rand: rand.New(rand.NewPCG(seed, 0)), Texts: requestTexts, Known: []proto.Message{&wire.Coding{Data: 2, Parity: 1, Cell: 1024}}}
		// No seed inherits another's obstacles.
		_, _ = files.SetQuota(t.Context(), &wire.SetQuotaRequest{Path: "/", MaxNames: new(int64(0)), MaxSpace: new(int64(0))})
		for _, path := range []string{"/a", "/d", "/f", "/g"} {
			_, _ = files.Remove(t.Context(), &wire.RemoveRequest{Path: path, Recursive: true})
		}
		var w writing
		for range 2 * len(methods) {
			m := methods[filler.IntN(len(methods))]
			if filler.IntN(2) == 0 { // writing has the most states
				m = methods[0].Parent().(protoreflect.ServiceDescriptor).Methods().ByName([]protoreflect.Name{"Create", "Append", "Allocate", "Allocate", "Commit", "Commit"}[filler.IntN(6)])
			}
			req, reply := messageOf(m.Input()), messageOf(m.Output())
			if filler.Fill(req); filler.IntN(4) > 0 {
				w.plausible(req)
			}
			ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond) // some wait for what never comes
			err := conn.Invoke(ctx, fmt.Sprintf("/%s/%s", m.Parent().FullName(), m.Name()), req, reply)
			if cancel(); err != nil && strings.Contains(err.Error(), fault.Bug) {
				t.Errorf("%s(%.1000v): %v", m.Name(), req, err)
			}
			if err == nil {
				w.follow(req, reply)
			}
		}
		if _, err := files.Stat(t.Context(), &wire.PathRequest{Path: "/"}); err != nil {
			t.Fatal("the server no longer answers: ", err)
		}
	})
}

func messageOf(d protoreflect.MessageDescriptor) proto.Message {
	kind, _ := protoregistry.GlobalTypes.FindMessageByName(d.FullName()) // that of a method is there
	return kind.New().Interface()
}

// writing follows a file, so that most requests can be absurd in only some of their fields.
type writing struct {
	opened     *wire.Opened
	allocation *wire.Allocation
}

func (w *writing) plausible(req proto.Message) {
	switch req := req.(type) {
	case *wire.CreateRequest:
		req.Path, req.Mode, req.Replicas, req.Overwrite = "/f", 0o644, 0, true
	case *wire.AllocateRequest:
		req.Lease, req.Offset, req.Length = w.opened.GetLease(), w.opened.GetSize(), req.Length&0x1fffff|1
	case *wire.CommitRequest:
		req.Lease, req.Gen, req.Close = w.opened.GetLease(), w.allocation.GetGen(), req.Close && req.Gen == 0
		req.Checksums = make([]uint32, len(w.allocation.GetShards()))
	case *wire.SubmitRequest:
		req.Queue, req.Shipped, req.Priority, req.Parameters, req.Settings = "", "", nil, nil, nil
	}
}

func (w *writing) follow(req, reply proto.Message) {
	if commit, ok := req.(*wire.CommitRequest); ok && commit.Gen != 0 && w.allocation != nil && w.opened != nil {
		w.opened.Size, w.allocation = w.opened.Size+w.allocation.Length, nil
	}
	switch reply := reply.(type) {
	case *wire.Opened:
		w.opened, w.allocation = reply, nil
	case *wire.Allocation:
		w.allocation = reply
	}
}
