// Package classify sorts tenants into patterns and classes by their history of
// CPU use. It is pure: the same history gives the same classes.
package classify

import "time"

// A Pattern is the overall shape of a tenant's CPU use.
type Pattern string

// The three patterns.
const (
	Periodic      Pattern = "periodic"
	Constant      Pattern = "constant"
	Unpredictable Pattern = "unpredictable"
)

// A Profile is what one tenant's history says about it.
type Profile struct {
	Tenant  string
	Pattern Pattern
	Period  time.Duration // zero unless Pattern is Periodic
	Mean    float64       // over time; a half when there are no samples
	Peak    float64       // the 99th percentile, unless Provisional
	Busy    Busy
	Samples int    // how many samples the profile rests on
	Class   string // the Name of its class

	// Provisional is set when the history covers less than about a day. The
	// tenant is then Unpredictable, and Peak is raised towards 1 by the share
	// of the day that has not been seen, so that it is not taken for idle.
	Provisional bool
}

// A Class is a group of tenants of one pattern that behave alike.
type Class struct {
	Name    string // such as "periodic-1"
	Pattern Pattern
	Mean    float64  // the average of its tenants' means
	Peak    float64  // the highest of its tenants' peaks
	Tenants []string // sorted
}

// NoHistory names the Unpredictable class of the tenants that have no samples.
const NoHistory = "no-history"

// A Result holds a profile for every tenant, and puts each in one class.
type Result struct {
	Profiles []Profile // sorted by tenant
	Classes  []Class   // periodic, constant, unpredictable, each by rising peak; then NoHistory
}
