// Package ring assigns keys to members by consistent hashing with virtual
// nodes: racks to subclusters, and the names in a spread folder likewise.
//
// The ring is the numbers modulo 2^64, cut into 65,536 equal arcs. Every member
// has one virtual node in every arc, and a key belongs to the first virtual
// node at or after its own hash. Virtual nodes are computed when a key needs
// them and never stored, so a ring costs a word for each member however many
// there are, and a look-up takes time in proportion to the members.
//
// Each of N members owns 1/N of the ring, with a standard deviation of under
// 0.5% of that. What unevenness remains is chance in the keys: a newcomer takes
// each key with probability 1/N, and no other key moves. With 100(N-1) keys it
// takes more than 1.3/N of them about twice in a thousand times; with 30(N-1),
// once in twenty.
//
// The assignment is a stored format: files lie where it put them. It must
// never change, and depends on nothing but the bytes of the names.
package ring

import (
	"crypto/sha256"
	"encoding/binary"
	"math"
	"slices"
)

const (
	arcBits    = 16
	offsetBits = 64 - arcBits
)

// A Ring is a fixed set of members. It is safe for concurrent use.
type Ring struct {
	members []string // sorted, which settles ties
	seeds   []uint64 // by member
}

// New returns the ring of members. Their order and repeats do not matter.
func New(members []string) *Ring {
	r := &Ring{members: slices.Compact(slices.Sorted(slices.Values(members)))}
	for _, name := range r.members {
		r.seeds = append(r.seeds, hash(name))
	}
	return r
}

// Owner returns the member that key belongs to, or "" if there are none.
func (r *Ring) Owner(key string) string {
	at := hash(key)
	arc := uint16(at >> offsetBits)
	owner, least := "", uint64(math.MaxUint64)
	for i, seed := range r.seeds {
		next := virtualNode(seed, arc)
		if next < at {
			next = virtualNode(seed, arc+1) // the last arc is followed by the first
		}
		if distance := next - at; distance < least {
			owner, least = r.members[i], distance
		}
	}
	return owner
}

func hash(name string) uint64 {
	sum := sha256.Sum256([]byte(name))
	return binary.BigEndian.Uint64(sum[:])
}

// virtualNode returns a member's place in an arc. The offset into the arc is
// the member's SplitMix64 sequence, indexed by the arc.
func virtualNode(seed uint64, arc uint16) uint64 {
	z := seed + (uint64(arc)+1)*0x9e3779b97f4a7c15
	z = (z ^ z>>30) * 0xbf58476d1ce4e5b9
	z = (z ^ z>>27) * 0x94d049bb133111eb
	z ^= z >> 31
	return uint64(arc)<<offsetBits | z>>arcBits
}
