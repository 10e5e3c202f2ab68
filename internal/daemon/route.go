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
	"github.com/fallow/fallow/internal/storage/hdfs/webhdfs"
	"github.com/fallow/fallow/internal/transfer"
)

// route tells apart the protocols that share an agent's port.
func route(ctx context.Context, conn net.Conn, own *auth.Credential, control *rpc.Listener, blocks *blockserver.Server, hadoop *datanode.Node) {
	switch start, whole := peek(ctx, conn); {
	case whole == nil:
	case string(start) == transfer.Preamble:
		blocks.ServeConn(ctx, conn)
	case string(start) == transfer.SealedPreamble:
		blocks.ServeConn(ctx, transfer.Unseal(conn, own))
	case bytes.HasPrefix(start, []byte(datanode.Preamble)):
		hadoop.ServeConn(ctx, conn, start)
	case webhdfs.Begins(start):
		webhdfs.ServeNode(ctx, whole, hadoop, own)
	default:
		control.Hand(whole)
	}
}

// peek reads a connection's first bytes, and returns it also as it was before. If they do not
// come, it closes the connection and returns nil.
func peek(ctx context.Context, conn net.Conn) (start []byte, whole net.Conn) {
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	start = make([]byte, len(transfer.Preamble))
	err := conn.SetReadDeadline(time.Now().Add(helloTimeout))
	if err == nil {
		_, err = io.ReadFull(conn, start)
	}
	if !stop() || err != nil {
		_ = conn.Close()
		return nil, nil
	}
	return start, rewound{conn, io.MultiReader(bytes.NewReader(start), conn)}
}

// rewound is a connection with its first bytes put back.
type rewound struct {
	net.Conn
	r io.Reader
}

func (c rewound) Read(p []byte) (int, error) { return c.r.Read(p) }

// CloseWrite lets a server's last words reach a client that is still sending.
func (c rewound) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return nil
}
