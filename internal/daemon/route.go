package daemon

import (
	"bytes"
	"context"
	"io"
	"net"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/blockserver"
	"github.com/fallow/fallow/internal/storage/hdfs/datanode"
	"github.com/fallow/fallow/internal/transfer"
)

// route tells apart the protocols that share an agent's port.
func route(ctx context.Context, conn net.Conn, own *auth.Credential, control *rpc.Listener, blocks *blockserver.Server, hadoop *datanode.Node) {
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	start := make([]byte, len(transfer.Preamble))
	err := conn.SetReadDeadline(time.Now().Add(helloTimeout))
	if err == nil {
		_, err = io.ReadFull(conn, start)
	}
	switch {
	case !stop() || err != nil:
		_ = conn.Close()
	case string(start) == transfer.Preamble:
		blocks.ServeConn(ctx, conn)
	case string(start) == transfer.SealedPreamble:
		blocks.ServeConn(ctx, transfer.Unseal(conn, own))
	case bytes.HasPrefix(start, []byte(datanode.Preamble)):
		hadoop.ServeConn(ctx, conn, start)
	default:
		control.Hand(rewound{conn, io.MultiReader(bytes.NewReader(start), conn)})
	}
}

// rewound is a connection with its first bytes put back.
type rewound struct {
	net.Conn
	r io.Reader
}

func (c rewound) Read(p []byte) (int, error) { return c.r.Read(p) }
