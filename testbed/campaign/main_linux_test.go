package campaign

import (
	"flag"
	"fmt"
	"os"
	"testing"

	"github.com/fallow/fallow/internal/cli"
)

var (
	seedFlag   = flag.Uint64("seed", 1, "decides the faults and the clients' calls")
	faultsFlag = flag.Int("faults", 0, "inject at least this many faults")
	logsFlag   = flag.String("logs", "", "keep the logs in this folder, given by its absolute path")
)

// roleVar makes the test binary a daemon or a client, with the race detector if
// the tests have it.
const roleVar = "CAMPAIGN_ROLE"

func TestMain(m *testing.M) {
	switch os.Getenv(roleVar) {
	case "fallow":
		os.Exit(cli.Main(os.Args[1:]))
	case "client":
		if err := runClient(os.Stdin, os.Stdout); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
	default:
		os.Exit(m.Run())
	}
}
