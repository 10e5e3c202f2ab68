// Package tenancy owns the vocabulary for what a node has and what its tenant
// uses, and the rule that keeps the tenant's reserve free. It does no I/O; its
// subpackages measure, store and confine.
package tenancy

// Resources is an amount of CPU and memory.
type Resources struct {
	MilliCores int64
	Memory     int64 // bytes
}

// Add returns r + o.
func (r Resources) Add(o Resources) Resources {
	return Resources{r.MilliCores + o.MilliCores, r.Memory + o.Memory}
}

// Sub returns r - o, which may be negative.
func (r Resources) Sub(o Resources) Resources {
	return Resources{r.MilliCores - o.MilliCores, r.Memory - o.Memory}
}

// Within reports whether r exceeds limit in neither CPU nor memory.
func (r Resources) Within(limit Resources) bool {
	return r.MilliCores <= limit.MilliCores && r.Memory <= limit.Memory
}

// Usage is what a tenant uses of its node, each as a fraction from 0 to 1.
type Usage struct {
	CPU    float64
	Memory float64
	// Swing, where CPU is a mean, is how far above or below that the use clearly
	// is at this moment.
	Swing float64
	// Pressure reports that the machine keeps stalling for want of memory, however
	// much seems to be available.
	Pressure bool
}
