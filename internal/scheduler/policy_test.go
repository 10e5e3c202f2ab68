package scheduler

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/classify"
)

func TestParsePolicy(t *testing.T) {
	if p, err := ParsePolicy("most-free"); p != MostFree || err != nil {
		t.Errorf("got %q, %v", p, err)
	}
	if _, err := ParsePolicy("best"); !errors.Is(err, fs.ErrInvalid) || !strings.Contains(err.Error(), "classes, current, forecast, most-free") {
		t.Errorf("got %v, want the list of policies", err)
	}
}

// checkShares calls draw many times, and compares how often it gives each
// answer with want.
func checkShares(t *testing.T, want map[string]float64, draw func() string) {
	t.Helper()
	const times = 4000
	got := make(map[string]float64)
	for range times {
		got[draw()] += 1.0 / times
	}
	for name, share := range want {
		if math.Abs(got[name]-share) > 0.03 {
			t.Errorf("%s has a share of %.3f, want %.3f", name, got[name], share)
		}
	}
}

func TestNodesAreDrawnByRoom(t *testing.T) {
	for _, decoys := range []int{0, 100} { // nodes with cores but no memory
		c := NewCore(Current, 1)
		c.UpdateNode(Node{Name: "small", Headroom: size(2, 8)})
		for i := range decoys {
			c.UpdateNode(Node{Name: fmt.Sprint(i), Headroom: size(8, 0)})
		}
		c.UpdateNode(Node{Name: "large", Headroom: size(6, 8)})
		c.AddJob(Job{ID: "j"})
		checkShares(t, map[string]float64{"small": 0.25, "large": 0.75}, func() string {
			submit(t, c, Request{Job: "j", Resources: size(1, 1)}, 1)
			g := c.Schedule()[0]
			c.Release(g, false)
			return g.Node
		})
	}
}

func TestClassesAreDrawnByWeightedHeadroom(t *testing.T) {
	c := NewCore(Classes, 1)
	c.SetClasses(classify.Result{Classes: []classify.Class{
		{Name: "c", Pattern: classify.Constant, Tenants: []string{"c"}},
		{Name: "p", Pattern: classify.Periodic, Tenants: []string{"p"}},
		{Name: "u", Pattern: classify.Unpredictable, Tenants: []string{"u"}},
	}})
	for name, cores := range map[string]int{"c": 4, "p": 4, "u": 8} {
		c.UpdateNode(Node{Name: name, Tenant: name, Capacity: size(12, 8), Headroom: size(cores, 8)})
	}
	medium := map[string]float64{"c": 2. / 8, "p": 4. / 8, "u": 2. / 8}
	for lastRun, want := range map[time.Duration]map[string]float64{
		172 * time.Second: {"c": 1. / 11, "p": 2. / 11, "u": 8. / 11},
		0:                 medium,
		173 * time.Second: medium,
		433 * time.Second: medium,
		434 * time.Second: {"c": 4. / 8, "p": 2. / 8, "u": 2. / 8},
	} {
		t.Run(lastRun.String(), func(t *testing.T) {
			checkShares(t, want, func() string {
				c.AddJob(Job{ID: "j", LastRun: lastRun, Peak: size(1, 1)})
				return strings.Join(c.Explain("j").Classes, "+")
			})
		})
	}
}
