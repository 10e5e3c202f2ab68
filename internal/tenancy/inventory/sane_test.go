package inventory

import (
	"errors"
	"io/fs"
	"math"
	"testing"

	"github.com/fallow/fallow/internal/tenancy"
)

func TestAbsurdFiguresStayOut(t *testing.T) {
	for _, d := range []Description{{Reserve: math.NaN()}, {Overcommit: math.Inf(1)}, {Capacity: tenancy.Resources{Memory: -1}}, {Capacity: tenancy.Resources{MilliCores: maxFigure + 1}}} {
		if _, err := new(Inventory).Join(t.Context(), d, Status{}, nil); !errors.Is(err, fs.ErrInvalid) {
			t.Errorf("%+v gave error %v", d, err)
		}
	}
	got := Status{Usage: tenancy.Usage{CPU: math.NaN(), Memory: -1}, SpaceUsed: 5, SpaceFree: math.MaxInt64, SpaceOver: -1, DiskQueue: 2.5}.sane()
	if want := (Status{Usage: tenancy.Usage{CPU: 1}, SpaceUsed: 5, SpaceFree: maxFigure, DiskQueue: 2.5}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
