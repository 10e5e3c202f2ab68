package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/jobs/sql/script"
)

// A sqlRun is what the flags, and at the prompt earlier statements, say about a script.
type sqlRun struct {
	*app
	format     string
	parameters parameters
	opts       client.QueryOptions
}

func (a *app) sqlCommand() *cobra.Command {
	s := &sqlRun{app: a, parameters: parameters{}, opts: client.QueryOptions{Settings: map[string]string{}}}
	var file, job string
	cmd := command("sql [QUERY]", "Run SQL from an argument, a file, standard input or a prompt",
		`fallow sql "SELECT region, sum(total) FROM '/raw/sales/*.csv' GROUP BY region"`+
			"\nfallow sql -f report.sql --param day=2030-01-31 --format csv\nfallow sql --job job-12",
		func(ctx context.Context, args []string) error {
			if a.json {
				s.format = "json"
			}
			defer survivePipe()()
			switch stdin, _ := a.stdin.(*os.File); {
			case len(args) > 0 && file+job != "":
				return usagef("give only one of QUERY, --file and --job")
			case len(args) > 0 && spec.IsSQL(args[0]) && !strings.ContainsAny(args[0], " \n"):
				return usagef("to run the file %s, put -f before it", args[0])
			case len(args) > 0:
				return s.script(ctx, "query", []byte(args[0]))
			case job != "":
				return a.withClient(func(ctx context.Context, c *client.Client, _ []string) error {
					return a.printAnswers(ctx, c, job, s.format)
				})(ctx, nil)
			case file == "" && stdin != nil && term.IsTerminal(int(stdin.Fd())):
				return a.withClient(func(ctx context.Context, c *client.Client, _ []string) error {
					return s.prompt(ctx, c, stdin)
				})(ctx, nil)
			}
			text, err := a.readSpec(ctx, cmp.Or(file, "-"))
			if err != nil {
				return err
			}
			if file == "" || file == "-" {
				file = "stdin"
			}
			return s.script(ctx, file, text)
		})
	flags := a.listing(cmd).Flags()
	flags.StringVarP(&file, "file", "f", "", "run the script in this `file`, or - for standard input")
	flags.StringVar(&job, "job", "", "print the answers of the job with this `id`, which was submitted as a .sql file")
	flags.Func("set", "begin with this setting, as `name=value`; may be repeated", func(pair string) error { return addPair(s.opts.Settings, pair) })
	flags.StringVar(&s.opts.Queue, "queue", "", "run in the queue of this `name`")
	priorityFlag(cmd, &s.opts.Priority)
	formatFlag(cmd, &s.format)
	s.parameters.flag(cmd)
	cmd.MarkFlagsMutuallyExclusive("format", "json")
	for _, other := range []string{"file", "param", "set", "queue", "priority"} {
		cmd.MarkFlagsMutuallyExclusive("job", other)
	}
	return cmd
}

// survivePipe makes a write to a closed pipe fail instead of killing the process, which
// would leave the job running. It returns what undoes that.
func survivePipe() func() {
	pipes := make(chan os.Signal, 1)
	signal.Notify(pipes, syscall.SIGPIPE)
	return func() { signal.Stop(pipes) }
}

func addPair(to map[string]string, pair string) error {
	name, value, found := strings.Cut(pair, "=")
	if name = strings.ToLower(name); !found || name == "" {
		return errors.New("write name=value")
	}
	to[name] = value
	return nil
}

// parameters has the text that --param gives to each.
type parameters map[string]string

func (p parameters) flag(cmd *cobra.Command) {
	cmd.Flags().Func("param", "give the script's $name some text, as `name=value`; may be repeated", func(pair string) error {
		if _, err := script.Constant(&pair, ""); err != nil {
			return errors.New("not UTF-8 text")
		}
		return addPair(p, pair)
	})
}

func (p parameters) values() map[string]any {
	values := map[string]any{}
	for name, text := range p {
		values[name] = text
	}
	return values
}

func (p parameters) constants() map[string]string {
	constants := map[string]string{}
	for name, text := range p {
		constants[name], _ = script.Constant(&text, "") // the flag has checked it
	}
	return constants
}

// checkScript finds the faults that need no cluster, and reports whether the script writes.
func checkScript(file string, text []byte, p parameters) (writes bool, err error) {
	job, err := spec.ParseSQL(file, text)
	if err != nil {
		return false, err
	}
	if job.Schedule != nil {
		return false, job.Errorf(job.Script.Header.Text.Line(), "this script has a SCHEDULE; register it with `fallow job run FILE.sql`")
	}
	statements, err := job.Statements(p.constants())
	return slices.ContainsFunc(statements, func(s script.Statement) bool {
		switch s.(type) {
		case script.Query, script.Explain, script.Describe, script.ShowTables, script.Set:
			return false
		}
		return true
	}), err
}

func (s *sqlRun) script(ctx context.Context, file string, text []byte) error {
	writes, err := checkScript(file, text, s.parameters)
	if err != nil {
		return err
	}
	return s.withClient(func(ctx context.Context, c *client.Client, _ []string) error {
		return quietOnPipe(s.run(ctx, c, file, string(text), s.parameters, writes))
	})(ctx, nil)
}

// run prints a script's answers, and keeps its settings for the next.
func (s *sqlRun) run(ctx context.Context, c *client.Client, file, text string, p parameters, writes bool) error {
	out := s.newAnswerPrinter(s.format)
	opts := s.opts
	opts.File, opts.Parameters, opts.Progress = file, p.values(), out.waiting
	rows, err := c.Query(ctx, text, &opts)
	if err != nil {
		return interrupted(ctx, err, "interrupted")
	}
	if err = out.print(rows); errors.Is(err, syscall.EPIPE) && writes {
		// That nobody wants more rows is no reason to leave tables unwritten.
		for more := true; more; {
			more = rows.NextResultSet()
		}
		out.clearProgress()
		err = cmp.Or(rows.Err(), err)
	}
	if err := rows.Close(); err != nil {
		s.report(err)
		if ctx.Err() != nil {
			return fmt.Errorf("interrupted; see `fallow job show %s`", rows.JobID())
		}
	}
	if err == nil {
		s.opts.Settings = rows.Settings()
	}
	if rows.JobID() == "" {
		return interrupted(ctx, err, "interrupted")
	}
	return interrupted(ctx, err, "interrupted; "+rows.JobID()+" has ended")
}

// interrupted rewords an error that comes of a signal.
func interrupted(ctx context.Context, err error, message string) error {
	if err != nil && ctx.Err() != nil {
		return errors.New(message)
	}
	return err
}

func quietOnPipe(err error) error {
	if errors.Is(err, syscall.EPIPE) {
		return nil
	}
	return err
}

// printAnswers prints those of a submitted job.
func (a *app) printAnswers(ctx context.Context, c *client.Client, id, format string) error {
	rows, err := c.Answers(ctx, id)
	if err != nil {
		return err
	}
	defer closeInput(rows)
	return interrupted(ctx, quietOnPipe(a.newAnswerPrinter(format).print(rows)), "interrupted, which does nothing to "+id)
}

// readSpec reads a file or standard input, up to just over what a job may have.
func (a *app) readSpec(ctx context.Context, name string) ([]byte, error) {
	r, err := a.open(ctx, name)
	if err != nil {
		return nil, err
	}
	defer closeInput(r)
	return io.ReadAll(io.LimitReader(r, spec.MaxSize+1))
}
