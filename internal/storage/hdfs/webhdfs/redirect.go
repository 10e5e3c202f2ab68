package webhdfs

import (
	"encoding/hex"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	"github.com/fallow/fallow/internal/storage/hdfs/namenode"
)

// gatewayParameter tells a node the address under which to report a new file.
const gatewayParameter = "namenoderpcaddress"

func (g *Gateway) open(x *exchange) error {
	to, err := g.names.ReferReader(x.ctx, x.path, x.offset, x.avoid, x.until)
	if err != nil {
		return err
	} else if x.offset > 0 && x.offset >= to.File.Size {
		return outOfRange(x, to.File.Size)
	}
	return x.redirect(to, "offset", "length")
}

func outOfRange(x *exchange, size int64) error {
	return exception.IO.Newf("Offset=%d out of the range [0, %d) of %s", x.offset, size, x.path)
}

func (g *Gateway) checksum(x *exchange) error {
	to, err := g.names.ReferReader(x.ctx, x.path, 0, x.avoid, x.until)
	if err != nil {
		return err
	}
	return x.redirect(to)
}

func (g *Gateway) create(x *exchange) error {
	if _, err := x.creation(); err != nil {
		return err
	}
	to, err := g.names.ReferWriter(x.ctx, x.path, x.avoid, x.until)
	if err != nil {
		return err
	}
	x.given.Set(gatewayParameter, x.r.Host)
	return x.redirect(to, "overwrite", "permission", "replication", "blocksize", "createparent", "createflag", gatewayParameter)
}

func (g *Gateway) append(x *exchange) error {
	if _, err := g.stat(x); err != nil {
		return err
	}
	to, err := g.names.ReferWriter(x.ctx, x.path, x.avoid, x.until)
	if err != nil {
		return err
	}
	return x.redirect(to)
}

// redirect sends the client to a node with a ticket, and with those parameters that are named.
func (x *exchange) redirect(to namenode.Referral, kept ...string) error {
	query := url.Values{"ticket": {hex.EncodeToString(to.Ticket)}}
	for _, name := range kept {
		if x.given.Has(name) {
			query.Set(name, x.given.Get(name))
		}
	}
	target := location(to.Addr, x.op, path.Clean(x.path), query)
	if x.noRedirect {
		return x.reply("Location", target)
	}
	x.w.Header().Set("Location", target)
	x.begin(http.StatusTemporaryRedirect, binaryType, 0)
	return nil
}

// location has the word CREATE nowhere but as the operation, since older releases of fsspec
// replace it with APPEND throughout.
func location(addr, op, p string, query url.Values) string {
	hide := strings.NewReplacer("CREATE", "CREAT%45").Replace
	node := url.URL{Scheme: "http", Host: strings.ToLower(addr)}
	return node.String() + hide((&url.URL{Path: prefix + p}).EscapedPath()) + "?op=" + op + "&" + hide(query.Encode())
}
