package manager

import (
	"errors"
	"testing"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
)

func TestOneUserCannotTakeAllTheJobs(t *testing.T) {
	m := &Manager{active: map[uint64]*run{}}
	for _, c := range []struct {
		owner string
		want  int
	}{{"etl", 1000}, {"web", 500}} {
		got := 0
		for ; m.checkRoom(c.owner) == nil; got++ {
			m.admit(uint64(len(m.active)), &record.Job{Owner: c.owner})
		}
		if err := m.checkRoom(c.owner); got != c.want || !errors.Is(err, fault.ErrBusy) {
			t.Errorf("%s got %d jobs, want %d, and then error %v", c.owner, got, c.want, err)
		}
	}
}
