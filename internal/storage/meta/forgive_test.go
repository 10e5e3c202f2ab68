package meta

import (
	"fmt"
	"slices"
	"testing"

	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

func TestWritersFailuresNeverLeaveOneEnvironment(t *testing.T) {
	coded := &wire.Coding{Data: 2, Parity: 2, Cell: 16 << 10}
	for _, tc := range []struct {
		envs   string // of n1, n2 and so on
		coding *wire.Coding
		failed []string
		want   []string
	}{
		{"abc", nil, []string{"n1"}, []string{"n2", "n3"}},
		{"abc", nil, []string{"n1", "n2"}, []string{"n2", "n3"}},
		{"abc", nil, []string{"n3", "n2", "n1"}, []string{"n1", "n2"}},
		{"aabbcc", nil, []string{"n3", "n4", "n5", "n6"}, []string{"n1", "n2", "n6"}},
		{"aabbcc", nil, []string{"n2", "n3", "n5", "n6"}, []string{"n1", "n4"}},
		{"aaabc", coded, []string{"n4", "n5"}, []string{"n1", "n2", "n3"}}, // forgiving n5 would not do
		{"aabbc", coded, []string{"n5", "n4"}, []string{"n1", "n2", "n3", "n4"}},
		{"ab", nil, []string{"n1"}, []string{"n2"}},
	} {
		withRig(t, func(r *rig) {
			r.nodes = nil
			for i, env := range tc.envs {
				name := fmt.Sprint("n", i+1)
				r.nodes = append(r.nodes, inventory.Node{
					ID: uint64(i + 1), State: inventory.Live, Description: inventory.Description{Name: name, Tenant: name, Env: string(env), Rack: name},
				})
			}
			opened, err := r.Create(r.ctx, &wire.CreateRequest{Path: "/file", Mode: 0o666, Coding: tc.coding})
			r.expect(err, nil)
			a, err := r.Allocate(r.ctx, &wire.AllocateRequest{Lease: opened.Lease, Length: 1 << 20, Failed: tc.failed})
			r.expect(err, nil)
			var got []string
			for _, peer := range a.Pipeline {
				got = append(got, peer.Node)
			}
			for _, shard := range a.Shards {
				if shard.Peer != nil {
					got = append(got, shard.Peer.Node)
				}
			}
			if slices.Sort(got); !slices.Equal(got, tc.want) {
				r.t.Errorf("in %s, after %v failed, the write goes to %v; want %v", tc.envs, tc.failed, got, tc.want)
			}
		})
	}
}
