package blockstore

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/fault"
)

// state is what a node holds of a block. Generation 0 stands for nothing.
type state struct {
	gen  uint64
	data string
}

func (s state) String() string { return fmt.Sprintf("%d bytes of generation %d", len(s.data), s.gen) }

// machine runs random calls on a store whose disk fails at random. After every
// call, and within calls at random, it also cuts the power to a copy of the disk
// and checks what a store recovers from it.
type machine struct {
	t     *rapid.T
	rng   *rand.Rand
	disk  *vfs.MemFS
	store *Store
	gen   uint64

	live      map[uint64]state
	survivors map[uint64][]state // what a crash now may leave
	misread   map[uint64]bool    // a failed read may have marked it damaged

	// Disk operations from number failFrom up to failTo fail with failure.
	ops, failFrom, failTo int
	failure               error
	failed                bool
}

var modelIDs = []uint64{1, 2, 300}

func (m *machine) inject(op errorfs.Op) error {
	n := m.ops
	m.ops++
	fail := m.failFrom <= n && n < m.failTo
	m.failed = m.failed || fail
	if op.Kind.ReadOrWrite() == errorfs.OpIsWrite && m.rng.IntN(4) == 0 {
		m.recover(m.crash())
	}
	if fail {
		return m.failure
	}
	return nil
}

func (m *machine) crash() *vfs.MemFS {
	// CrashClone draws in map order, so it gets a generator of its own.
	rng := rand.New(rand.NewPCG(m.rng.Uint64(), 0))
	return m.disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: []int{0, 50, 50, 100}[rng.IntN(4)], RNG: rng})
}

// recover opens a disk and checks that it holds survivors and nothing else.
func (m *machine) recover(disk vfs.FS) {
	s := open(m.t, disk)
	m.observe(s, m.survivors)
	if files, replicas := replicaFiles(m.t, disk), s.List(); len(files) != len(replicas) {
		m.t.Fatalf("files %v remain for replicas %v", files, replicas)
	}
}

// observe reads every replica, and checks that it is in an allowed state.
func (m *machine) observe(s *Store, allowed map[uint64][]state) map[uint64]state {
	found := map[uint64]state{}
	var want int64
	for _, r := range s.List() {
		if r.Damaged && !m.misread[r.ID] {
			m.t.Fatalf("%+v is damaged for no reason", r)
		}
		var data strings.Builder
		must(m.t, s.Read(&data, r.ID, r.Gen, 0, r.Length))
		found[r.ID] = state{r.Gen, data.String()}
		want += footprint(r.Length)
	}
	for _, id := range modelIDs {
		if !slices.Contains(allowed[id], found[id]) {
			m.t.Fatalf("block %d holds %v, want one of %v", id, found[id], allowed[id])
		}
	}
	if used, _ := s.Space(); used != want {
		m.t.Fatalf("%d bytes used, want %d", used, want)
	}
	return found
}

// faulty runs do, often on a disk that fails once or from some point on.
func (m *machine) faulty(do func() error) error {
	m.ops, m.failed = 0, false
	m.failFrom = m.rng.IntN(14)
	m.failTo = m.failFrom + rapid.SampledFrom([]int{0, 1, 1000}).Draw(m.t, "failures")
	m.failure = rapid.SampledFrom([]error{syscall.EIO, syscall.ENOSPC}).Draw(m.t, "failure")
	defer func() { m.failTo = 0 }()
	return do()
}

// change runs a call that takes a block through steps, or is refused.
func (m *machine) change(id uint64, refusal error, steps []state, do func() error) (succeeded bool) {
	allowed := map[uint64][]state{}
	for _, id := range modelIDs {
		allowed[id] = []state{m.live[id]}
	}
	if refusal == nil {
		m.survivors[id] = append(m.survivors[id], steps...)
		allowed[id] = append(allowed[id], steps...)
	}
	wasMisread := m.misread[id]
	m.misread[id] = true
	err := m.faulty(do)
	m.misread[id] = wasMisread || m.failed && errors.Is(err, fault.ErrCorrupt)
	switch {
	case err == nil && refusal == nil:
		allowed[id] = steps[len(steps)-1:]
	case err == nil, !m.failed && !errors.Is(err, refusal):
		m.t.Fatalf("got error %v, want %v", err, refusal)
	case errors.Is(err, syscall.ENOSPC):
		m.t.Fatalf("%v is not fault.ErrNoSpace", err)
	}
	m.live = m.observe(m.store, allowed)
	return err == nil
}

func (m *machine) damaged(id uint64) bool {
	return slices.ContainsFunc(m.store.List(), func(r Replica) bool { return r.ID == id && r.Damaged })
}

func (m *machine) drawID() uint64 { return rapid.SampledFrom(modelIDs).Draw(m.t, "id") }

// drawSize favours the edges of chunks.
func (m *machine) drawSize(label string, most int) int {
	size := rapid.IntRange(0, 2).Draw(m.t, label+" chunks")*chunk.Size +
		rapid.SampledFrom([]int{0, 1, -1, 100, 5000}).Draw(m.t, label+" bytes")
	return max(0, min(most, size))
}

func (m *machine) write(*rapid.T) {
	id := m.drawID()
	old := m.live[id]
	m.gen++
	seg := Segment{ID: id, BaseGen: old.gen, Gen: m.gen, Offset: int64(len(old.data))}
	switch m.rng.IntN(12) {
	case 0:
		seg.Offset++
	case 1:
		seg.BaseGen++
	case 2:
		seg.Gen = max(old.gen, 1)
	case 3, 4, 5, 6, 7:
		seg.Offset, seg.BaseGen = int64(m.drawSize("offset", len(old.data))), old.gen/2
	}
	data := random(m.gen, m.drawSize("length", chunk.Size+1))
	seg.Length = int64(len(data))

	var refusal error
	switch {
	case old.gen == 0 && seg.Offset > 0:
		refusal = fs.ErrNotExist
	case old.gen == 0:
	case old.gen < seg.BaseGen || old.gen >= seg.Gen || seg.Offset > int64(len(old.data)):
		refusal = fault.ErrStale
	case m.damaged(id):
		refusal = fault.ErrCorrupt
	}
	kept := old.data[:min(len(old.data), int(seg.Offset))]
	next := state{seg.Gen, kept + string(data)}
	if m.change(id, refusal, []state{{old.gen, kept}, next}, func() error {
		return m.store.Write(m.t.Context(), seg, bytes.NewReader(data))
	}) {
		m.survivors[id] = []state{next}
	}
}

func (m *machine) replace(*rapid.T) {
	id := m.drawID()
	old := m.live[id]
	m.gen++
	gen := max(1, []uint64{m.gen, old.gen, old.gen, old.gen / 2}[m.rng.IntN(4)])
	next := state{gen, string(random(m.gen, m.drawSize("length", MaxLength)))}
	if m.rng.IntN(3) == 0 {
		next.data = old.data
	}
	var refusal error
	if gen < old.gen && !m.damaged(id) {
		refusal = fault.ErrStale
	}
	if m.change(id, refusal, []state{next}, func() error {
		return m.store.Replace(m.t.Context(), id, gen, int64(len(next.data)), strings.NewReader(next.data))
	}) {
		m.survivors[id], m.misread[id] = []state{next}, false
	}
}

func (m *machine) trim(*rapid.T) {
	id := m.drawID()
	old, length := m.live[id], m.drawSize("length", MaxLength)
	next := state{old.gen, old.data[:min(len(old.data), length)]}
	var refusal error
	if next != old && m.damaged(id) {
		refusal = fault.ErrCorrupt
	}
	m.change(id, refusal, []state{next}, func() error { return m.store.Trim(m.t.Context(), id, int64(length)) })
}

func (m *machine) delete(*rapid.T) {
	id := m.drawID()
	maxGen, next := m.live[id].gen, state{}
	if maxGen > 0 && m.rng.IntN(2) == 0 {
		maxGen, next = maxGen-1, m.live[id]
	}
	m.change(id, nil, []state{next}, func() error { return m.store.Delete(id, maxGen) })
}

func (m *machine) read(*rapid.T) {
	id := m.drawID()
	held := m.live[id]
	offset, length := m.drawSize("offset", len(held.data)), m.drawSize("length", len(held.data))
	var refusal error
	switch {
	case held.gen == 0:
		refusal = fs.ErrNotExist
	case offset+length > len(held.data):
		refusal = fault.ErrStale
	}
	var got strings.Builder
	if m.change(id, refusal, []state{held}, func() error {
		return m.store.Read(&got, id, held.gen, int64(offset), int64(length))
	}) && got.String() != held.data[offset:][:length] {
		m.t.Fatalf("read wrong bytes from block %d", id)
	}
}

// restart starts the process again, at times after a power loss.
func (m *machine) restart(*rapid.T) {
	if rapid.Bool().Draw(m.t, "power loss") {
		m.disk = m.crash()
	}
	reopen := func() (err error) {
		m.store, err = Open(errorfs.Wrap(m.disk, errorfs.InjectorFunc(m.inject)), storeDir, plenty)
		return err
	}
	if err := m.faulty(reopen); err != nil {
		if !m.failed {
			m.t.Fatal(err)
		}
		must(m.t, reopen())
	}
	m.live = m.observe(m.store, m.survivors)
	for _, id := range modelIDs {
		m.survivors[id] = []state{m.live[id]}
	}
}

func TestModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := &machine{
			t:         t,
			rng:       rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0)),
			disk:      vfs.NewCrashableMem(),
			survivors: map[uint64][]state{},
			misread:   map[uint64]bool{},
		}
		for _, id := range modelIDs {
			m.survivors[id] = []state{{}}
		}
		m.restart(t)
		t.Repeat(map[string]func(*rapid.T){
			"write": m.write, "write more": m.write, "write again": m.write,
			"replace": m.replace, "trim": m.trim, "delete": m.delete, "read": m.read, "restart": m.restart,
			"": func(*rapid.T) { m.recover(m.crash()) },
		})
	})
}

// TestEveryFailure fails each disk operation of each kind of write in turn, then
// writes again, with a power loss tried at every step of both.
func TestEveryFailure(t *testing.T) {
	const committed = chunk.Size + 100
	old, fresh := random(1, committed+5000), random(2, chunk.Size)
	overwrite := func(s *Store, gen uint64) error {
		return s.Write(t.Context(), Segment{ID: 1, BaseGen: 1, Gen: gen, Offset: committed, Length: chunk.Size}, bytes.NewReader(fresh))
	}
	want := slices.Concat(old[:committed], fresh)
	for name, first := range map[string]func(*Store) error{
		"overwrite": func(s *Store) error { return overwrite(s, 3) },
		"replace":   func(s *Store) error { return s.Replace(t.Context(), 1, 3, int64(len(want)), bytes.NewReader(want)) },
	} {
		t.Run(name, func(t *testing.T) {
			rng := rand.New(rand.NewPCG(1, 2))
			for nth, reached := 0, true; reached; nth++ {
				disk := vfs.NewCrashableMem()
				put(t, open(t, disk), 1, 2, old)
				ops, armed := 0, false
				s := open(t, errorfs.Wrap(disk, errorfs.InjectorFunc(func(errorfs.Op) error {
					if !armed {
						return nil
					}
					for _, percent := range []int{0, 50, 100} {
						s := open(t, disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: percent, RNG: rng}))
						expect(t, s, 1, 2, old[:committed])
						must(t, s.Read(io.Discard, 1, 2, 0, s.List()[0].Length))
					}
					if ops++; ops-1 == nth {
						return errorfs.ErrInjected
					}
					return nil
				})))
				armed = true
				err := first(s)
				if reached = ops > nth; reached != (err != nil) {
					t.Fatalf("failing operation %d of %d gave error %v", nth, ops, err)
				}
				if !reached || errors.Is(err, fault.ErrCorrupt) {
					continue
				}
				must(t, overwrite(s, 4))
				if files := replicaFiles(t, disk); len(files) != 1 {
					t.Fatalf("failing operation %d left %v", nth, files)
				}
				expect(t, open(t, disk.CrashClone(vfs.CrashCloneCfg{})), 1, 4, want)
			}
		})
	}
}
