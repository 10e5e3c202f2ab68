package tenancy

import "time"

// The server keeps one sample per tenant and Step, for Retention.
const (
	Step      = 2 * time.Minute
	Retention = 30 * 24 * time.Hour
)

// A Sample is a tenant's CPU use at one moment, as a fraction from 0 to 1.
type Sample struct {
	Time int64 // Unix seconds
	CPU  float64
}

// A Series is one tenant's samples, oldest first, with no two at one time.
// They need not be evenly spaced, and there may be none.
type Series struct {
	Tenant  string
	Samples []Sample
}

// A Reimage records that a node of a tenant lost its disk's contents.
type Reimage struct {
	Time   int64 // Unix seconds
	Tenant string
	Node   string // may be empty in imported history
}
