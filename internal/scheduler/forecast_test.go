package scheduler

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/classify/forecast"
	"github.com/fallow/fallow/internal/tenancy"
)

var morning = time.Date(2026, 1, 5, 8, 50, 0, 0, time.UTC)

// officeAndSteady has two nodes of 12 cores at ten to nine. The office's tenant
// is idle, but takes all of its node from nine each day. The steady one's always
// takes a third.
func officeAndSteady(p Policy) *Core {
	c := NewCore(p, 1)
	office, steady := forecast.NewTrack(nil), forecast.NewTrack(nil)
	for at := morning.AddDate(0, 0, -14); at.Before(morning); at = at.Add(tenancy.Step) {
		if steady.Observe(at, 1.0/3); at.Hour() >= 9 && at.Hour() < 17 {
			office.Observe(at, 1)
		} else {
			office.Observe(at, 0)
		}
	}
	c.Advance(morning)
	c.SetHistory(map[string]*forecast.Track{"office": office, "steady": steady})
	report(c, "office", 0)
	report(c, "steady", 1.0/3)
	c.AddJob(Job{ID: "j"})
	return c
}

func report(c *Core, name string, use float64) {
	c.UpdateNode(Node{
		Name: name, Tenant: name, Capacity: tenancy.Resources{MilliCores: 12000}, Reserve: 1.0 / 3,
		Headroom: tenancy.Resources{MilliCores: 8000 - int64(12000*use)}, Usage: tenancy.Usage{CPU: use},
	})
}

// askFor submits n requests and returns the nodes of the grants that follow.
func askFor(t *testing.T, c *Core, n int, length time.Duration, near ...string) (nodes []string) {
	for range n {
		if _, err := c.Submit(Request{Job: "j", Resources: tenancy.Resources{MilliCores: 1000}, Length: length, Near: near}); err != nil {
			t.Fatal(err)
		}
	}
	for _, g := range c.Schedule() {
		nodes = append(nodes, g.Node)
	}
	return nodes
}

func TestForecastPassesOverTheFreerNodeBeforeItsPeak(t *testing.T) {
	for policy, want := range map[Policy]string{Forecast: "steady", MostFree: "office", RecentPeak: "office"} {
		if got := askFor(t, officeAndSteady(policy), 1, time.Hour, "nowhere"); !slices.Equal(got, []string{want}) {
			t.Errorf("%s chose %v, want %s", policy, got, want)
		}
	}
	if got := askFor(t, officeAndSteady(Forecast), 1, time.Hour, "office"); !slices.Equal(got, []string{"steady"}) {
		t.Errorf("data on a doomed node drew the request to %v", got)
	}
}

func TestForecastWaitsForASafeCoreButNotForEver(t *testing.T) {
	c := officeAndSteady(Forecast)
	if got := askFor(t, c, 5, time.Hour); !slices.Equal(got, slices.Repeat([]string{"steady"}, 4)) {
		t.Fatalf("five long requests went to %v", got)
	}
	if why := c.Explain("j").String(); !strings.Contains(why, "1 likely to be wanted by the tenant") {
		t.Errorf("the fifth is %s", why)
	}
	for minutes := 0; len(c.Schedule()) == 0; minutes++ {
		if minutes == 120 {
			t.Fatal("it still waits, though the office has stayed idle")
		}
		c.Advance(morning.Add(time.Duration(minutes) * time.Minute))
		report(c, "office", 0)
	}

	c = officeAndSteady(Forecast)
	c.RemoveNode("steady")
	if got := askFor(t, c, 1, time.Hour); len(got) != 1 {
		t.Error("a request waits although no container is running")
	}
}

func TestRecentPeakRemembersAnHour(t *testing.T) {
	c := officeAndSteady(RecentPeak)
	report(c, "office", 0.5)
	for _, step := range []struct {
		after time.Duration
		want  string
	}{{50 * time.Minute, "steady"}, {70 * time.Minute, "office"}} {
		c.Advance(morning.Add(step.after))
		report(c, "office", 0)
		if got := askFor(t, c, 1, 0); !slices.Equal(got, []string{step.want}) {
			t.Errorf("after %v it chose %v, want %s", step.after, got, step.want)
		}
	}
}

func TestThresholdsFollowJobsAndRoom(t *testing.T) {
	c := NewCore(Classes, 1)
	if below, above := c.Thresholds(); below != firstShort || above != firstLong {
		t.Errorf("without history the thresholds are %v and %v", below, above)
	}
	for i := range 3 * rememberRuns {
		c.RecordRun(Run{Took: time.Duration(i%100+1) * time.Duration(i/rememberRuns) * 30 * time.Second, CoreSeconds: 1})
	}
	// The runs that are remembered take 1 to 100 minutes, and are equally large.
	for _, fleet := range []struct {
		patterns     []classify.Pattern
		below, above time.Duration
	}{
		{[]classify.Pattern{classify.Unpredictable, classify.Periodic, classify.Constant}, 34 * time.Minute, 67 * time.Minute},
		{[]classify.Pattern{classify.Constant, classify.Constant, classify.Constant}, 10 * time.Minute, 21 * time.Minute},
	} {
		var classes []classify.Class
		for i, p := range fleet.patterns {
			name := fmt.Sprint(i)
			classes = append(classes, classify.Class{Name: name, Pattern: p, Tenants: []string{name}})
			report(c, name, 0)
		}
		c.SetClasses(classify.Result{Classes: classes})
		if below, above := c.Thresholds(); below != fleet.below || above != fleet.above {
			t.Errorf("with %v the thresholds are %v and %v, want %v and %v", fleet.patterns, below, above, fleet.below, fleet.above)
		}
	}
	if got := c.lengthOf(30 * time.Minute); got != long {
		t.Errorf("a job of 30 minutes is %s", got)
	}
}

// The tenant is idle, but has crept up by a percent in nine slots of each ten.
func TestThreatenedAreThoseThatARiseWouldEvict(t *testing.T) {
	creeping := forecast.NewTrack(nil)
	for i := range 10_000 {
		creeping.Observe(morning.Add(time.Duration(i-10_000)*tenancy.Step), float64(i%10)/100)
	}
	for _, x := range []struct {
		policy          Policy
		past            *forecast.Track
		use, overcommit float64
		want            []bool // for x, x, y and y, oldest first
	}{
		{Forecast, nil, 0.09, 1, []bool{false, false, false, false}},
		{Forecast, creeping, 0.09, 1, []bool{false, false, false, true}},
		{RecentPeak, nil, 0.25, 1, []bool{false, false, true, true}},
		{Forecast, nil, 0.3, 4, []bool{false, true, false, true}},
		{Current, creeping, 0.3, 1, []bool{false, false, false, false}},
	} {
		c := NewCore(x.policy, 1)
		c.Advance(morning)
		n := Node{Name: "a", Tenant: "a", Capacity: size(10, 8), Reserve: 0.51, Headroom: size(4, 8), Overcommit: x.overcommit}
		c.UpdateNode(n)
		for _, id := range []string{"x", "y"} {
			c.AddJob(Job{ID: id})
			submit(t, c, Request{Job: id, Resources: size(1, 1)}, 2)
			c.Schedule()
		}
		c.SetHistory(map[string]*forecast.Track{"a": x.past})
		n.Usage.CPU = x.use
		c.UpdateNode(n)
		var got []bool
		for _, v := range c.nodes["a"].containers {
			got = append(got, c.Threatened(v.Grant))
		}
		if !slices.Equal(got, x.want) || c.Threatened(Grant{}) {
			t.Errorf("%s at %v with a factor of %v: got %v, want %v", x.policy, x.use, x.overcommit, got, x.want)
		}
	}
}

func TestForecastPassesOverRiskyVirtualRoom(t *testing.T) {
	c := officeAndSteady(Forecast)
	c.RemoveNode("steady")
	office := c.nodes["office"].Node
	office.Overcommit = 4
	c.UpdateNode(office)
	etl := NewQueue("etl")
	etl.Guarantee = Amount{Percent: 100}
	c.SetQueue(etl)
	c.AddJob(Job{ID: "hog"})
	submit(t, c, Request{Job: "hog", Resources: size(8, 0)}, 1)
	c.Schedule()

	c.RemoveJob("j")
	c.AddJob(Job{ID: "j", Queue: "etl"})
	if got := askFor(t, c, 1, time.Hour); len(got) != 0 || c.Explain("j").Cause != ForSaferRoom {
		t.Fatalf("before the peak, a long request went to %v: %+v", got, c.Explain("j"))
	}
	c.Advance(morning.Add(time.Minute))
	if got := c.Schedule(); len(got)+len(c.Notices()) > 0 {
		t.Fatalf("room that was passed over led to a preemption or to %v", got)
	}
	if got := askFor(t, c, 1, time.Minute); len(got) != 1 {
		t.Errorf("a short request waits: %v", c.Explain("j"))
	}
}
