package scheduler

import (
	"fmt"
	"io/fs"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/fallow/fallow/internal/fault"
	bytesize "github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/tenancy"
)

// DefaultQueue always exists.
const DefaultQueue = "default"

const (
	minWeight = 0.001
	maxWeight = 1000
	// unbounded is more than any cluster has, and far from overflow.
	unbounded = 1 << 60
)

// A Queue is the settings of a group of jobs that shares the cluster with other
// such groups.
type Queue struct {
	Name      string
	Weight    float64
	Guarantee Amount // it goes first while it holds less
	Limit     Amount // it is granted nothing beyond this

	// PreemptAfter is how long it bears being kept below its guarantee. A job of
	// higher priority waits twice as long, and a queue that has less than half
	// its share four times as long.
	PreemptAfter time.Duration
	// Notice is how long the containers that it preempts have to finish.
	Notice time.Duration
}

// NewQueue returns the settings that a queue has until it is given others.
func NewQueue(name string) Queue {
	return Queue{Name: name, Weight: 1, PreemptAfter: 15 * time.Second, Notice: 15 * time.Second}
}

// Check returns an error that matches fs.ErrInvalid if the settings make no sense.
func (q Queue) Check() error {
	exceeds := func(guarantee, limit float64) bool { return limit > 0 && guarantee > limit }
	g, l := q.Guarantee, q.Limit
	var cause string
	switch {
	case !(q.Weight >= minWeight && q.Weight <= maxWeight):
		cause = fmt.Sprintf("the weight is %v, but must be from %v to %v", q.Weight, minWeight, maxWeight)
	case !g.valid() || !l.valid():
		cause = "a guarantee or limit must be cores and memory, or else a percentage up to 100"
	case exceeds(g.Percent, l.Percent) || exceeds(float64(g.MilliCores), float64(l.MilliCores)) || exceeds(float64(g.Memory), float64(l.Memory)):
		cause = fmt.Sprintf("the guarantee of %v is more than the limit of %v", g, l)
	case min(q.PreemptAfter, q.Notice) < 0 || max(q.PreemptAfter, q.Notice) > 24*time.Hour:
		cause = "the wait before preemption and the notice must each be from 0s to 24h"
	default:
		return nil
	}
	return fault.Newf(fs.ErrInvalid, "queue %q: %s", q.Name, cause)
}

// An Amount is cores, memory or both; or else a percentage of the cores and of
// the memory that the tenants leave, which moves with them. Zero means none.
type Amount struct {
	tenancy.Resources
	Percent float64
}

func (a Amount) valid() bool {
	return a.Percent >= 0 && a.Percent <= 100 && (a.Percent == 0 || a.Resources == tenancy.Resources{}) &&
		min(a.MilliCores, a.Memory) >= 0 && max(a.MilliCores, a.Memory) <= unbounded
}

// Of returns what a comes to when the tenants leave total. It puts no bound on
// a resource that it does not name.
func (a Amount) Of(total tenancy.Resources) tenancy.Resources {
	if a.Percent > 0 {
		part := func(n int64) int64 { return max(int64(math.Round(float64(n)*a.Percent/100)), 1) }
		return tenancy.Resources{MilliCores: part(total.MilliCores), Memory: part(total.Memory)}
	}
	r := a.Resources
	if r.MilliCores == 0 {
		r.MilliCores = unbounded
	}
	if r.Memory == 0 {
		r.Memory = unbounded
	}
	return r
}

// String returns a as in "25%", "8 cores and 32 GiB" or "none".
func (a Amount) String() string {
	if a.Percent > 0 {
		return strconv.FormatFloat(a.Percent, 'f', -1, 64) + "%"
	}
	var parts []string
	if a.MilliCores == 1000 {
		parts = append(parts, "1 core")
	} else if a.MilliCores > 0 {
		parts = append(parts, strconv.FormatFloat(float64(a.MilliCores)/1000, 'f', -1, 64)+" cores")
	}
	if a.Memory > 0 {
		parts = append(parts, bytesize.Format(a.Memory))
	}
	if len(parts) == 0 {
		return "none"
	}
	return strings.Join(parts, " and ")
}

// ParseAmount reads "25%", "8cores", "32GiB", "8cores,32GiB", "none", and what
// String writes. A bare number is refused, since it could be any of them.
func ParseAmount(s string) (Amount, error) {
	text := strings.ToLower(strings.TrimSpace(s))
	if text == "none" {
		return Amount{}, nil
	}
	var a Amount
	for part := range strings.SplitSeq(strings.ReplaceAll(text, " and ", ","), ",") {
		if part = strings.TrimSpace(part); !a.add(part) || !a.valid() {
			return Amount{}, fault.Newf(fs.ErrInvalid, "%q is not an amount: write a percentage up to 100, as in 25%%; "+
				"cores, memory or both above zero, as in 8cores,32GiB; or none", s)
		}
	}
	return a, nil
}

// add sets the field that part's unit names, and reports whether that was unset
// and is now above zero.
func (a *Amount) add(part string) bool {
	digits := strings.TrimRight(part, "abcdefghijklmnopqrstuvwxyz% ")
	number, err := strconv.ParseFloat(digits, 64)
	if err != nil || number > unbounded/1000 {
		return false
	}
	was := *a
	switch strings.TrimSpace(part[len(digits):]) {
	case "":
		return false
	case "%":
		a.Percent = number
		return was.Percent == 0 && a.Percent > 0
	case "core", "cores":
		a.MilliCores = int64(math.Round(number * 1000))
		return was.MilliCores == 0 && a.MilliCores > 0
	}
	a.Memory, err = bytesize.Parse(part)
	return err == nil && was.Memory == 0 && a.Memory > 0
}
