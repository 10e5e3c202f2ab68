package daemontest

import (
	"os"
	"testing"
)

// Long reports whether tests are to run at their full size, as they do in .ci/run.
func Long() bool { return os.Getenv("FALLOW_LONG_TESTS") != "" && !testing.Short() }
