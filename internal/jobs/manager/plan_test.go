package manager

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/record"
)

const mib = 1 << 20

func blocksOf(file uint64, size, blockSize int64, near ...string) (blocks []*record.Split) {
	for offset := int64(0); offset < size; offset += blockSize {
		piece := &record.Piece{Path: fmt.Sprint("/", file), File: file, FileSize: size, Offset: offset, Length: min(blockSize, size-offset)}
		blocks = append(blocks, &record.Split{Pieces: []*record.Piece{piece}, Near: near})
	}
	return blocks
}

func manyFiles(n int, size int64) (blocks []*record.Split) {
	for file := range uint64(n) {
		blocks = append(blocks, blocksOf(file, size, size)...)
	}
	return blocks
}

func drawBlocks(t *rapid.T) (blocks []*record.Split) {
	sizes := rapid.SliceOfN(rapid.OneOf(rapid.Int64Range(0, 9), rapid.Int64Range(0, 9*mib), rapid.Int64Range(0, 600*mib)), 0, 20)
	for file, size := range sizes.Draw(t, "sizes") {
		blocks = append(blocks, blocksOf(uint64(file), size, rapid.Int64Range(4*mib, 1024*mib).Draw(t, "block size"))...)
	}
	return blocks
}

type stretch struct {
	path            string
	file            uint64
	size, from, end int64
}

// stretchesOf runs together the pieces that follow one another.
func stretchesOf(t rapid.TB, splits []*record.Split) (stretches []stretch) {
	for _, s := range splits {
		for _, p := range s.Pieces {
			if p.Length <= 0 {
				t.Fatalf("piece %v is empty", p)
			}
			if n := len(stretches) - 1; n >= 0 && stretches[n].file == p.File && stretches[n].end == p.Offset {
				stretches[n].end += p.Length
			} else {
				stretches = append(stretches, stretch{p.Path, p.File, p.FileSize, p.Offset, p.Offset + p.Length})
			}
		}
	}
	return stretches
}

func checkTiling(t rapid.TB, blocks, splits []*record.Split) {
	if got, want := stretchesOf(t, splits), stretchesOf(t, blocks); !slices.Equal(got, want) {
		t.Fatalf("the splits cover %v, want %v", got, want)
	}
}

func bytesOf(split *record.Split) (n int64) {
	for _, p := range split.Pieces {
		n += p.Length
	}
	return n
}

func TestDivideTilesTheInputEvenly(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		blocks, n := drawBlocks(t), rapid.IntRange(1, 50).Draw(t, "tasks")
		splits := divide(blocks, n)
		checkTiling(t, blocks, splits)
		if len(splits) != n {
			t.Fatalf("%d splits, want %d", len(splits), n)
		}
		for _, s := range splits {
			if extra := bytesOf(s) - lengthOf(blocks)/int64(n); extra != 0 && extra != 1 {
				t.Fatalf("a split has %d of %d bytes", bytesOf(s), lengthOf(blocks))
			}
		}
	})
}

func TestPackTilesTheInputWithinBounds(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		blocks := drawBlocks(t)
		splits := pack(blocks, rapid.IntRange(0, 500).Draw(t, "cores"))
		checkTiling(t, blocks, splits)
		if len(splits) == 0 {
			t.Fatal("no task would run")
		}
		for _, s := range splits {
			if bytesOf(s) > maxSplit {
				t.Fatalf("a split has %d bytes", bytesOf(s))
			}
		}
	})
}

func TestPackStopsAtTheMostTasks(t *testing.T) {
	blocks := blocksOf(1, (spec.MaxTasks+1)*4096, 4096)
	splits := pack(blocks, 4)
	checkTiling(t, blocks, splits)
	if len(splits) != spec.MaxTasks {
		t.Errorf("%d splits", len(splits))
	}
}

func TestSplitIsNearTheNodesThatHoldMostOfIt(t *testing.T) {
	blocks := slices.Concat(blocksOf(1, 10, mib, "a", "b"), blocksOf(2, 30, mib, "c", "d"), blocksOf(3, 5, mib, "b", "d"))
	if got, want := divide(blocks, 1)[0].Near, []string{"d", "c", "b"}; !slices.Equal(got, want) {
		t.Errorf("near %v, want %v", got, want)
	}
}

// storedFiles knows the blocks of each pattern.
type storedFiles struct {
	stored
	blocks map[string][]*record.Split
}

func (f storedFiles) Blocks(pattern string) (files [][]*record.Split, err error) {
	blocks, ok := f.blocks[pattern]
	if !ok {
		return nil, fs.ErrNotExist
	}
	for _, b := range blocks {
		if b.Pieces[0].Offset == 0 {
			files = append(files, nil)
		}
		files[len(files)-1] = append(files[len(files)-1], proto.CloneOf(b))
	}
	return files, nil
}

func TestPlan(t *testing.T) {
	longNames := manyFiles(5000, 1)
	for _, b := range longNames {
		b.Pieces[0].Path = strings.Repeat("/folder", 500)
	}
	compressed := blocksOf(2, 256*mib, 128*mib)
	compressed[0].Pieces[0].Path = "/a.gz"
	files := storedFiles{blocks: map[string][]*record.Split{
		"/big": blocksOf(1, 256*mib, 128*mib), "/b*": blocksOf(1, 256*mib, 128*mib),
		"/small": manyFiles(100, 1000), "/empty": nil, "/a.gz": compressed, "/long": longNames,
	}}
	for name, c := range map[string]struct{ stages, want string }{
		"an attempt for each core":   {"{name: a, run: x, input: /big}", "[8 streaming]"},
		"or for each that it needs":  {"{name: a, run: x, input: /big, cores: 3}", "[2 streaming]"},
		"small files share attempts": {"{name: a, run: x, input: /small}", "[4 streaming]"},
		"a compressed file is one":   {"{name: a, run: x, input: /a.gz}", "[1 streaming]"},
		"fixed blocks":               {"{name: a, run: x, input: /big, split: blocks}", "[2]"},
		"whole files":                {"{name: a, run: x, input: [/big, /a.gz], format: whole}", "[2]"},
		"empty input still runs":     {"{name: a, run: x, input: /empty}", "[1]"},
		"a stated number holds":      {"{name: a, run: x, input: /empty, tasks: 3}", "[3]"},
		"a shuffle follows the data": {"{name: a, run: x, input: /big}, {name: b, run: x, from: a}", "[8 streaming 4 of 8]"},
		"a file named twice":         {"{name: a, run: x, input: [/big, /b*]}, {name: b, run: x, from: a}", "[8 streaming 4 of 8]"},
		"one-to-one":                 {"{name: a, run: x, input: /big}, {name: b, run: x, from: a, edge: one-to-one}", "[8 8]"},
		"a paired shuffle":           {"{name: a, run: x}, {name: b, run: x, from: a}, {name: c, run: x, from: b, edge: one-to-one}", "[1 1 1]"},
		"broadcast":                  {"{name: a, run: x, input: /big}, {name: b, run: x, from: a, edge: broadcast}", "[8 streaming 1]"},
		"broken records": {
			"{name: a, run: x, input: /big, record: 100}",
			`job.yaml:1: stage "a": input /big: /1 has 268435456 bytes, which is 56 more than whole records of 100`,
		},
		"missing input": {
			"{name: a, run: x, input: [/big,\n /nope]}",
			`job.yaml:2: stage "a": input /nope: file does not exist`,
		},
		"one-to-one with too few": {
			"{name: a, run: x, input: /big},\n {name: b, run: x, from: a, edge: one-to-one, tasks: 2}",
			`job.yaml:2: stage "b" has 2 tasks but reads one-to-one from "a", which has 8; give both the same ` + "`tasks`",
		},
		"more names than a message holds": {
			"{name: a, run: x, input: /long, tasks: 1}",
			`job.yaml:1: stage "a" would give one task 5000 pieces of input, too many to list; give the stage more ` + "`tasks`",
		},
	} {
		t.Run(name, func(t *testing.T) {
			job, err := spec.Parse("job.yaml", []byte("stages: ["+c.stages+"]"))
			if err != nil {
				t.Fatal(err)
			}
			p := &planner{files: files, job: job, cores: 8000}
			err = p.plan()
			var tasks []any
			for _, s := range p.plans {
				if tasks = append(tasks, s.Tasks); s.Slice > 0 {
					tasks = append(tasks, "streaming")
				} else if s.Flexible {
					tasks = append(tasks, "of", s.Partitions)
				}
			}
			got := fmt.Sprint(tasks)
			if errors.Is(err, fs.ErrInvalid) {
				got = err.Error()
			}
			if got != c.want {
				t.Errorf("got %s (%v), want %s", got, err, c.want)
			}
		})
	}
}
