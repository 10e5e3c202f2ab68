package transfer

import (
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
