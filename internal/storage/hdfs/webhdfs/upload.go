package webhdfs

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"github.com/fallow/fallow/internal/storage/hdfs"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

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
	} else if err := d.node.Store(x.ctx, x.ticket, create, x, x.r.ContentLength); err != nil {
		return err
	}
	x.w.Header().Set("Location", (&url.URL{Scheme: "hdfs", Host: x.given.Get(gatewayParameter), Path: x.path}).String())
	x.begin(http.StatusCreated, binaryType, 0)
	return nil
}

func (d *door) append(x *exchange) error {
	return x.done(nil, d.node.Store(x.ctx, x.ticket, nil, x, x.r.ContentLength))
}
