package site

import (
	"encoding/xml"
	"fmt"
	"strings"
)

// Signature is in each file that Files returns.
const Signature = "from `fallow hdfs config`"

// A File is one of those in HADOOP_CONF_DIR.
type File struct {
	Name string
	Text []byte
}

type property struct {
	Name  string `xml:"name"`
	Value string `xml:"value"`
	Why   string `xml:"description,omitempty"`
}

// Files returns core-site.xml and hdfs-site.xml.
func (s Site) Files() []File {
	return []File{render("core-site.xml", s.core()), render("hdfs-site.xml", s.hdfs())}
}

func (s Site) core() []property {
	authentication := property{"hadoop.security.authentication", "simple", ""}
	if !s.Simple {
		authentication.Value = "SIMPLE"
		authentication.Why = "Keep the capitals. Java ignores them, and sends its token. hdfs-native sends one only if this is not simple in lower case."
	}
	return []property{
		{"fs.defaultFS", "hdfs://" + s.Nameservice, ""},
		authentication,
		{"ipc.client.connect.timeout", "5000", "Milliseconds before a gateway that does not answer is left for the next."},
	}
}

func (s Site) hdfs() []property {
	var ids []string
	var addresses []property
	for i, addr := range s.Gateways {
		ids = append(ids, fmt.Sprint("nn", i+1))
		of := s.Nameservice + "." + ids[i]
		addresses = append(addresses, property{"dfs.namenode.rpc-address." + of, addr, ""}, property{"dfs.namenode.http-address." + of, addr, ""})
	}
	list := append([]property{
		{"dfs.nameservices", s.Nameservice, ""},
		{"dfs.ha.namenodes." + s.Nameservice, strings.Join(ids, ","), "Each of them serves every call."},
	}, addresses...)
	list = append(list, property{"dfs.client.failover.proxy.provider." + s.Nameservice, "org.apache.hadoop.hdfs.server.namenode.ha.ConfiguredFailoverProxyProvider", ""})
	for _, client := range []string{"dfs.client.", "dfs.http.client."} {
		list = append(list,
			property{client + "failover.sleep.base.millis", "50", "Try again soon, and for about a minute in all."},
			property{client + "failover.sleep.max.millis", "2000", ""},
			property{client + "failover.max.attempts", "40", ""},
			property{client + "retry.max.attempts", "40", ""})
	}
	return append(list, property{"dfs.client.write.max-packets-in-flight", "1024", "A packet is acknowledged only once it is durable, so a writer needs a wide window."})
}

func render(name string, list []property) File {
	body, _ := xml.MarshalIndent(struct { // strings always encode
		XMLName xml.Name   `xml:"configuration"`
		List    []property `xml:"property"`
	}{List: list}, "", "  ")
	return File{name, fmt.Appendf(nil, "%s<!-- %s, %s -->\n%s\n", xml.Header, name, Signature, body)}
}
