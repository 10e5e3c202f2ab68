// Package mark owns the label by which a task's processes are known, even after
// they have left its session and lost their parents.
//
// The label is a value of RLIMIT_RSS, which Linux does not enforce. Every child
// inherits it, whatever it does to its environment, and anyone can read it
// without touching the process's memory. The values lie far above any real
// memory, so programs that consult the limit behave as if there were none.
//
// A mark finds processes that wander off. It does not hold one that is written
// to escape, since a process may lower its own limit.
package mark

import (
	"bytes"
	"hash/crc32"
	"os"
	"path/filepath"
	"strconv"
)

// A Mark is a limit in KiB, as "ulimit -m" takes it. From the top, its 53 bits
// are 5 of magic, 32 that name an agent and 16 that name a container.
type Mark uint64

const magic = 0b10110

// ForAgent returns the mark of the agent with that id. Its container number is 0.
func ForAgent(id string) Mark {
	return magic<<48 | Mark(crc32.ChecksumIEEE([]byte(id)))<<16
}

// Container returns the mark of container n of the same agent.
func (m Mark) Container(n uint16) Mark { return m&^0xffff | Mark(n) }

// Bytes returns the limit as the kernel shows it.
func (m Mark) Bytes() uint64 { return uint64(m) << 10 }

// Of returns the mark of process pid under the proc file system at root, and
// whether the process exists and has one.
func Of(root string, pid int) (Mark, bool) {
	// procfs.Proc.Limits runs a regular expression on every line of this file.
	limits, err := os.ReadFile(filepath.Join(root, strconv.Itoa(pid), "limits"))
	if err != nil {
		return 0, false
	}
	_, rest, _ := bytes.Cut(limits, []byte("Max resident set"))
	soft, _, _ := bytes.Cut(bytes.TrimSpace(rest), []byte(" "))
	limit, err := strconv.ParseUint(string(soft), 10, 64)
	if m := Mark(limit >> 10); err == nil && m>>48 == magic && m.Bytes() == limit {
		return m, true
	}
	return 0, false
}
