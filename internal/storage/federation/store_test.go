package federation

import (
	"path/filepath"
	"testing"

	"github.com/fallow/fallow/internal/journal/etcdhost"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

func TestOnlyANewcomersBeatWakesReaders(t *testing.T) {
	must := func(_ any, err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	etcd, err := etcdhost.Start(etcdhost.MemberConfig{Dir: filepath.Join(t.TempDir(), "etcd"), Addr: "127.0.0.1:1", Listener: rpc.NewListener(nil)})
	must(etcd, err)
	defer func() { must(nil, etcd.Close()) }()
	ctx, s := t.Context(), NewStore(etcd.Client, "cluster", true)
	beat := func(name string) {
		t.Helper()
		must(s.Beat(ctx, &wire.BeatRequest{Life: 600, Member: &record.Member{Name: name}}))
	}

	beat("before any table")
	must(s.Swap(ctx, &wire.SwapRequest{Table: &record.Federation{Version: 7}}))
	for _, name := range []string{"a", "a", "b", "a", "b"} {
		beat(name)
	}
	watched, err := etcd.Client.Get(ctx, s.version)
	must(watched, err)
	if kv := watched.Kvs[0]; string(kv.Value) != "7" || kv.Version != 3 {
		t.Errorf("the key that readers watch is %q after %d writes; want 7 after the table's and two newcomers'", kv.Value, kv.Version)
	}
}
