// Package streaming translates a Hadoop Streaming command line into a job.
//
// The job has a stage "map" and usually a stage "reduce". Each runs the user's
// program in a pipeline of POSIX tools, which do to its lines what Hadoop would.
// What cannot be done so is refused.
package streaming

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/glob"
)

// Flags are those of Hadoop Streaming, as they were typed.
type Flags struct {
	Input                     []string
	Output                    string
	Mapper, Combiner, Reducer string
	NumReduceTasks            string
	Partitioner               string
	InputFormat, OutputFormat string

	File, Files, CacheFile []string
	Archives, CacheArchive []string
	CmdEnv                 []string
	Settings               []string // from -D and -jobconf
}

// A translator holds what the parts of a job have in common.
type translator struct {
	Flags
	cluster Cluster
	conf    *settings
	cargo   cargo
	keys    keys
	reduces int
	strict  bool // a program that exits with other than 0 has failed
}

// Translate returns the job that f describes.
func Translate(f Flags, c Cluster) (*client.JobSpec, error) {
	if len(f.Input) == 0 || f.Output == "" {
		return nil, errors.New("-input and -output are both needed")
	}
	conf, err := parseSettings(f.Settings)
	if err != nil {
		return nil, err
	}
	t := &translator{Flags: f, cluster: c, conf: conf, strict: conf.flag("stream.non.zero.exit.is.failure", true)}
	if err := cmp.Or(t.countReduces(), t.gatherCargo(), t.defineKeys()); err != nil {
		return nil, err
	}
	job, err := t.job()
	if err = cmp.Or(conf.err, err, conf.checkUnread()); err != nil {
		return nil, err
	}
	return job, nil
}

func (t *translator) countReduces() error {
	if t.NumReduceTasks != "" {
		if _, err := parseCount(t.NumReduceTasks, 0); err != nil {
			return fmt.Errorf("-numReduceTasks: %w", err)
		}
		t.conf.set(reducesKey, t.NumReduceTasks)
	}
	if t.Reducer == "NONE" {
		t.conf.set(reducesKey, "0")
	}
	t.reduces = t.conf.count(reducesKey, 0, 1)
	t.conf.set(reducesKey, fmt.Sprint(t.reduces))
	return nil
}

func (t *translator) job() (*client.JobSpec, error) {
	output, err := t.cluster.resolve(t.Output)
	switch {
	case err != nil:
		return nil, fmt.Errorf("-output: %w", err)
	case glob.Has(output):
		return nil, fmt.Errorf("-output: %s must name one folder", output)
	case t.cluster.has(output): // the server would say so too, but in terms of a spec
		return nil, fmt.Errorf("-output: %s already exists; remove it with `fallow fs rm -r`, or name another", output)
	case t.OutputFormat != "" && !isClass(t.OutputFormat, "TextOutputFormat"):
		return nil, fmt.Errorf("-outputformat %s is not supported; only TextOutputFormat is", t.OutputFormat)
	}
	job := &client.JobSpec{
		Name:     t.conf.text(nameKey, "streaming"),
		Queue:    t.conf.text("mapreduce.job.queuename", ""),
		Priority: t.conf.priority(),
	}
	t.conf.set(nameKey, job.Name)
	t.conf.set(outputKey, output)

	mapper, err := t.mapStage()
	if err != nil {
		return nil, err
	}
	// Made even if it is not needed, since that reads the settings that belong to it.
	reducer, err := t.reduceStage()
	if job.Stages = append(job.Stages, mapper); t.reduces > 0 {
		if err != nil {
			return nil, err
		}
		job.Stages = append(job.Stages, reducer)
	}
	last := &job.Stages[len(job.Stages)-1]
	last.Output, last.Marker = output, t.conf.flag("mapreduce.fileoutputcommitter.marksuccessfuljobs", true)
	if last.Compress, err = t.codec(); err != nil {
		return nil, err
	}

	job.Files, job.Env = t.cargo.entries, t.conf.environment()
	for _, v := range t.CmdEnv {
		name, value, ok := strings.Cut(v, "=")
		if !ok {
			return nil, fmt.Errorf("-cmdenv %s: write NAME=VALUE", v)
		}
		job.Env[name] = value
	}
	return job, nil
}

// codec returns how the output is to be compressed, if at all.
func (t *translator) codec() (string, error) {
	switch class := t.conf.text(codecKey, "DefaultCodec"); {
	case !t.conf.flag(compressKey, false):
		return "", nil
	case isClass(class, "GzipCodec"):
		return "gzip", nil
	case isClass(class, "ZStandardCodec"):
		return "zstd", nil
	default:
		return "", fmt.Errorf("-D %s=true is not supported with %s; set %s to GzipCodec or ZStandardCodec", t.conf.typed[compressKey], class, codecKey)
	}
}

// stage returns the stage "map" or "reduce", with what its tasks need.
func (t *translator) stage(name string) client.StageSpec {
	prefix := "mapreduce." + name
	s := client.StageSpec{
		Name:   name,
		Cores:  float64(t.conf.count(prefix+".cpu.vcores", 1, 0)),
		Memory: int64(min(t.conf.count(prefix+".memory.mb", 1, 0), 1<<40)) << 20,
	}
	if attempts := t.conf.count(prefix+".maxattempts", 1, 0); attempts > 0 {
		s.Retries = new(attempts - 1)
	}
	if !t.conf.flag(prefix+".speculative", true) {
		s.Speculate = new(false)
	}
	return s
}

func (t *translator) mapStage() (client.StageSpec, error) {
	s := t.stage("map")
	format, err := t.inputFormat(&s)
	if err != nil {
		return s, err
	}
	p, printed := format.text, t.conf.division("map")
	switch {
	case t.Mapper != "" && !isClass(t.Mapper, "IdentityMapper"):
		mapper, err := t.program("-mapper", t.Mapper)
		if err != nil {
			return s, err
		}
		p = slices.Concat(p, format.steps, pipeline{mapper})
	case format.pairs == nil:
		return s, errors.New("-mapper: the identity mapper needs -inputformat KeyValueTextInputFormat; to pass lines on as they are, use -mapper cat")
	default:
		printed = *format.pairs
	}
	if t.reduces == 0 {
		p = append(p, printed.rejoin(t.outputSeparator()))
	} else {
		p = append(p, t.keys.encode(printed))
	}
	if s.Run = t.script(mapTask, p); format.empty {
		s.Run = "true"
	}
	return s, nil
}

func (t *translator) reduceStage() (s client.StageSpec, err error) {
	s = t.stage("reduce")
	s.From, s.Tasks = []string{"map"}, t.reduces
	given, printed := t.conf.separator("stream.reduce.input.field.separator"), t.conf.division("reduce")
	stored := t.outputSeparator()

	if strings.EqualFold(t.Reducer, "aggregate") {
		if !t.keys.plain() {
			return s, errors.New("-reducer aggregate takes neither a partitioner, a comparator nor keys of other than one field before a tab")
		}
		s.Combine, s.Run = aggregateCombiner().command, aggregateReducer(stored).command
		return s, nil
	}
	if !isIdentityReducer(t.Combiner) {
		combiner, err := t.program("-combiner", t.Combiner)
		if err != nil {
			return s, err
		}
		s.Combine = t.script(combineTask, append(t.keys.decode(given), combiner, t.keys.encode(printed)))
	}
	if isIdentityReducer(t.Reducer) {
		s.Run = t.keys.decode(stored).String()
		return s, nil
	}
	reducer, err := t.program("-reducer", t.Reducer)
	s.Run = t.script(reduceTask, append(t.keys.decode(given), reducer, printed.rejoin(stored)))
	return s, err
}

func (t *translator) outputSeparator() string {
	return t.conf.text("mapreduce.output.textoutputformat.separator", "\t")
}

func isIdentityReducer(name string) bool { return name == "" || isClass(name, "IdentityReducer") }

// isClass reports whether name is that of one of Hadoop's classes, in full or not.
func isClass(name, class string) bool {
	return name == class || strings.HasPrefix(name, "org.apache.hadoop.") && strings.HasSuffix(name, "."+class)
}
