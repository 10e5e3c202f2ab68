package datanode

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/wire"
)

// A long read of the node's own replica goes straight from the block store to the client, a piece
// at a time, while the CPU's cache has that. All else goes through Fallow's reader, which decodes,
// and hedges to other copies: the start of every read, and the rest of one whose disk fails or is slow.

const (
	// slowPiece is how long the disk, or its bandwidth, may take over one.
	slowPiece = 100 * time.Millisecond
	// slowClient is how long a client that takes nothing may hold one of the store's transfers.
	slowClient = 50 * time.Millisecond
)

var errSlowDisk = errors.New("the disk is slow")

// A download is the sending of a range of one block.
type download struct {
	*conn
	checker
	file        *File
	start       int64 // of the block in the file
	offset, end int64 // in the block, of what is left
	number      int64 // of the next packet

	head   []byte // what goes before that
	unsent []byte // of the last
}

func (d *download) run(ctx context.Context) error {
	err := d.relay(min(d.end, d.offset+firstWindow))
	for err == nil && d.offset < d.end {
		before := d.offset
		failure := d.stream(ctx)
		if d.unsent != nil {
			err, d.unsent = d.send(d.unsent), nil
		} else if failure != nil || d.offset == before {
			err = d.relay(d.end)
		}
	}
	if err != nil {
		return err
	}
	return d.send(d.packet(nil)...)
}

// packet returns the next, which is the last if it has no data. It is good until the next call.
func (d *download) packet(data []byte) net.Buffers {
	head := d.appendHead(d.head, d.number, d.offset, data)
	d.head, d.number, d.offset = head[:0], d.number+1, d.offset+int64(len(data))
	return net.Buffers{head, data}
}

// relay sends the block up to end, from any copies.
func (d *download) relay(end int64) error {
	for window, err := range d.file.Windows(d.start+d.offset, end-d.offset) {
		for data := range slices.Chunk(window, chunk.PieceSize) {
			if err == nil {
				err = d.send(d.packet(data)...)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// stream sends what it can from the node's own replica, which may be nothing.
func (d *download) stream(ctx context.Context) error {
	at := d.start + d.offset
	for _, b := range d.file.blocks {
		own := slices.IndexFunc(b.Copies, func(c *wire.Copy) bool { return c.Peer.GetNode() == d.node.cfg.Credential.Identity.Name })
		within, length := at-b.Offset, min(d.start+d.end, b.Offset+b.Length)-at
		if length < d.end-d.offset {
			length = chunk.Start(length) // only the last chunk may be short
		}
		if own >= 0 && b.Coding == nil && within >= 0 && length > 0 && (b.Start+within)%chunk.Size == 0 {
			req := &wire.TransferRequest{Token: b.Copies[own].Peer.Token, Offset: b.Start + within, Length: length}
			return d.node.cfg.Blocks(ctx, req, &pieces{download: d, asked: time.Now()})
		}
	}
	return nil
}

// pieces takes those that the block store has checked.
type pieces struct {
	io.Reader // which a read has no use for
	download  *download
	asked     time.Time
}

func (p *pieces) Write(piece []byte) (int, error) {
	d, now := p.download, time.Now()
	parts := d.packet(piece)
	_ = d.SetWriteDeadline(now.Add(slowClient)) // fails only if closed
	if _, err := parts.WriteTo(d.Conn); err != nil {
		d.unsent = slices.Concat(parts...) // an error that is not the deadline's will come again
		return 0, err
	}
	if now.Sub(p.asked) > slowPiece {
		return 0, errSlowDisk
	}
	p.asked = time.Now()
	return len(piece), nil
}
