package campaign

import (
	"testing"
	"time"

	"github.com/fallow/fallow/internal/daemon/daemontest"
)

func TestCampaign(t *testing.T) {
	if !inSandbox() {
		err := trySandbox()
		if err == nil {
			rerunInSandbox(t)
			return
		}
		for _, k := range allKinds {
			if k.sandboxed {
				t.Logf("leaving out %q", k.name)
			}
		}
		t.Logf("those need a sandbox, and %v", err)
	}

	faults, span := 1, 6*time.Second
	switch {
	case *faultsFlag > 0:
		// Only those count that are seen to take effect.
		faults, span = *faultsFlag+*faultsFlag/10, 24*time.Second
	case daemontest.Long():
		faults, span = 70, 15*time.Second
	case testing.Short():
		span = 2 * time.Second
	}
	t.Logf("seed %d", *seedFlag)
	for _, f := range newCluster(t, executable(t)).run(*seedFlag, plan(*seedFlag, faults, span, inSandbox())) {
		t.Error(f)
	}
}
