package webhdfs

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"github.com/fallow/fallow/internal/ration"
	"github.com/fallow/fallow/internal/storage/hdfs"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// smallUpload bytes are taken from anyone at once, so that a stream costs little for being open.
const smallUpload = 64 << 10

// largeUploads each hold a writer's buffers.
var largeUploads = ration.NewPool(16)

// creation returns the file that CREATE asks for. Java always names a block size and a number of
// replicas, so the usual ones are taken to leave the matter to the folder.
func (r *request) creation() (*wire.CreateRequest, error) {
	create := &wire.CreateRequest{Mode: r.modeOr(fileMode), Overwrite: r.overwrite || slices.Contains(r.createFlags, "OVERWRITE"), NoParents: !r.parents}
	if r.replicas != namespace.DefaultReplicas || slices.Contains(r.createFlags, "SHOULD_REPLICATE") {
		create.Replicas = uint32(r.replicas)
	}
	if r.blockSize%hdfs.ChunkSize != 0 {
		return nil, invalid("blocksize", fmt.Sprintf("it must be a multiple of %d", hdfs.ChunkSize))
	} else if r.blockSize != namespace.DefaultBlockSize {
		create.BlockSize = r.blockSize
	}
	return create, nil
}

func (d *door) create(x *exchange) error {
	create, err := x.creation()
	if err != nil {
		return err
	} else if err := d.store(x, create); err != nil {
		return err
	}
	x.w.Header().Set("Location", (&url.URL{Scheme: "hdfs", Host: x.given.Get(gatewayParameter), Path: x.path}).String())
	x.begin(http.StatusCreated, binaryType, 0)
	return nil
}

func (d *door) append(x *exchange) error {
	return x.done(nil, d.store(x, nil))
}

func (d *door) store(x *exchange, create *wire.CreateRequest) error {
	body := &upload{exchange: x}
	defer func() {
		if body.large {
			largeUploads.Give(x.user)
		}
	}()
	return d.node.Store(x.ctx, x.ticket, create, body, 0)
}

// An upload is a body that waits its turn once it proves large.
type upload struct {
	*exchange
	size  int64
	large bool
}

func (u *upload) Read(p []byte) (int, error) {
	if u.size > smallUpload && !u.large {
		if err := largeUploads.Take(u.ctx, u.user); err != nil {
			return 0, err
		}
		u.large = true
	}
	n, err := u.exchange.Read(p)
	u.size += int64(n)
	return n, err
}
