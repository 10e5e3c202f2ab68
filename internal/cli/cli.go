// Package cli owns Fallow's commands: their flags, their output and their exit
// status. It holds no policy.
package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// An app is what all commands share.
type app struct {
	stdin      io.Reader
	stdout     *output
	stderr     io.Writer
	config     string
	patience   time.Duration
	tail       tailFlags
	json       bool
	subcluster string
}

// Main runs a command line and returns its exit status.
func Main(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal kills

	a := &app{stdin: os.Stdin, stdout: &output{w: os.Stdout}, stderr: os.Stderr}
	root := a.rootCommand()
	root.SetArgs(acceptHadoopForm(root, args))
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		err = a.stdout.err
	}
	if err == nil {
		return 0
	}
	if _, ran := errors.AsType[failure](err); !ran && a.stdout.err == nil || errors.As(err, new(usageError)) {
		fmt.Fprintf(a.stderr, "fallow: %s\nSee `%s --help`.\n", printableError(err), cmd.CommandPath())
		return exitUsage
	}
	a.report(err)
	return exitFailure
}

func (a *app) report(err error) {
	fmt.Fprintln(a.stderr, "fallow:", printableError(err))
}

// A failure is an error from a command that got as far as running. Any other
// error is cobra's, about the command line.
type failure struct{ error }

func (f failure) Unwrap() error { return f.error }

// A usageError is a fault in the command line that a command found itself.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func (a *app) rootCommand() *cobra.Command {
	root := group("fallow", "A batch cluster in the idle CPU and disk of servers that run services",
		a.demoCommand(), a.devCommand(), a.serverCommand(), a.agentCommand(), a.routerCommand(), a.statusCommand(),
		a.fsCommand(), a.mountCommand(), a.hdfsCommand(), a.jobCommand(), a.sqlCommand(), a.queuesCommand(), a.tenantsCommand(), a.nodesCommand(), a.usersCommand(), a.auditCommand(),
		a.serversCommand(), a.mountsCommand(), a.rebalanceCommand(), a.subclustersCommand(), a.routersCommand(),
		a.backupCommand(), a.restoreBackupCommand(), a.simCommand(), a.benchCommand())
	root.SilenceErrors, root.SilenceUsage = true, true
	if build, ok := debug.ReadBuildInfo(); ok {
		root.Version = cmp.Or(build.Main.Version, "unknown")
	}
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	root.PersistentFlags().StringVar(&a.config, "config", "", "credential `file` (default $FALLOW_CONFIG, else ~/.config/fallow/config)")
	root.PersistentFlags().DurationVar(&a.patience, "patience", time.Minute, "how long to wait for a server that is away or a node that is busy")
	return root
}

// group returns a command that only holds others.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			fmt.Fprint(cmd.ErrOrStderr(), cmd.Short, "\n\n", cmd.UsageString(), "\n")
			return usagef("a command is needed")
		}
		if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
			return usagef("unknown command %q; did you mean %q?", args[0], near[0])
		}
		return usagef("unknown command %q", args[0])
	}
	cmd.AddCommand(commands...)
	return cmd
}

// command returns a command whose use line also says how many arguments it
// takes: one for each word, "[OPTIONAL]" and "MANY..." as usual.
func command(use, short, example string, run func(ctx context.Context, args []string) error) *cobra.Command {
	params := strings.Fields(use)[1:]
	required := len(slices.DeleteFunc(slices.Clone(params), func(p string) bool { return p[0] == '[' }))
	return &cobra.Command{
		Use: use, Short: short, Example: "  " + strings.ReplaceAll(example, "\n", "\n  "),
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) < required || len(args) > len(params) && !strings.Contains(use, "...") {
				return fmt.Errorf("usage: %s", cmd.UseLine())
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := run(cmd.Context(), args); err != nil {
				return failure{err}
			}
			return nil
		},
	}
}

// listing gives cmd the flag --json.
func (a *app) listing(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&a.json, "json", false, "print JSON")
	return cmd
}

// withClient adapts a command that works on files or jobs.
func (a *app) withClient(run func(ctx context.Context, c *client.Client, args []string) error) func(context.Context, []string) error {
	return func(ctx context.Context, args []string) error {
		c, err := client.Dial(a.config, append(a.tail.options(), client.WithPatience(a.patience), client.WithNode(os.Getenv("FALLOW_NODE")))...)
		if err != nil {
			return err
		}
		defer func() { _ = c.Close() }()
		if err = run(ctx, c, args); err == nil {
			a.warnOfExpiry()
		}
		return err
	}
}

// An operator is a connection for the calls that the client package leaves out.
type operator struct {
	wire.ClusterClient
	io.Closer
	jobs       wire.JobsClient
	servers    wire.ServersClient
	access     wire.AccessClient
	mounts     wire.MountsClient
	credential *auth.Credential
	absent     absences
}

func dialOperator(config string, patience time.Duration) (*operator, error) {
	cred, err := auth.Load(config)
	if err != nil {
		return nil, err
	}
	leader, err := rpc.DialLeader(cred, patience)
	return &operator{wire.NewClusterClient(leader), leader, wire.NewJobsClient(leader), wire.NewServersClient(leader), wire.NewAccessClient(leader), wire.NewMountsClient(leader), cred, absences{}}, err
}

// withOperator adapts a command that works on the cluster itself.
func (a *app) withOperator(run func(ctx context.Context, o *operator, args []string) error) func(context.Context, []string) error {
	return func(ctx context.Context, args []string) error {
		o, err := dialOperator(a.config, a.patience)
		if err != nil {
			return err
		}
		defer func() { _ = o.Close() }()
		defer a.warnOfAbsences(o.absent)
		if err = run(ctx, o, args); err == nil {
			a.warnOfExpiry()
		}
		return err
	}
}

// open opens a local file, or standard input for "-".
func (a *app) open(ctx context.Context, name string) (io.ReadCloser, error) {
	if info, err := os.Stat(name); name != "-" && (err != nil || info.Mode().IsRegular() || info.IsDir()) {
		return os.Open(name)
	}
	// Waiting for a pipe or a terminal cannot be interrupted, so it is left behind.
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { w.CloseWithError(context.Cause(ctx)) })
	go func() { w.CloseWithError(a.copyStream(w, name)) }()
	return r, nil
}

func (a *app) copyStream(w io.Writer, name string) error {
	r := a.stdin
	if name != "-" {
		f, err := os.Open(name)
		if err != nil {
			return err
		}
		defer closeInput(f)
		r = f
	}
	_, err := io.CopyBuffer(w, struct{ io.Reader }{r}, make([]byte, copyBuffer))
	return err
}

// closeInput closes what was only read, and so has nothing to lose.
func closeInput(r io.Closer) { _ = r.Close() }
