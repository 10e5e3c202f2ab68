package webhdfs

import (
	"cmp"
	"crypto/rand"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/ration"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/hdfs/delegation"
	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	"github.com/fallow/fallow/internal/storage/hdfs/namenode"
)

// anonymous is who a client is that gives no name.
const anonymous = "nobody"

// A Gateway is WebHDFS as a NameNode serves it.
type Gateway struct {
	front
	names  *namenode.Service
	tokens *delegation.Keeper
	simple bool
}

// NewGateway returns a Gateway. If simple, it takes the word of a client without a token.
func NewGateway(names *namenode.Service, tokens *delegation.Keeper, simple bool) *Gateway {
	g := &Gateway{names: names, tokens: tokens, simple: simple}
	g.front = front{serve: g.serve, maxHeader: 64 << 10, stall: time.Minute, calls: ration.NewPool(512)}
	return g
}

func (g *Gateway) serve(x *exchange) error {
	who, err := g.identify(x)
	if err != nil {
		return err
	} else if err := x.admit(who.Name); err != nil {
		return err
	}
	op, err := operationOf(x.r.Method, x.op)
	if err != nil {
		return err
	} else if op.needs != "" {
		if err := x.need(op.needs); err != nil {
			return err
		}
	}
	x.ctx = rpc.Arrive(x.ctx, who, x.conn.RemoteAddr(), rand.Text(), false)
	return op.serve(g, x)
}

func (g *Gateway) identify(x *exchange) (auth.Identity, error) {
	token, as := x.given.Get("delegation"), x.given.Get("doas")
	if token == "" && !g.simple && (x.op == "RENEWDELEGATIONTOKEN" || x.op == "CANCELDELEGATIONTOKEN") {
		token = x.given.Get("token") // Java shows no other
	}
	switch {
	case token != "":
		t, err := delegation.ParseURL(token)
		if err != nil {
			return auth.Identity{}, err
		}
		who, until, err := g.tokens.Verify(t)
		if x.until = until; err == nil && as != "" && as != who.Name {
			err = exception.AccessControl.Newf("the token is %s's, and cannot be used to act as %.300q", who.Name, as)
		}
		return who, err
	case !g.simple:
		return auth.Identity{}, security.Newf("this cluster needs a token: get one with `fallow users token --format url`, and add delegation=TOKEN to the URL")
	case mayBeFromPage(x.r):
		return auth.Identity{}, exception.AccessControl.Newf("a web page may have sent this request, so it needs a token; to browse without one, type the gateway's IP address")
	}
	name := cmp.Or(as, x.given.Get("user.name"), anonymous)
	return auth.Identity{Role: auth.Claimed, Name: name}, auth.CheckName("user", name)
}

// mayBeFromPage reports whether some site's page could have had a browser send r, and could make
// a change or see the reply by it. Browsers name the origin of all but a plain GET. A page sees
// the reply to that only if it has had its own host's name resolve to here, and it can then
// disguise every header but the presence of Accept-Language.
func mayBeFromPage(r *http.Request) bool {
	host := (&url.URL{Host: r.Host}).Hostname()
	_, err := netip.ParseAddr(host)
	named, site := err != nil && host != "localhost", r.Header.Get("Sec-Fetch-Site")
	return r.Header["Origin"] != nil || site != "" && site != "none" || named && r.Header["Accept-Language"] != nil
}
