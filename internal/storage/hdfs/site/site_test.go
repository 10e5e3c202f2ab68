package site

import (
	"context"
	"encoding/xml"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/storage/hdfs/delegation"
)

func TestTokenIsUnderEveryNameOfAGateway(t *testing.T) {
	s := Site{Nameservice: "lake", Gateways: []string{"One.example:8020", "127.0.0.1:9000", "unknown.example:8020"}}
	services := map[string][]string{}
	for _, l := range s.Labels(t.Context(), func(_ context.Context, host string) ([]string, error) {
		if host == "One.example" {
			return []string{"192.0.2.1", "192.0.2.2"}, nil
		}
		return nil, errors.New("no such host")
	}) {
		services[l.Kind] = append(services[l.Kind], l.Service)
	}
	addrs := strings.Fields("127.0.0.1:9000 192.0.2.1:8020 192.0.2.2:8020 One.example:8020 localhost:9000 one.example:8020 unknown.example:8020")
	for kind, logical := range map[string]string{delegation.HDFS: "ha-hdfs:lake", delegation.WebHDFS: "ha-webhdfs:lake"} {
		if want := append([]string{logical}, addrs...); !slices.Equal(services[kind], want) {
			t.Errorf("%s is under %q, want %q", kind, services[kind], want)
		}
	}
}

func TestFilesLeadFromTheDefaultToEachGateway(t *testing.T) {
	for simple, authentication := range map[bool]string{true: "simple", false: "SIMPLE"} {
		s, conf := Site{"lake", []string{"a:1", "<b>:2"}, simple}, map[string]string{}
		for _, f := range s.Files() {
			var parsed struct {
				List []property `xml:"property"`
			}
			if err := xml.Unmarshal(f.Text, &parsed); err != nil {
				t.Fatal(f.Name, err)
			}
			for _, p := range parsed.List {
				conf[p.Name] = p.Value
			}
		}
		name := strings.TrimPrefix(conf["fs.defaultFS"], "hdfs://")
		for _, key := range []string{"dfs.namenode.rpc-address.", "dfs.namenode.http-address."} {
			var addrs []string
			for id := range strings.SplitSeq(conf["dfs.ha.namenodes."+name], ",") {
				addrs = append(addrs, conf[key+name+"."+id])
			}
			if !slices.Equal(addrs, s.Gateways) {
				t.Errorf("%s leads to %q", key, addrs)
			}
		}
		if conf["dfs.nameservices"] != name || conf["dfs.client.failover.proxy.provider."+name] == "" || conf["hadoop.security.authentication"] != authentication {
			t.Errorf("with simple %v, the files say %q", simple, conf)
		}
	}
}
