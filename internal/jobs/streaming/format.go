package streaming

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/shipping"
)

// A format says how a map task's input reaches the mapper.
type format struct {
	text  pipeline  // makes plain lines of it, where the stage does not
	steps pipeline  // then make of those what a mapper expects
	pairs *division // if the input's lines are keys and values
	empty bool      // there are no files, and so no mapper runs
}

// asText does what the format "text" does, where a stage has another.
const asText = `NR == 1 { sub(/^\357\273\277/, "") } { sub(/\r$/, "") }`

// inputFormat gives s its input.
func (t *translator) inputFormat(s *client.StageSpec) (f format, err error) {
	files, err := t.selectInput()
	if err != nil {
		return f, err
	}
	const ignoreKey = "stream.map.input.ignoreKey"
	given := t.conf.separator("stream.map.input.field.separator")
	linesEach := t.conf.count("mapreduce.input.lineinputformat.linespermap", 1, 1)
	f.empty = len(files.sizes) == 0
	if t.divide(s, files); s.Format == client.FormatWhole {
		f.text = pipeline{awk(asText + " { print }")}
	}
	switch {
	case t.InputFormat == "" || isClass(t.InputFormat, "TextInputFormat"):
		if !t.conf.flag(ignoreKey, true) {
			return f, fmt.Errorf("-D %s=false is not supported with TextInputFormat: a mapper is not told its lines' offsets", ignoreKey)
		}
	case isClass(t.InputFormat, "KeyValueTextInputFormat"):
		f.pairs = &division{t.pairSeparator(), 1}
		if f.steps = (pipeline{f.pairs.rejoin(given)}); t.conf.flag(ignoreKey, false) {
			f.steps = pipeline{f.pairs.each("value", "")}
		}
	case isClass(t.InputFormat, "NLineInputFormat"):
		key := "sprintf(\"%.0f\", at) " + awkString(given)
		if t.conf.flag(ignoreKey, false) {
			key = ""
		}
		f.text = nil
		f.steps, err = t.dealLines(s, files, linesEach, key)
	default:
		err = fmt.Errorf("-inputformat %s is not supported; TextInputFormat, KeyValueTextInputFormat and NLineInputFormat are", t.InputFormat)
	}
	return f, err
}

// pairSeparator returns what ends a key in KeyValueTextInputFormat, which is one byte.
func (t *translator) pairSeparator() string {
	return t.conf.separator("mapreduce.input.keyvaluelinerecordreader.key.value.separator")[:1]
}

// divide says how the files are shared out. Streaming them is fastest, but then a
// mapper cannot be told which of several it is reading.
func (t *translator) divide(s *client.StageSpec, files *selection) {
	split := client.SplitSlices
	if t.conf.count("mapreduce.job.maps", 0, 0) == 1 || len(files.sizes) > 1 {
		split = client.SplitBlocks
	}
	split = setting(t.conf, "fallow.split", split, func(v string) (client.Split, error) {
		if split := client.Split(v); split == client.SplitSlices || split == client.SplitBlocks {
			return split, nil
		}
		return "", fmt.Errorf("%q is neither slices nor blocks", v)
	})
	// A least size that no file exceeds is the usual way to ask for a mapper for each.
	const leastKey = "mapreduce.input.fileinputformat.split.minsize"
	least := int64(t.conf.count(leastKey, 0, 0))
	undivided, compressed := least > 1, 0
	for name, size := range files.sizes {
		if input.Compressed(name) {
			compressed++
		} else if size > least {
			undivided = false
		}
	}
	switch s.Input = files.patterns; {
	case len(files.sizes) == 0:
	case !undivided:
		s.Format, s.Split = client.FormatText, split
	case compressed == len(files.sizes):
		s.Format, s.Split = client.FormatText, client.SplitBlocks
	case compressed == 0:
		s.Format = client.FormatWhole
	default:
		t.conf.fail(leastKey, errors.New("a mapper for each file is not supported where only some are compressed"))
	}
}

// dealLines gives s a task for every n lines of a file, which is a list of things to
// do rather than data. Each task gets a copy, and picks its lines out. It prints key,
// an expression of awk's in which at is the line's offset, before each.
func (t *translator) dealLines(s *client.StageSpec, files *selection, n int, key string) (pipeline, error) {
	paths := slices.Collect(maps.Keys(files.sizes))
	if len(paths) != 1 || input.Compressed(paths[0]) || strings.Contains(paths[0], "#") {
		return nil, errors.New("-inputformat NLineInputFormat takes one file, not compressed and with no # in its path")
	}
	lines, err := t.countLines(paths[0])
	if err != nil {
		return nil, fmt.Errorf("-input %s: %w", paths[0], err)
	}
	const name = ".input-lines"
	t.cargo.add(shipping.Entry{Name: name, Path: paths[0]})
	s.Input, s.Format, s.Split, s.Tasks = nil, "", "", (lines-1)/n+1
	s.Env = map[string]string{"mapreduce_map_input_file": paths[0], "map_input_file": paths[0]}
	pick := awk(fmt.Sprintf(`{ at = end; end += length($0) + 1 } %s
int((NR - 1) / %d) == ENVIRON["FALLOW_TASK"] + 0 { print %s $0 }`, asText, n, key))
	pick.command += " " + name
	return pipeline{pick}, nil
}

func (t *translator) countLines(name string) (lines int, err error) {
	f, err := t.cluster.Files.Open(unrooted(name))
	if err != nil {
		return 0, err
	}
	defer f.Close() //nolint:errcheck // only read
	for r, last := bufio.NewReader(f), byte('\n'); ; {
		c, err := r.ReadByte()
		switch {
		case errors.Is(err, io.EOF) && lines == 0:
			return 0, errors.New("it has no lines")
		case errors.Is(err, io.EOF):
			return lines, nil
		case err != nil:
			return 0, err
		case last == '\n':
			lines++
		}
		last = c
	}
}
