package manager

import (
	"maps"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/jobs/dag"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/tenancy"
)

func TestLengthOfATask(t *testing.T) {
	l := newLengths(
		[]spec.Stage{{Name: "new"}, {Name: "known", Timeout: time.Hour, Resources: tenancy.Resources{MilliCores: 500}}},
		&record.LastRun{Stages: map[string]int64{"known": int64(10 * time.Minute), "gone": 1}})
	if length, _ := l.of(dag.Task{}); length != 0 {
		t.Errorf("a stage that never ran should take %v", length)
	}
	for i, step := range []struct {
		task    int
		state   record.Attempt_State
		took    time.Duration
		want    [2]time.Duration // in minutes, for the task and for a fresh one
		revised bool
	}{
		{0, record.Attempt_FAILED, 1, [2]time.Duration{10, 10}, false},
		{0, record.Attempt_EVICTED, 3, [2]time.Duration{10, 10}, false},
		{1, record.Attempt_SUCCEEDED, 2, [2]time.Duration{2, 2}, true},
		{0, record.Attempt_EVICTED, 1, [2]time.Duration{3, 2}, false},
		{2, record.Attempt_SUCCEEDED, 2, [2]time.Duration{2, 2}, false},
		{3, record.Attempt_SUCCEEDED, 8, [2]time.Duration{4, 4}, true},
		{4, record.Attempt_EVICTED, 61, [2]time.Duration{60, 4}, false},
	} {
		task := dag.Task{Stage: 1, Index: step.task}
		l.note(task, &record.Attempt{State: step.state, Finished: int64(step.took * time.Minute)})
		own, ownGroup := l.of(task)
		fresh, freshGroup := l.of(dag.Task{Stage: 1, Index: 9})
		told, group, revised := l.revise(1)
		if got := [2]time.Duration{own / time.Minute, fresh / time.Minute}; got != step.want || revised != step.revised || told != fresh {
			t.Errorf("step %d: got %d, and revised to %v: %t", i, got, told, revised)
		}
		if group != freshGroup || (ownGroup == group) == (step.state == record.Attempt_EVICTED) {
			t.Errorf("step %d: revising %q affects groups %q and %q", i, group, ownGroup, freshGroup)
		}
	}
	if !maps.Equal(l.means(), map[string]int64{"new": 0, "known": int64(4 * time.Minute)}) || l.coreSeconds() != 360 {
		t.Errorf("the run leaves %v and %v core-seconds", l.means(), l.coreSeconds())
	}
}
