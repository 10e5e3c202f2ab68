package blockserver

import (
	"bytes"
	"cmp"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/fallow/fallow/internal/storage/blockstore"
	"github.com/fallow/fallow/internal/transfer"
	"github.com/fallow/fallow/internal/wire"
	"github.com/fallow/fallow/internal/wire/wiretest"
)

// FuzzRequests sends a node absurd orders, and absurd tokens that are well signed. No
// peer in them has an address.
func FuzzRequests(f *testing.F) {
	for seed := range uint64(8) {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, seed uint64) {
		store, err := blockstore.Open(vfs.Default, t.TempDir(), 1<<24)
		if err != nil {
			t.Fatal(err)
		}
		ctx, key, s := t.Context(), []byte("key"), New(store, 0, 1<<30)
		defer s.Close()
		s.SetTokenKey(key)
		if err := store.Write(ctx, blockstore.Segment{ID: 1, Gen: 1, Length: 3}, strings.NewReader("abc")); err != nil {
			t.Fatal(err)
		}
		filler := wiretest.Filler{
			Rand: rand.New(rand.NewPCG(seed, 0)), Texts: map[protoreflect.Name][]string{"": {""}},
			Known: []proto.Message{&wire.Coding{Data: 2, Parity: 1, Cell: 1024}},
		}
		for range 20 {
			fetch, list, grant, req := new(wire.FetchRequest), new(wire.ReplicaList), new(wire.Grant), new(wire.TransferRequest)
			for _, m := range []proto.Message{fetch, list, grant, req} {
				filler.Fill(m)
			}
			req.Token = transfer.Sign(key, grant)
			_ = s.Handle(ctx, req, bytes.NewBuffer(make([]byte, 4096))) // each may refuse
			_, _ = s.Fetch(ctx, fetch)
			_, _ = s.Verify(ctx, cmp.Or(fetch.Replica, new(wire.Replica)))
			_, _ = s.Delete(ctx, list)
		}
		for _, r := range store.List() {
			if _, err := s.Verify(ctx, &wire.Replica{Block: r.ID, Gen: r.Gen, Length: r.Length}); err != nil {
				t.Errorf("%+v is listed, but: %v", r, err)
			}
		}
	})
}
