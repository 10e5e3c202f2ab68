package transfer

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"testing"
	"testing/synctest"

	"github.com/fallow/fallow/internal/wire"
)

func TestShortcutIsGivenUpWhenItsDiskHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		woken, late := make(chan struct{}), make(chan error)
		ctx := WithShortcut(t.Context(), "here", func(_ context.Context, _ *wire.TransferRequest, body io.ReadWriter) error {
			_, _ = body.Write([]byte("ab"))
			<-woken
			_, err := body.Write([]byte("cd"))
			late <- err
			return err
		})
		p := []byte("....")
		n, err := new(Client).Read(ctx, &wire.Peer{Node: "here"}, p, 0)
		close(woken)
		if <-late == nil || n != 2 || string(p) != "ab.." || !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("read %d bytes into %q, with the error %v", n, p, err)
		}
	})
}

func TestANodeWritesToItselfWithoutTheNetwork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		data, got, acks := bytes.Repeat([]byte("x"), 3*FrameSize), new(bytes.Buffer), 0
		ctx := WithinNode(t.Context(), "here", func(_ context.Context, _ *wire.TransferRequest, body io.ReadWriter) error {
			_, err := io.CopyN(got, body, int64(len(data)))
			return err
		})
		self := &wire.Peer{Node: "here", Addr: "nowhere", Sealed: true, Token: Sign([]byte("key"), &wire.Grant{Sealed: true})}
		u, err := new(Client).Upload(ctx, []*wire.Peer{self}, func(Ack) { acks++ })
		if err != nil {
			t.Fatal(err)
		}
		_, err = u.Write(data)
		if err := errors.Join(err, u.Finish()); err != nil || !bytes.Equal(got.Bytes(), data) || acks != 3 {
			t.Errorf("%d bytes arrived with %d acks, and the error %v", got.Len(), acks, err)
		}
	})
}
