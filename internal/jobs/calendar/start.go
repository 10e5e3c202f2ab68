package calendar

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/fallow/fallow/internal/classify/forecast"
	"github.com/fallow/fallow/internal/tenancy"
)

const (
	// assumedLength stands in for the last run of a job that has had none.
	assumedLength = time.Hour
	// A job's margin is as long again as it is expected to take, and at least this.
	leastMargin = 10 * time.Minute
	// lookAhead bounds both the starts that are compared and the time judged after each.
	lookAhead = 7 * day
	// nearlyBest is the share of the best start's cores for which an earlier one is preferred.
	nearlyBest = 0.98
)

// A Tenant is the nodes of one tenant, taken together.
type Tenant struct {
	Past            *forecast.Track // nil if it has none
	Cores, Reserved float64
}

// ChooseStart returns when a job that took length last time, or 0 if it never ran,
// should start so as to end before deadline with the most spare cores, and why.
// That is now itself if it should not wait.
func ChooseStart(now, deadline time.Time, length time.Duration, tenants []Tenant) (start time.Time, why string) {
	basis := "its last run took"
	if length == 0 {
		basis = "with no earlier run, it is assumed to take"
	}
	length = cmp.Or(length, assumedLength)
	margin := max(length, leastMargin)
	allowance := fmt.Sprintf("%s %s, and the margin is %s", basis, brief(length), brief(margin))
	first, slack := now.Truncate(tenancy.Step), deadline.Sub(now)-length-margin
	if slack < tenancy.Step {
		return now, "there is no time to wait; " + allowance
	}

	starts := int(min(now.Add(slack).Sub(first), lookAhead)/tenancy.Step) + 1
	steps := int((min(length, lookAhead) + tenancy.Step - 1) / tenancy.Step)
	spare := expectSpare(first, starts+steps-1, tenants)
	if spare == nil {
		return now, "no tenant has history for these hours"
	}
	means := movingMeans(spare, steps)
	enough := nearlyBest * slices.Max(means)
	best := slices.IndexFunc(means, func(cores float64) bool { return cores >= enough })
	if best <= 0 {
		return now, fmt.Sprintf("no later start is expected to be better than its %.1f spare cores; %s", means[0], allowance)
	}
	return first.Add(time.Duration(best) * tenancy.Step), fmt.Sprintf("%.1f cores are expected to be spare then, against %.1f now; %s", means[best], means[0], allowance)
}

// expectSpare returns the cores that tenants are expected to leave in each of n steps.
// It leaves out those whose past covers less than half of them, and is nil if that is all.
func expectSpare(first time.Time, n int, tenants []Tenant) (spare []float64) {
	for _, t := range tenants {
		var gaps []int
		var sum float64
		own := make([]float64, n)
		for i := 0; i < n && t.Past != nil; i++ {
			if use, known := t.Past.Usual(first.Add(time.Duration(i) * tenancy.Step)); known {
				own[i] = max(t.Cores*(1-use)-t.Reserved, 0)
				sum += own[i]
			} else {
				gaps = append(gaps, i)
			}
		}
		if t.Past == nil || 2*len(gaps) > n {
			continue
		}
		for _, i := range gaps {
			own[i] = sum / float64(n-len(gaps))
		}
		for i, cores := range spare {
			own[i] += cores
		}
		spare = own
	}
	return spare
}

// movingMeans returns the mean of each run of width values.
func movingMeans(values []float64, width int) (means []float64) {
	sums := make([]float64, len(values)+1)
	for i, v := range values {
		if sums[i+1] = sums[i] + v; i+1 >= width {
			means = append(means, (sums[i+1]-sums[i+1-width])/float64(width))
		}
	}
	return means
}

// brief shows 1h0m0s as 1h.
func brief(d time.Duration) string {
	s := max(d.Round(time.Second), time.Second).String()
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(s)
}
