package runner

import "time"

// Each change to a CPU quota refills the kernel's allowance, so one that followed
// every step would not hold. It falls as soon as that is by more than
// quotaSlack, and rises every quotaRise, or as soon as containers need it to.
const (
	quotaSlack = 0.05
	quotaRise  = time.Second
)

// A quota is the millicores that the kernel was last told to allow.
type quota struct {
	level int64
	set   time.Time
}

// follow reports whether the level has changed to want. Running containers hold
// need, which is no more than that.
func (q *quota) follow(now time.Time, want, need int64) bool {
	falls := float64(want) < (1-quotaSlack)*float64(q.level)
	rises := want > q.level && (need > q.level || now.Sub(q.set) >= quotaRise)
	if !falls && !rises && !q.set.IsZero() {
		return false
	}
	q.level, q.set = want, now
	return true
}
