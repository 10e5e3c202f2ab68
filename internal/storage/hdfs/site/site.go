// Package site says what Hadoop's clients must be told to reach a cluster: their
// configuration files, and the names under which they look for a token.
package site

import (
	"context"
	"io/fs"
	"net"
	"regexp"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/storage/hdfs/delegation"
)

// A Site is a cluster as a client sees it: one nameservice, whose namenodes are the gateways.
type Site struct {
	Nameservice string
	Gateways    []string // as host:port
	Simple      bool     // none of them needs a token
}

// A nameservice is a URL's host, which some clients put in lower case, and a part of dotted keys.
var validNameservice = regexp.MustCompile(`^[a-z]([a-z0-9-]{0,61}[a-z0-9])?$`)

// CheckNameservice refuses a name that not every client could use.
func CheckNameservice(name string) error {
	if !validNameservice.MatchString(name) {
		return fault.Newf(fs.ErrInvalid, "%q is not a valid nameservice: use up to 63 lower-case letters, digits and inner hyphens, with a letter first", name)
	}
	return nil
}

// Labels returns all that a client may look for a token by. Given a gateway's address in
// place of the nameservice, Java looks for its IP address, and others for what they were given.
func (s Site) Labels(ctx context.Context, resolve func(ctx context.Context, host string) ([]string, error)) []delegation.Label {
	var addrs []string
	for _, gateway := range s.Gateways {
		host, port, _ := net.SplitHostPort(gateway)
		names, _ := resolve(ctx, host) // a name that is unknown here is of use under the nameservice
		if names = append(names, host, strings.ToLower(host)); slices.Contains(names, "127.0.0.1") {
			names = append(names, "localhost")
		}
		for _, name := range names {
			addrs = append(addrs, net.JoinHostPort(name, port))
		}
	}
	slices.Sort(addrs)
	labels := []delegation.Label{{Kind: delegation.HDFS, Service: "ha-hdfs:" + s.Nameservice}, {Kind: delegation.WebHDFS, Service: "ha-webhdfs:" + s.Nameservice}}
	for _, addr := range slices.Compact(addrs) {
		labels = append(labels, delegation.Label{Kind: delegation.HDFS, Service: addr}, delegation.Label{Kind: delegation.WebHDFS, Service: addr})
	}
	return labels
}
