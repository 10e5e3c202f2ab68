package record

import (
	"fmt"
	"strconv"
	"strings"
)

// The numbers that a subcluster gives out have its own number in their high bits, so
// that no two give out the same.
const (
	// MaxSubcluster keeps inode numbers positive as signed integers.
	MaxSubcluster = 1023
	// InodeBits is what is left of an inode number.
	InodeBits = 53
	// SerialBits is what is left of the number of a job, a schedule or an item of trash.
	SerialBits = 40
)

// Issuer returns the number of the subcluster that gave out a serial number.
func Issuer(number uint64) uint32 { return uint32(number >> SerialBits) }

// FormatSerial shows the 17th number of the first subcluster as 17, and of the third as 2.17.
func FormatSerial(number uint64) string {
	if Issuer(number) == 0 {
		return strconv.FormatUint(number, 10)
	}
	return fmt.Sprintf("%d.%d", Issuer(number), number&(1<<SerialBits-1))
}

// ParseSerial undoes FormatSerial. It returns 0, which is never given out, for other text.
func ParseSerial(s string) uint64 {
	subcluster, rest, ok := strings.Cut(s, ".")
	if !ok {
		subcluster, rest = "0", s
	}
	issuer, err := strconv.ParseUint(subcluster, 10, 16)
	n, errRest := strconv.ParseUint(rest, 10, SerialBits)
	if err != nil || errRest != nil {
		return 0
	}
	return issuer<<SerialBits | n
}
