// Package testbed tests Fallow from outside: as separate processes on loopback,
// driven by their command lines and ended by signals.
package testbed
