package meta

import (
	"slices"
	"testing"
)

func TestHoldersHaveASoftLimitAndAHardOne(t *testing.T) {
	plain, silent, live := leaseRef{1, 1, "etl", ""}, leaseRef{2, 2, "etl", "silent"}, leaseRef{3, 3, "etl", "live"}
	var timers leaseTimers
	for tick := 1; tick <= holderHardTicks+1; tick++ {
		expired := timers.tick([]leaseRef{plain, silent, live})
		if slices.Contains(expired, plain) != (tick > leaseTicks) || slices.Contains(expired, silent) != (tick > holderHardTicks) || slices.Contains(expired, live) {
			t.Fatalf("at tick %d, %v expire", tick, expired)
		}
		if timers.yields(silent) != (tick > holderSoftTicks) || timers.yields(plain) || timers.yields(live) {
			t.Fatalf("at tick %d, the wrong leases yield", tick)
		}
		if tick%6 == 0 {
			timers.renewAll(live.all())
			timers.renewAll(leaseRef{user: "web", holder: "silent"})
		}
	}
	if timers.renewAll(silent.all()); timers.yields(silent) {
		t.Error("a lease yields just after its renewal")
	}
}
