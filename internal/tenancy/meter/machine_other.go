//go:build !linux

package meter

import (
	"fmt"
	"runtime"

	"github.com/fallow/fallow/internal/tenancy"
)

// Machine fails: only Linux machines can be sized.
func Machine() (tenancy.Resources, error) {
	return tenancy.Resources{}, fmt.Errorf("cannot size the machine on %s; give --cores and --memory", runtime.GOOS)
}

// NewHost fails: only Linux machines can be measured.
func NewHost() (Meter, error) {
	return nil, fmt.Errorf("cannot measure the tenant on %s; give --usage-from", runtime.GOOS)
}
