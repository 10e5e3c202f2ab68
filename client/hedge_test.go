package client

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"net"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/erasure"
	"github.com/fallow/fallow/internal/transfer"
	"github.com/fallow/fallow/internal/wire"
)

// serveCopy puts data on a node of its own, which never answers if it is frozen.
func serveCopy(t *testing.T, node int, data []byte, frozen bool) *wire.Copy {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var serving sync.WaitGroup
	serving.Go(func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			serving.Go(func() {
				_, _ = io.CopyN(io.Discard, conn, int64(len(transfer.Preamble)))
				transfer.Serve(t.Context(), conn, func(ctx context.Context, req *wire.TransferRequest, body io.ReadWriter) error {
					if frozen {
						<-ctx.Done()
					}
					_, err := body.Write(data[req.Offset:][:req.Length])
					return err
				})
			})
		}
	})
	t.Cleanup(func() {
		_ = l.Close()
		serving.Wait()
	})
	return &wire.Copy{State: wire.Copy_READY, Peer: &wire.Peer{Node: strconv.Itoa(node), Addr: l.Addr().String()}}
}

func TestReadsGoAroundAFrozenNode(t *testing.T) {
	data, scheme := make([]byte, 400<<10), erasure.Scheme{Data: 3, Parity: 2, Cell: erasure.DefaultCell}
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	shards, err := scheme.Encode(data, nil)
	if err != nil {
		t.Fatal(err)
	}
	replicated, coded := &wire.Block{Length: int64(len(data))}, &wire.Block{Length: int64(len(data)), Size: int64(len(data)), Coding: wire.NewCoding(scheme)}
	for i, shard := range shards {
		replicated.Copies = append(replicated.Copies, serveCopy(t, i, data, i == 0))
		coded.Copies = append(coded.Copies, serveCopy(t, i, shard, i == 0))
		coded.Copies[i].Shard = uint32(i)
	}
	for name, test := range map[string]struct {
		block  *wire.Block
		size   int
		static time.Duration
		won    int64 // by two files
	}{
		"replicas":        {replicated, len(data), 0, 1},
		"shards":          {coded, len(data), 0, 1},
		"one shard":       {coded, 10, 0, 1},
		"static replicas": {replicated, len(data), time.Millisecond, 2},
		"static shards":   {coded, len(data), time.Millisecond, 2},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := new(Client)
			defer c.data.Close()
			WithStaticHedging(test.static)(c)
			for range 2 {
				got := make([]byte, test.size)
				n, err := newBlockReader(t.Context(), c, &wire.LocateResponse{Blocks: []*wire.Block{test.block}}).readSome(got, 0)
				if err != nil || !bytes.Equal(got[:n], data[:test.size]) {
					t.Fatalf("read %d bytes, or wrong ones, with error %v", n, err)
				}
			}
			if stats := c.TailStats(); stats.HedgesWon != test.won {
				t.Errorf("got %+v, want %d hedges won", stats, test.won)
			}
		})
	}
}
