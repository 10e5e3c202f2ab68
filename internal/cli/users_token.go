package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/storage/hdfs/delegation"
	"github.com/fallow/fallow/internal/wire"
)

const day = 24 * time.Hour

type tokenFlags struct {
	out, format string
	life        lifetime
	nameservice nameservice
}

func (a *app) tokenCommand() *cobra.Command {
	f := tokenFlags{life: lifetime(7 * day), nameservice: "fallow"}
	cmd := command("token [NAME]", "Make a token with which Hadoop's clients act as you, or for an admin as another user",
		"fallow users token -o my.token && export HADOOP_TOKEN_FILE_LOCATION=$PWD/my.token\n"+
			"fallow users token etl --life 30d -o etl.token\nfallow users token --format url",
		func(ctx context.Context, args []string) error {
			switch {
			case f.format != "file" && f.format != "url":
				return usagef("--format must be file or url, not %q", f.format)
			case f.format == "file" && f.out == "" && isTerminal(a.stdout.w):
				return usagef("a token file is not for a terminal; give -o FILE, or --format url")
			}
			return a.withOperator(func(ctx context.Context, o *operator, args []string) error {
				return a.makeToken(ctx, o, append(args, o.credential.Identity.Name)[0], f)
			})(ctx, args)
		})
	cmd.Flags().StringVarP(&f.out, "out", "o", "", "write it to this `file`, which only you can read")
	cmd.Flags().StringVar(&f.format, "format", "file", "file, for HADOOP_TOKEN_FILE_LOCATION; or url, for WebHDFS's delegation=")
	cmd.Flags().Var(&f.life, "life", "how long it is good for, such as 12h or 30d")
	cmd.Flags().Var(&f.nameservice, "nameservice", "the cluster's name in the clients' configuration")
	return cmd
}

func (a *app) makeToken(ctx context.Context, o *operator, user string, f tokenFlags) error {
	ask := o.access.OwnToken
	if user != o.credential.Identity.Name {
		ask = o.access.GrantToken
	}
	resp, err := ask(ctx, &wire.TokenRequest{Name: wire.Text(user), Seconds: int64(time.Duration(f.life) / time.Second)})
	if err != nil {
		return err
	}
	token := delegation.Token{Identifier: resp.Identifier, Password: resp.Password}
	text := []byte(token.URL() + "\n")
	if f.format == "file" {
		s, err := a.findGateways(ctx, o.credential, f.nameservice)
		if err != nil {
			a.report(fmt.Errorf("the token will be found only for hdfs://%s: %w", s.Nameservice, err))
		}
		text = token.File(s.Labels(ctx, net.DefaultResolver.LookupHost))
	}
	if err := a.writeSecret(f.out, text, f.format == "file"); err != nil {
		return err
	}
	expires := clock(time.Unix(resp.Expires, 0))
	if resp.Shortened {
		a.report(fmt.Errorf("the token expires at %s, sooner than was asked, since its credential does", expires))
	}
	if user != o.credential.Identity.Name {
		fmt.Fprintf(a.stderr, "The token is credential %d of %s, and expires at %s.\n", resp.Serial, user, expires)
	}
	return nil
}

// writeSecret writes to standard output if path is empty. Any file that results is its owner's alone.
func (a *app) writeSecret(path string, text []byte, binary bool) (err error) {
	w := a.stdout.w
	if path != "" {
		if info, err := os.Lstat(path); err != nil || info.Mode().IsRegular() {
			return writeError(path, atomicfile.Write(path, text))
		}
		var f *os.File // a link, a pipe or a device, which must not be replaced
		if f, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, f.Close()) }()
		if w = f; binary && isTerminal(f) {
			return usagef("a token file is not for a terminal, which %s is", path)
		}
	}
	if f, ok := w.(*os.File); ok {
		if info, err := f.Stat(); err == nil && info.Mode().IsRegular() && info.Mode().Perm()&0o077 != 0 {
			if err := f.Chmod(0o600); err != nil {
				return fmt.Errorf("others could read the token: %w", err)
			}
		}
	}
	_, err = w.Write(text)
	return err
}

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// A lifetime is a duration that may be given in days.
type lifetime time.Duration

func (l *lifetime) Type() string { return "duration" }

func (l *lifetime) String() string {
	if d := time.Duration(*l); d%day != 0 {
		return d.String()
	}
	return fmt.Sprintf("%dd", time.Duration(*l)/day)
}

func (l *lifetime) Set(s string) error {
	d, err := time.ParseDuration(s)
	if number, ok := strings.CutSuffix(s, "d"); ok {
		var days uint64
		days, err = strconv.ParseUint(number, 10, 16)
		d = time.Duration(days) * day
	}
	if err != nil || d < time.Second {
		return errors.New("give a time of at least a second, such as 90m, 12h or 30d")
	}
	*l = lifetime(d)
	return nil
}
