package cli

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/jobs/streaming"
)

type streamingFlags struct {
	streaming.Flags
	background, dryRun, verbose bool
}

func (a *app) streamingCommand() *cobra.Command {
	var f streamingFlags
	cmd := command("streaming", "Run a job given by Hadoop Streaming's flags, with one dash or two",
		"fallow job streaming -input /books -output /out/words -files map.py,reduce.py -mapper map.py -reducer reduce.py",
		a.withClient(func(ctx context.Context, c *client.Client, _ []string) error { return a.runStreaming(ctx, c, f) }))
	f.bind(cmd)

	// Cobra would take -input for five short flags.
	run := cmd.RunE
	cmd.DisableFlagParsing, cmd.Args = true, cobra.ArbitraryArgs
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := setHadoopFlags(cmd, args); err != nil {
			return err
		}
		if cmd.Flags().Changed("help") {
			return cmd.Help()
		}
		if len(f.Input) == 0 || f.Output == "" {
			return usagef("-input and -output are both needed")
		}
		return run(cmd, nil)
	}
	return cmd
}

func (f *streamingFlags) bind(cmd *cobra.Command) {
	flags := cmd.Flags()
	list := func(to *[]string, name, usage string) {
		flags.Func(name, usage, func(s string) error { *to = append(*to, s); return nil })
	}
	list(&f.Input, "input", "`paths` of files or folders, or patterns; may be repeated")
	flags.StringVar(&f.Output, "output", "", "the `folder` to make")
	flags.StringVar(&f.Mapper, "mapper", "", "a `command`, which no shell reads")
	flags.StringVar(&f.Combiner, "combiner", "", "a `command` to run on each mapper's sorted output")
	flags.StringVar(&f.Reducer, "reducer", "", "a `command`, NONE or aggregate (default: pass the pairs on)")
	flags.StringVar(&f.NumReduceTasks, "numReduceTasks", "", "the `number` of reducers, or 0 only to map (default 1)")
	flags.StringVar(&f.Partitioner, "partitioner", "", "the `class` KeyFieldBasedPartitioner or HashPartitioner")
	flags.StringVar(&f.InputFormat, "inputformat", "", "the `class` TextInputFormat, KeyValueTextInputFormat or NLineInputFormat")
	flags.StringVar(&f.OutputFormat, "outputformat", "", "the `class` TextOutputFormat")
	list(&f.File, "file", "a local `file` for each task's folder")
	list(&f.Files, "files", "local or hdfs: `files` for each task's folder, as PATH[#NAME],...")
	list(&f.Archives, "archives", "like files, but for `archives` to unpack there")
	list(&f.CacheFile, "cacheFile", "a `file` in the cluster for each task's folder")
	list(&f.CacheArchive, "cacheArchive", "an `archive` in the cluster to unpack there")
	list(&f.CmdEnv, "cmdenv", "a variable, as `NAME=VALUE`")
	list(&f.Settings, "D", "a setting, as `NAME=VALUE`")
	list(&f.Settings, "jobconf", "a `setting`, as with D")
	flags.BoolVar(&f.background, "background", false, "only print the job's id")
	flags.BoolVar(&f.dryRun, "dry-run", false, "print the job's spec instead of running it")
	flags.BoolVar(&f.verbose, "verbose", false, "print the job's spec to standard error too")
}

// setHadoopFlags reads flags as Hadoop does: a long name may have one dash, -D may be
// joined to its value, and -input and -file take all the words that follow them.
func setHadoopFlags(cmd *cobra.Command, args []string) error {
	for last := ""; len(args) > 0; args = args[1:] {
		arg := args[0]
		name, value, hasValue := strings.Cut(strings.TrimLeft(arg, "-"), "=")
		switch {
		case !strings.HasPrefix(arg, "-") && (last == "input" || last == "file"):
			name, value, hasValue = last, arg, true
		case !strings.HasPrefix(arg, "-"):
			return usagef("%q follows no flag; put a command that has arguments in quotes", arg)
		case strings.HasPrefix(arg, "-D") && name != "D":
			name, value, hasValue = "D", arg[len("-D"):], true
		case name == "h" || name == "info":
			name = "help"
		}
		switch flag := cmd.Flags().Lookup(name); {
		case flag == nil:
			return usagef("the flag -%s is not supported", name)
		case hasValue:
		case flag.NoOptDefVal != "":
			value = flag.NoOptDefVal
		case len(args) == 1:
			return usagef("%s needs a value", arg)
		default:
			args = args[1:]
			value = args[0]
		}
		if err := cmd.Flags().Set(name, value); err != nil {
			return usageError{err}
		}
		last = name
	}
	return nil
}

func (a *app) runStreaming(ctx context.Context, c *client.Client, f streamingFlags) error {
	cred, err := auth.Load(a.config)
	if err != nil {
		return err
	}
	job, err := streaming.Translate(f.Flags, streaming.Cluster{Files: c.FS(ctx), Home: "/user/" + cred.Identity.Name})
	if err != nil {
		return err
	}
	text, err := job.YAML()
	if err != nil {
		return err
	}
	if f.dryRun {
		fmt.Fprintf(a.stdout, "%s", text)
		_, err := spec.Parse("job.yaml", text)
		return err
	}
	if f.verbose {
		fmt.Fprintf(a.stderr, "%s", text)
	}
	id, err := c.SubmitSpec(ctx, job)
	if err != nil {
		return err
	}
	if fmt.Fprintln(a.stdout, id); f.background {
		return nil
	}
	return a.follow(ctx, c, id)
}
