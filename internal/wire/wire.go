// Package wire owns the messages and services that Fallow's processes exchange.
// Released clients depend on them: add fields and methods, but never renumber,
// remove or give one a new meaning.
package wire

//go:generate ./generate.sh

// Limits that both ends rely on.
const (
	// MaxMessage bounds one control message.
	MaxMessage = 32 << 20
	// MaxSegment bounds the bytes written between two commits, and so what a
	// writer must hold to start again on other nodes.
	MaxSegment = 32 << 20
	// MaxCounters bounds the names that an attempt, and a stage, may count under.
	MaxCounters = 120
)
