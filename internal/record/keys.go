// Package record owns the stored format of a server's state: every key, and
// the message under it. Later releases must read what this one wrote, so add
// fields and tables, but change none without raising Format and migrating.
package record

import (
	"bytes"
	"encoding/binary"
)

// Format is the version of the keys and messages in this package.
const Format = 1

// A Key is a table's letter followed by fields. Keys sort by their fields.
type Key []byte

// The tables, each with its fields and its value.
var (
	Counters = table('#') // name: Number
	Replies  = table('r') // period, user, call: the call's response

	Entries = table('e') // parent inode, name: Inode
	Links   = table('i') // inode: Link
	Leases  = table('l') // inode: Lease
	Feeders = table('a') // inode, inode whose lease feeds it: Mark
	Xattrs  = table('d') // inode, name: Text
	Tallies = table('q') // folder's inode: Tally
	Heights = table('h') // folder's inode: Number, at least the levels below it
	Claims  = table('c') // path, inode of a file that is meant for it: Number, space

	Conversions = table('o') // inode: Conversion

	Trash       = table('t') // number, in order of removal: Trashed
	TrashConfig = table('p') // no fields: TrashPolicy

	Residence = table('z') // no fields: Text, the name of the subcluster, unless that is the first
	Mounts    = table('m') // no fields: Federation
	Arrivals  = table('v') // move, version in which it was frozen, inode: Lease
	Portions  = table('w') // operation: Portion

	Extents  = table('f') // inode, offset: Extent
	Blocks   = table('b') // block: Block
	Holdings = table('n') // node, block: Mark
	Issued   = table('x') // the first block of a run of ids: Number, the last

	Nodes    = table('N') // name: Node
	Days     = table('H') // tenant, day: Day
	Reimages = table('R') // tenant, Unix seconds, node's name: Mark

	Users           = table('U') // name: User
	NodeCredentials = table('k') // name: NodeCredential
	Verdicts        = table('y') // name: NodeCredential, as of the node's last revocation or readmission
	Editions        = table('j') // name of a credential file in the servers' folders: Number
	Audit           = table('u') // series, number: Text, an event in JSON

	Jobs     = table('J') // job: Job
	Specs    = table('S') // job: Spec
	Splits   = table('P') // job, stage, task: Split
	Inputs   = table('I') // job, stage that streams, number: Split, of one block
	Samples  = table('K') // job, stage that sorts, stage that feeds it, task: Keys
	Bounds   = table('B') // job, stage that sorts: Keys
	Totals   = table('C') // job, stage: Counts
	Attempts = table('A') // job, attempt: Attempt
	Logs     = table('L') // job, attempt, offset: Text
	LastRuns = table('T') // owner, job's name: LastRun
	RunOrder = table('O') // job: Text, the key of the LastRun that it wrote
	Queues   = table('Q') // name: Queue

	Schedules     = table('D') // schedule: Schedule
	ScheduleSpecs = table('E') // schedule: Spec
	Sharers       = table('F') // folder of shipped files: Number, of the schedules and jobs that use it
	Lodgings      = table('Y') // likewise: Lodging

	Tables   = table('G') // lower-case name: Table
	Plans    = table('M') // job: Plan
	Enclosed = table('V') // job, 0 for an answer or else 1, path: Text, a file that was too small to store
	Answers  = table('W') // job whose answers are kept: Number, when it ended
)

func table(letter byte) Key { return Key{letter} }

// Num returns k followed by a number.
func (k Key) Num(n uint64) Key {
	return binary.BigEndian.AppendUint64(k[:len(k):len(k)], n)
}

// Str returns k followed by a string, which must not contain NUL.
func (k Key) Str(s string) Key {
	return append(append(k[:len(k):len(k)], s...), 0)
}

// Next returns the least key above k.
func (k Key) Next() Key { return append(k[:len(k):len(k)], 0) }

// End returns the least key above all that start with k.
func (k Key) End() Key {
	end := bytes.Clone(k)
	for end[len(end)-1] == 0xff { // no table's letter is 0xff
		end = end[:len(end)-1]
	}
	end[len(end)-1]++
	return end
}

// NumAfter returns the number that follows prefix in k.
func (k Key) NumAfter(prefix Key) uint64 {
	return binary.BigEndian.Uint64(k[len(prefix):])
}

// StrAfter returns the string that follows prefix in k.
func (k Key) StrAfter(prefix Key) string {
	s, _, _ := bytes.Cut(k[len(prefix):], []byte{0})
	return string(s)
}
