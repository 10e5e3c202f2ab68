package ring

import (
	"fmt"
	"testing"
)

// The values come from a ring built apart from this package, with every
// virtual node stored and sorted. If they change, stored files are lost.
func TestAssignmentNeverChanges(t *testing.T) {
	owners := map[string]string{
		"":                   "north",
		"rack-1":             "west",
		"rack-2":             "east",
		"part-00000.parquet": "north",
		"größe":              "south",
		"k66286":             "north", // past the last virtual node
	}
	const initials = "swewnewnseeswewswneewnsweewnesnesewwswenwseesessnsewnwswennnwnsn"
	for _, members := range [][]string{{"east", "north", "south", "west"}, {"west", "east", "south", "north", "east"}} {
		r := New(members)
		for key, want := range owners {
			if got := r.Owner(key); got != want {
				t.Errorf("%v: %q belongs to %s, want %s", members, key, got, want)
			}
		}
		for i, want := range []byte(initials) {
			if got := r.Owner(fmt.Sprint("rack-", i)); got[0] != want {
				t.Errorf("%v: rack-%d belongs to %s, want %c", members, i, got, want)
			}
		}
	}
}

func TestNoMembers(t *testing.T) {
	if got := New(nil).Owner("rack-1"); got != "" {
		t.Errorf("owner is %q", got)
	}
}

func TestNewcomerTakesItsShareAndNothingElseMoves(t *testing.T) {
	// With 50 members, 30% of a share is over four standard deviations.
	const racks = 10000
	for _, format := range []string{"%d", "dc1-row%02d"} { // racks are named like members
		keys, owners := make([]string, racks), make([]string, racks)
		for i := range keys {
			keys[i] = fmt.Sprintf(format, i)
		}
		for n := 1; n <= 50; n++ {
			r, moved := New(keys[:n]), 0
			for i, key := range keys {
				owner := r.Owner(key)
				if owner == owners[i] {
					continue
				}
				if owner != keys[n-1] {
					t.Fatalf("adding %s moved %s from %s to %s", keys[n-1], key, owners[i], owner)
				}
				owners[i] = owner
				moved++
			}
			if shares := float64(moved*n) / racks; shares < 0.7 || shares > 1.3 {
				t.Errorf("adding %s moved %.2f/%d of the racks", keys[n-1], shares, n)
			}
		}
	}
}
