package campaign

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"sync/atomic"
)

// A network gives each host a namespace, and routes between them in the sandbox's
// own, which has no way out. The test itself is on the router, so it is never cut off.
type network struct{ cuts atomic.Int64 }

func newNetwork() (*network, error) {
	if _, err := tool("", "ip", "link", "set", "lo", "up"); err != nil {
		return nil, err
	}
	return new(network), os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0)
}

// attach makes h the nth host.
func (*network) attach(h *host, n int) error {
	h.addr, h.netns = fmt.Sprintf("10.0.%d.2", n), "/run/netns/"+h.name
	const router = `netns add %[1]s
		link add %[1]s type veth peer name eth0 netns %[1]s
		addr add 10.0.%[2]d.1/24 dev %[1]s
		link set %[1]s up
`
	const own = `link set lo up
		addr add 10.0.%[1]d.2/24 dev eth0
		link set eth0 up
		route add 10.0.0.0/16 via 10.0.%[1]d.1
`
	if _, err := tool(fmt.Sprintf(router, h.name, n), "ip", "-batch", "-"); err != nil {
		return err
	}
	_, err := tool(fmt.Sprintf(own, n), "nsenter", "--net="+h.netns, "ip", "-batch", "-")
	return err
}

// A flow is the packets from some hosts to others.
type flow struct{ from, to []*host }

func between(a, b []*host) []flow { return []flow{{a, b}, {b, a}} }

var counted = regexp.MustCompile(`packets [1-9]`)

// cut drops the flows while wait runs, and reports whether they had any packets.
func (n *network) cut(flows []flow, wait func()) (dropped bool, err error) {
	table := fmt.Sprint("table ip cut", n.cuts.Add(1))
	rules := table + " { chain forward { type filter hook forward priority 0\n"
	for _, f := range flows {
		rules += fmt.Sprintf("ip saddr {%s} ip daddr {%s} counter drop\n", addrs(f.from), addrs(f.to))
	}
	if _, err := tool(rules+"}\n}\n", "nft", "-f", "-"); err != nil {
		return false, err
	}
	wait()
	listing, err := tool("", "nft", "list "+table)
	if err == nil {
		_, err = tool("", "nft", "delete "+table)
	}
	return counted.MatchString(listing), err
}

func addrs(hosts []*host) string {
	var list []string
	for _, h := range hosts {
		list = append(list, h.addr)
	}
	return strings.Join(list, ",")
}
