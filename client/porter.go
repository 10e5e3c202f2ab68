package client

import (
	"context"
	"io"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/porter"
	"github.com/fallow/fallow/internal/wire"
)

// porterPatience is just short of the minute after which Hadoop's clients hang up.
const porterPatience = 50 * time.Second

func init() {
	porter.New = func(files wire.FilesClient, own *auth.Credential) porter.Porter {
		c := &Client{patience: porterPatience, node: own.Identity.Name, files: reclaiming{files}, slots: make(chan struct{}, maxSending)}
		c.data.Credential = own
		return porting{c}
	}
}

// porting is a Client that has only what moves data.
type porting struct{ c *Client }

func (p porting) Reader(ctx context.Context, located *wire.LocateResponse) io.ReaderAt {
	return &File{name: located.Info.GetName(), info: &FileInfo{located.Info}, blocks: newBlockReader(ctx, p.c, located)}
}

func (p porting) Writer(ctx context.Context, opened *wire.Opened) porter.Writer {
	return p.c.newWriter(ctx, opened.Info.GetName(), opened)
}

func (p porting) Sender(ctx context.Context, opened *wire.Opened) func([]byte) error {
	s := newSender(ctx, p.c, opened)
	return func(data []byte) error { return s.send(&segment{size: len(data), plain: data}, carryOn) }
}

func (p porting) Close() { p.c.data.Close() }
