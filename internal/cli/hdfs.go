package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/hdfs/site"
	"github.com/fallow/fallow/internal/wire"
)

// signpostTimeout is how long a server has to say whether it is a gateway.
const signpostTimeout = 10 * time.Second

var errNoGateway = errors.New("no server or router of this credential file serves HDFS; start them with `--hdfs HOST:PORT`, " +
	"or if others do, see `fallow users point`")

func (a *app) hdfsCommand() *cobra.Command {
	var out string
	name := nameservice("fallow")
	config := command("config", "Print the core-site.xml and hdfs-site.xml with which Hadoop's clients reach this cluster",
		"fallow hdfs config --out conf\nHADOOP_CONF_DIR=conf hadoop fs -ls /", func(ctx context.Context, _ []string) error {
			cred, err := auth.Load(a.config)
			if err != nil {
				return err
			}
			s, err := a.findGateways(ctx, cred, name)
			if err != nil {
				return err
			}
			if out != "" {
				return writeSite(out, s.Files())
			}
			for _, f := range s.Files() {
				fmt.Fprintf(a.stdout, "%s", f.Text)
			}
			return nil
		})
	config.Flags().StringVar(&out, "out", "", "write the two files in this `folder` instead")
	config.Flags().Var(&name, "nameservice", "the cluster's name in URLs, as in hdfs://fallow/data")
	return group("hdfs", "Set up Hadoop's clients", config)
}

type nameservice string

func (n *nameservice) String() string { return string(*n) }
func (n *nameservice) Type() string   { return "name" }

func (n *nameservice) Set(s string) error {
	*n = nameservice(s)
	return site.CheckNameservice(s)
}

// writeSite replaces only files that it has written, since Hadoop's own have the same names.
func writeSite(dir string, files []site.File) error {
	for _, f := range files {
		path := filepath.Join(dir, f.Name)
		if old, err := os.ReadFile(path); err == nil && !bytes.Contains(old, []byte(site.Signature)) {
			return fmt.Errorf("%s is not %s; move it away, or choose another folder", path, site.Signature)
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	err := os.MkdirAll(dir, 0o777)
	for i := 0; i < len(files) && err == nil; i++ {
		err = os.WriteFile(filepath.Join(dir, files[i].Name), files[i].Text, 0o666)
	}
	return err
}

// findGateways warns of the servers or routers that it leaves out. With an error, the site has none.
func (a *app) findGateways(ctx context.Context, cred *auth.Credential, name nameservice) (site.Site, error) {
	s := site.Site{Nameservice: string(name)}
	posts := readSignposts(ctx, cred, min(a.patience, signpostTimeout))
	var silences []error
	var simple, strict bool
	for _, addr := range slices.Sorted(maps.Keys(posts)) {
		if p := posts[addr]; p.err != nil {
			silences = append(silences, fmt.Errorf("this leaves out %s: %w", addr, p.err))
		} else if p.Hdfs != "" {
			s.Gateways, simple, strict = append(s.Gateways, p.Hdfs), simple || p.HdfsSimple, strict || !p.HdfsSimple
		}
	}
	if len(silences) == len(posts) {
		return s, errors.Unwrap(silences[0])
	}
	for _, err := range silences {
		a.report(err)
	}
	if s.Gateways == nil {
		return s, errNoGateway
	}
	if simple && strict {
		a.report(errors.New("some gateways need a token and some do not; give them all the same --hdfs-auth"))
	}
	slices.Sort(s.Gateways)
	s.Gateways, s.Simple = slices.Compact(s.Gateways), !strict
	return s, nil
}

type signpost struct {
	*wire.Whereabouts
	err error
}

// readSignposts asks those in cred, and then any others that they name.
func readSignposts(ctx context.Context, cred *auth.Credential, timeout time.Duration) map[string]*signpost {
	posts := map[string]*signpost{}
	ask := func(addrs []string) {
		ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("no answer in %v", timeout))
		defer cancel()
		var asking sync.WaitGroup
		for _, addr := range addrs {
			if p := new(signpost); posts[addr] == nil {
				posts[addr] = p
				asking.Go(func() { p.Whereabouts, p.err = rpc.ReadSignpost(ctx, cred, addr) })
			}
		}
		asking.Wait()
	}
	ask(cred.Servers())
	var named []string
	for _, p := range posts {
		named = append(named, p.GetServers()...)
	}
	ask(named)
	return posts
}
