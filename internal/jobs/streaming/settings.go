package streaming

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const (
	nameKey     = "mapreduce.job.name"
	reducesKey  = "mapreduce.job.reduces"
	outputKey   = "mapreduce.output.fileoutputformat.outputdir"
	compressKey = "mapreduce.output.fileoutputformat.compress"
	codecKey    = compressKey + ".codec"
)

// renamed gives today's name of each setting that scripts still know by an older one.
var renamed = map[string]string{
	"mapred.job.name":                           nameKey,
	"mapred.reduce.tasks":                       reducesKey,
	"mapred.output.dir":                         outputKey,
	"mapred.output.compress":                    compressKey,
	"mapred.output.compression.codec":           codecKey,
	"mapred.map.tasks":                          "mapreduce.job.maps",
	"mapred.job.queue.name":                     "mapreduce.job.queuename",
	"mapred.job.priority":                       "mapreduce.job.priority",
	"mapred.job.map.memory.mb":                  "mapreduce.map.memory.mb",
	"mapred.job.reduce.memory.mb":               "mapreduce.reduce.memory.mb",
	"mapred.map.max.attempts":                   "mapreduce.map.maxattempts",
	"mapred.reduce.max.attempts":                "mapreduce.reduce.maxattempts",
	"mapred.map.tasks.speculative.execution":    "mapreduce.map.speculative",
	"mapred.reduce.tasks.speculative.execution": "mapreduce.reduce.speculative",
	"mapred.min.split.size":                     "mapreduce.input.fileinputformat.split.minsize",
	"mapred.input.dir.recursive":                "mapreduce.input.fileinputformat.input.dir.recursive",
	"mapred.line.input.format.linespermap":      "mapreduce.input.lineinputformat.linespermap",
	"key.value.separator.in.input.line":         "mapreduce.input.keyvaluelinerecordreader.key.value.separator",
	"mapred.textoutputformat.separator":         "mapreduce.output.textoutputformat.separator",
	"map.output.key.field.separator":            "mapreduce.map.output.key.field.separator",
	"mapred.partitioner.class":                  "mapreduce.job.partitioner.class",
	"mapred.text.key.partitioner.options":       "mapreduce.partition.keypartitioner.options",
	"mapred.output.key.comparator.class":        "mapreduce.job.output.key.comparator.class",
	"mapred.text.key.comparator.options":        "mapreduce.partition.keycomparator.options",
}

// hadoops matches the settings through which Hadoop might change a job's results.
// Any other is the user's own, or tunes a part of Hadoop that is not here.
var hadoops = regexp.MustCompile(`^(mapred\.|mapreduce\.|stream\.|fallow\.|textinputformat\.|aggregate\.|fs\.default)`)

// tuning matches those among them that only bear on how Hadoop goes about its work.
var tuning = regexp.MustCompile(`^(mapred|mapreduce)\.(.*\.)?(` + strings.Join([]string{
	`java\.opts`, `ulimit`, `jvm\..*`, `heap\..*`, `log\.level`, `userlog\..*`, `profile(\..*)?`, `timeout`,
	`io\.sort\..*`, `sort\.spill\.percent`, `shuffle\..*`, `merge\..*`, `parallel\.copies`, `buffer\.percent`, `combine\.minspills`,
	`slowstart\..*`, `speculative\..*`, `running\.(map|reduce)\.limit`, `ubertask\..*`, `counters\..*`, `tags`, `framework\.name`,
	`map\.output\.compress(ion)?(\.codec)?`, `compress\.map\.output`, `compress(ion)?\.(codec|type)`,
	`split\.maxsize`, `max\.split\.size`, `list-status\.num-threads`, `algorithm\.version`, `submit\..*`, `create\.symlink`,
}, "|") + `)$`)

// settings are a job's -D options. They remember which have been read, so that none
// is ignored by oversight, and the first whose value made no sense.
type settings struct {
	values map[string]string // by today's names
	typed  map[string]string // the names as they were given
	read   map[string]bool
	err    error
}

func parseSettings(options []string) (*settings, error) {
	s := &settings{values: map[string]string{}, typed: map[string]string{}, read: map[string]bool{}}
	for _, option := range options {
		name, value, ok := strings.Cut(option, "=")
		switch name = strings.TrimSpace(name); {
		case !ok || name == "":
			return nil, fmt.Errorf("-D %s: write NAME=VALUE", option)
		case strings.Contains(value, "${") && !tuning.MatchString(name):
			return nil, fmt.Errorf("-D %s: ${...} in a value is not supported; write it out", name)
		}
		key := cmp.Or(renamed[name], name)
		s.values[key], s.typed[key] = value, name
	}
	return s, nil
}

// set overrides any option for key.
func (s *settings) set(key, value string) { s.values[key], s.read[key] = value, true }

func (s *settings) fail(key string, cause error) {
	s.err = cmp.Or(s.err, fmt.Errorf("-D %s: %w", s.typed[key], cause))
}

// setting returns the parsed value of key, or fallback if it has none.
func setting[T any](s *settings, key string, fallback T, parse func(string) (T, error)) T {
	s.read[key] = true
	text, ok := s.values[key]
	if !ok {
		return fallback
	}
	v, err := parse(text)
	if err != nil {
		s.fail(key, err)
		return fallback
	}
	return v
}

func (s *settings) text(key, fallback string) string {
	return setting(s, key, fallback, func(v string) (string, error) { return v, nil })
}

func (s *settings) separator(key string) string {
	return setting(s, key, "\t", func(v string) (string, error) {
		if v == "" || strings.ContainsAny(v, "\r\n") {
			return "", fmt.Errorf("%q cannot separate fields", v)
		}
		return v, nil
	})
}

func (s *settings) count(key string, least, fallback int) int {
	return setting(s, key, fallback, func(v string) (int, error) { return parseCount(v, least) })
}

func parseCount(s string, least int) (int, error) {
	n, err := strconv.Atoi(strings.TrimSpace(s))
	if err != nil || n < least {
		return 0, fmt.Errorf("%q is not a whole number of at least %d", s, least)
	}
	return n, nil
}

func (s *settings) flag(key string, fallback bool) bool {
	return setting(s, key, fallback, func(v string) (bool, error) {
		if v = strings.ToLower(strings.TrimSpace(v)); v != "true" && v != "false" {
			return false, fmt.Errorf("%q is neither true nor false", v)
		}
		return v == "true", nil
	})
}

var priorities = map[string]int{"VERY_LOW": -2, "LOW": -1, "NORMAL": 0, "DEFAULT": 0, "HIGH": 1, "VERY_HIGH": 2}

func (s *settings) priority() int {
	return setting(s, "mapreduce.job.priority", 0, func(v string) (int, error) {
		if p, ok := priorities[v]; ok {
			return p, nil
		}
		p, err := strconv.Atoi(v)
		if err != nil {
			return 0, fmt.Errorf("%q is neither a number nor one of VERY_LOW, LOW, NORMAL, HIGH and VERY_HIGH", v)
		}
		return p, nil
	})
}

// checkUnread refuses a setting that might matter to Hadoop, and has had no effect.
func (s *settings) checkUnread() error {
	for _, key := range slices.Sorted(maps.Keys(s.typed)) {
		if !s.read[key] && hadoops.MatchString(key) && !tuning.MatchString(key) {
			return fmt.Errorf("-D %s is not supported; if only your programs read it, use -cmdenv %s=VALUE", s.typed[key], variable(s.typed[key]))
		}
	}
	return nil
}

// environment has a variable for each setting, under its old name too.
func (s *settings) environment() map[string]string {
	env := map[string]string{}
	for _, key := range slices.Sorted(maps.Keys(s.values)) {
		env[variable(key)] = s.values[key]
	}
	for old, key := range renamed {
		if value, ok := s.values[key]; ok {
			env[variable(old)] = value
		}
	}
	return env
}

var notAlphanumeric = regexp.MustCompile(`[^A-Za-z0-9]`)

func variable(key string) string { return notAlphanumeric.ReplaceAllString(key, "_") }
