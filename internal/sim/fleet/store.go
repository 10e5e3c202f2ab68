package fleet

import (
	"context"
	"fmt"
	"io/fs"
	"math/rand/v2"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/placement"
)

const (
	// MaxCopies is the most replicas that a simulated block has.
	MaxCopies = 4

	maxPieces = 1 << 30 // of all blocks together
	blockSize = 128 << 20
	// leastRoom keeps rounding from filling the nodes of a tiny simulation.
	leastRoom = 20
	// surveysPerFill is how often a policy learns of free space while the blocks are written.
	surveysPerFill = 50
)

// A placer is a Policy at work.
type placer interface {
	// survey shows it the tenants' habits and the nodes' state.
	survey(habits map[string]placement.Tenant)
	// write appends the nodes for all copies of a new block to nodes.
	write(nodes []int32, writer int32) ([]int32, error)
	// repair returns a node for one more copy, to be sent by source.
	repair(have []int32, source int32) (int32, bool)
}

// A Store counts the copies on each node of a fleet, and places new ones. All
// nodes lend the same space, twice what the blocks need. A shard counts as a copy.
type Store struct {
	Scheme
	fleet  Fleet
	blocks int
	room   int32 // for copies, on each node
	held   []int32
	away   []bool
	placer placer
	seed   uint64
}

// NewStore returns an empty store for the given number of blocks.
func NewStore(f Fleet, scheme Scheme, blocks int, seed uint64) (*Store, error) {
	if most := maxPieces / max(scheme.Pieces(), MaxCopies); blocks < 1 || blocks > most {
		return nil, fault.Newf(fs.ErrInvalid, "--blocks must be from 1 to %d, not %d", most, blocks)
	}
	s := &Store{
		Scheme: scheme, fleet: f, blocks: blocks, seed: seed,
		room: int32(max(2*blocks*scheme.Pieces()/len(f), leastRoom)),
		held: make([]int32, len(f)), away: make([]bool, len(f)),
	}
	if rng := Random(seed, "placement"); scheme.Policy == Stock {
		s.placer = newStock(s, rng)
	} else {
		s.placer = newProduction(s, rng)
	}
	return s, nil
}

// Random returns a generator for one purpose, so that what one part of a
// simulation draws does not change what another gets.
func Random(seed uint64, purpose string) *rand.Rand {
	var key [32]byte
	copy(key[:], fmt.Sprintf("%x %s", seed, purpose))
	mixer := rand.NewChaCha8(key)
	return rand.New(rand.NewPCG(mixer.Uint64(), mixer.Uint64()))
}

// Fill writes all blocks and tells placed of each, which must not keep nodes.
// Writers are drawn evenly from all nodes, the same for every scheme.
func (s *Store) Fill(ctx context.Context, habits map[string]placement.Tenant, placed func(block int32, nodes []int32)) error {
	writers := Random(s.seed, "writers")
	buf := make([]int32, s.Pieces())
	for block := range s.blocks {
		if block%(s.blocks/surveysPerFill+1) == 0 {
			if err := ctx.Err(); err != nil {
				return err
			}
			s.Survey(habits)
		}
		nodes, err := s.placer.write(buf[:0], writers.Int32N(int32(len(s.fleet))))
		if err != nil {
			advice := ""
			if s.Coded() {
				advice = " (--coding replicas leaves shards out)"
			}
			return fmt.Errorf("%v: the fleet has too few tenants to hold block %d of %d%s: %w", s.Scheme, block+1, s.blocks, advice, err)
		}
		for _, n := range nodes {
			s.held[n]++
		}
		placed(int32(block), nodes)
	}
	return nil
}

// Survey brings the policy's view of the fleet up to date. Between surveys it
// learns that a node is away or full by trying it.
func (s *Store) Survey(habits map[string]placement.Tenant) { s.placer.survey(habits) }

// Repair places one more copy of the block on have, to be sent by source. It
// returns false if no node can take it.
func (s *Store) Repair(have []int32, source int32) (int32, bool) {
	n, ok := s.placer.repair(have, source)
	if ok {
		s.held[n]++
	}
	return n, ok
}

// Wipe empties a node, which is then away until it returns.
func (s *Store) Wipe(node int32) { s.held[node], s.away[node] = 0, true }

// Return puts a node back in service.
func (s *Store) Return(node int32) { s.away[node] = false }

func (s *Store) accepts(node int32) bool { return !s.away[node] && s.held[node] < s.room }
