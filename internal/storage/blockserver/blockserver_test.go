package blockserver

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"io/fs"
	"math"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/erasure"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/storage/blockstore"
	"github.com/fallow/fallow/internal/transfer"
	"github.com/fallow/fallow/internal/wire"
)

var key = []byte("key")

// newServer returns a server whose block 1 holds data.
func newServer(t *testing.T, data []byte) *Server {
	store, err := blockstore.Open(vfs.NewMem(), "/blocks", 1<<30)
	if err == nil {
		err = store.Replace(t.Context(), 1, 1, int64(len(data)), bytes.NewReader(data))
	}
	if err != nil {
		t.Fatal(err)
	}
	s := New(store, 0, fetchWindow)
	s.SetTokenKey(key)
	t.Cleanup(s.Close)
	return s
}

func readToken(key []byte, length int64) []byte {
	return transfer.Sign(key, &wire.Grant{Block: 1, Right: &wire.Grant_Read{Read: &wire.ReadGrant{Gen: 1, Length: length}}})
}

func TestTokenBoundsARequest(t *testing.T) {
	s, read := newServer(t, []byte("committed, and not")), readToken(key, 9)
	write := transfer.Sign(key, &wire.Grant{Block: 2, Right: &wire.Grant_Write{Write: &wire.WriteGrant{Gen: 2, Next: "the next node"}}})
	for name, c := range map[string]struct {
		req  *wire.TransferRequest
		busy bool
		data string
		err  error
	}{
		"in range":       {req: &wire.TransferRequest{Token: read, Offset: 3, Length: 6}, data: "mitted"},
		"busy":           {req: &wire.TransferRequest{Token: read, Length: 1}, busy: true, err: fault.ErrBusy},
		"no token":       {req: &wire.TransferRequest{Length: 1}, err: fault.ErrUnauthenticated},
		"another node's": {req: &wire.TransferRequest{Token: readToken([]byte("other"), 9), Length: 1}, err: fault.ErrUnauthenticated},
		"beyond":         {req: &wire.TransferRequest{Token: read, Offset: 3, Length: 7}, err: fs.ErrPermission},
		"negative":       {req: &wire.TransferRequest{Token: read, Offset: -1, Length: 1}, err: fs.ErrPermission},
		"overflow":       {req: &wire.TransferRequest{Token: read, Offset: math.MaxInt64, Length: math.MaxInt64}, err: fs.ErrPermission},
		"pipeline cut":   {req: &wire.TransferRequest{Token: write}, err: fs.ErrPermission},
		"pipeline bent":  {req: &wire.TransferRequest{Token: write, Downstream: []*wire.Peer{{Addr: "another node"}}}, err: fs.ErrPermission},
	} {
		var body bytes.Buffer
		s.SetBusy(c.busy)
		if err := s.Handle(t.Context(), c.req, &body); !errors.Is(err, c.err) || body.String() != c.data {
			t.Errorf("%s: got %q and error %v, want %q and %v", name, &body, err, c.data, c.err)
		}
	}
}

// peerOf serves one connection to the four bytes of source's block.
func peerOf(t *testing.T, source *Server) *wire.Peer {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	served := make(chan struct{})
	go func() {
		defer close(served)
		if c, err := l.Accept(); err == nil {
			_, _ = io.CopyN(io.Discard, c, int64(len(transfer.Preamble)))
			source.ServeConn(t.Context(), c)
		}
	}()
	t.Cleanup(func() {
		_ = l.Close()
		<-served
	})
	return &wire.Peer{Addr: l.Addr().String(), Token: readToken(key, 4)}
}

func TestRebuiltShardMustMatchItsWritersChecksum(t *testing.T) {
	// With one data shard, the parity is a copy of it. "dada" has good chunks.
	for parity, want := range map[string]error{"data": nil, "dada": fault.ErrLost} {
		source, target := newServer(t, []byte(parity)), newServer(t, nil)
		_, err := target.Fetch(t.Context(), &wire.FetchRequest{
			Replica: &wire.Replica{Block: 2, Gen: 1, Length: 4},
			Shard: &wire.Shard{
				Coding: &wire.Coding{Data: 1, Parity: 1, Cell: erasure.DefaultCell}, Checksum: erasure.Checksum(0, []byte("data")),
				Others: map[uint32]*wire.Peer{1: peerOf(t, source)},
			},
		})
		if stored := target.store.Read(io.Discard, 2, 1, 0, 4) == nil; !errors.Is(err, want) || stored != (want == nil) {
			t.Errorf("from %q: got error %v, and stored it: %v", parity, err, stored)
		}
	}
}

func TestBusySourceIsNotALostOne(t *testing.T) {
	source, target := newServer(t, []byte("data")), newServer(t, nil)
	source.SetBusy(true)
	_, err := target.Fetch(t.Context(), &wire.FetchRequest{Replica: &wire.Replica{Block: 1, Gen: 1, Length: 4}, Sources: []*wire.Peer{peerOf(t, source)}})
	if !errors.Is(err, fault.ErrBusy) {
		t.Errorf("got error %v", err)
	}
}

func TestFetchesShareOneRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, began := newServer(t, nil), time.Now()
		for range 4 { // each pays for its window before it looks for a source
			if _, err := (&fetcher{ctx: t.Context(), server: s, length: fetchWindow}).Read(make([]byte, fetchWindow)); !errors.Is(err, fault.ErrLost) {
				t.Fatalf("got error %v", err)
			}
		}
		if took := time.Since(began); took != 3*time.Second {
			t.Errorf("four windows at one a second, the first free, took %v", took)
		}
	})
}

const pacedLength = 4 << 20

// pacedWork is each way in which a server moves pacedLength bytes.
func pacedWork(t *testing.T, s *Server) map[string]func() error {
	write := transfer.Sign(key, &wire.Grant{Block: 2, Right: &wire.Grant_Write{Write: &wire.WriteGrant{Gen: 2, Length: pacedLength}}})
	return map[string]func() error{
		"read": func() error {
			return s.Handle(t.Context(), &wire.TransferRequest{Token: readToken(key, pacedLength), Length: pacedLength}, new(bytes.Buffer))
		},
		"write": func() error {
			return s.Handle(t.Context(), &wire.TransferRequest{Token: write}, bytes.NewBuffer(make([]byte, pacedLength)))
		},
		"verify": func() error {
			_, err := s.Verify(t.Context(), &wire.Replica{Block: 1, Gen: 1, Length: pacedLength})
			return err
		},
		"fetch": func() (err error) {
			for range pacedLength / fetchWindow { // each pays for its window before it looks for a source
				_, failure := (&fetcher{ctx: t.Context(), server: s, length: fetchWindow}).Read(make([]byte, fetchWindow))
				if !errors.Is(failure, fault.ErrLost) {
					err = cmp.Or(err, failure)
				}
			}
			return err
		},
	}
}

func newPacedServer(t *testing.T) *Server {
	s := New(newServer(t, make([]byte, pacedLength)).store, 1<<20, 1<<30)
	s.SetTokenKey(key)
	return s
}

func TestAllWorkSharesTheBandwidth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, began := newPacedServer(t), time.Now()
		var all errgroup.Group
		for _, work := range pacedWork(t, s) {
			all.Go(work)
		}
		if err, took := all.Wait(), time.Since(began); err != nil || took != 15*time.Second || len(s.Moved()) != 1 {
			t.Errorf("16 MiB at one a second, the first free, took %v: %v", took, err)
		}
	})
}

func TestBusyBreaksOffWorkUnderWay(t *testing.T) {
	for name := range pacedWork(t, nil) {
		synctest.Test(t, func(t *testing.T) {
			s := newPacedServer(t)
			time.AfterFunc(1100*time.Millisecond, func() { s.SetBusy(true) })
			if err := pacedWork(t, s)[name](); !errors.Is(err, fault.ErrBusy) {
				t.Errorf("%s: got error %v", name, err)
			}
			if held := s.store.List(); len(held) != 1 || held[0].Damaged {
				t.Errorf("%s: the store holds %v", name, held)
			}
		})
	}
}
