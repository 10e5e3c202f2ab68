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
	Mean    float64
	Peak    float64
	Samples int    // how many samples the profile rests on
	Class   string // the Name of its class
}

// A Class is a group of tenants of one pattern that behave alike.
type Class struct {
	Name    string // such as "periodic-1"
	Pattern Pattern
	Mean    float64
	Peak    float64
	Tenants []string // sorted
}

// A Result holds a profile for every tenant, and puts each in one class.
type Result struct {
	Profiles []Profile // sorted by tenant
	Classes  []Class
}
