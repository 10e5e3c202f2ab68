package cli

import (
	"regexp"
	"slices"

	"github.com/spf13/cobra"
)

// hadoopNames are what `hadoop fs` also calls these commands.
var hadoopNames = map[string][]string{"put": {"copyFromLocal"}, "get": {"copyToLocal"}, "append": {"appendToFile"}}

var hadoopCommand = regexp.MustCompile(`^-[a-zA-Z]{2,}$`)

// acceptHadoopForm turns "fs -rm -skipTrash" into "fs rm --skip-trash".
func acceptHadoopForm(root *cobra.Command, args []string) []string {
	at := slices.Index(args, "fs") + 1
	if cmd, _, _ := root.Find(args[:at]); cmd.Name() != "fs" {
		return args
	}
	accepted := slices.Clone(args[:at])
	for i, arg := range args[at:] {
		switch {
		case arg == "--":
			return append(accepted, args[at+i:]...)
		case arg == "-skipTrash":
			arg = "--skip-trash"
		case arg == "-help":
			arg = "--help"
		case i == 0 && hadoopCommand.MatchString(arg):
			arg = arg[1:]
		}
		accepted = append(accepted, arg)
	}
	return accepted
}

var urlStart = regexp.MustCompile(`^[a-z][a-z0-9]*://[^/]*/?`)

// refuseURLs keeps hdfs://host/logs from being taken for a folder called "hdfs:".
func refuseURLs(_ *cobra.Command, args []string) error {
	for _, arg := range args {
		if start := urlStart.FindString(arg); start != "" {
			return usagef("%s is a URL; give a path, such as /%s", arg, arg[len(start):])
		}
	}
	return nil
}
