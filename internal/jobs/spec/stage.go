package spec

import (
	"regexp"

	"go.yaml.in/yaml/v3"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/tenancy"
)

var stageKeys = []string{
	"name", "run", "input", "from", "after", "edge", "tasks",
	"cores", "memory", "retries", "timeout", "output", "overwrite", "env",
	"format", "record", "split", "slice", "broadcast", "combine", "sweep", "speculate", "marker", "compress",
}

// A draft is a stage that still knows the others by name.
type draft struct {
	Stage
	from, side, after []reference
	lines             map[string]int // of its keys
}

// A reference is one stage's mention of another.
type reference struct {
	name string
	line int
}

func (p *parser) stages(f field) ([]*draft, error) {
	if f.value.Kind != yaml.SequenceNode {
		return nil, p.Errorf(f.line, `stages needs a list, but has %s; start each stage with "- name:"`, describe(f.value))
	}
	if len(f.value.Content) == 0 {
		return nil, p.Errorf(f.line, "stages is an empty list")
	}
	var drafts []*draft
	for i, item := range items(f) {
		if i == MaxStages {
			return nil, p.Errorf(item.line, "a job may have at most %d stages", MaxStages)
		}
		item.key = "a stage"
		d, err := p.stage(item)
		if err != nil {
			return nil, err
		}
		drafts = append(drafts, d)
	}
	return drafts, nil
}

func (p *parser) stage(item field) (*draft, error) {
	fields, err := p.fields(item)
	if err != nil {
		return nil, err
	}
	d := &draft{lines: map[string]int{}, Stage: Stage{
		Line:      item.line,
		Resources: tenancy.Resources{MilliCores: defaultMilliCores, Memory: defaultMemory},
		Retries:   defaultRetries,
		Speculate: true,
	}}
	for _, f := range fields {
		d.lines[f.key] = f.line
		if err := p.stageField(d, f); err != nil {
			return nil, err
		}
	}
	if err := p.checkStage(d); err != nil {
		return nil, err
	}
	switch {
	case len(d.from) > 0 && d.Edge == "":
		d.Edge = Shuffle
	case len(d.from) > 0 && len(d.Inputs) > 0:
		d.side, d.from, d.Edge = append(d.from, d.side...), nil, ""
	}
	if d.Format.Record > 0 {
		d.Format.Kind = input.Records
	}
	if len(d.Sweep) > 0 {
		d.Tasks = combinations(d.Sweep)
	}
	if len(d.from) == 0 && len(d.Inputs) == 0 && d.Tasks == 0 {
		d.Tasks = 1
	}
	return d, nil
}

func (p *parser) stageField(d *draft, f field) (err error) {
	switch f.key {
	case "name":
		d.Name, err = scalar(p, f, parseName)
	case "run":
		d.Run, err = p.command(f)
	case "input":
		d.Inputs, err = p.inputs(f)
	case "format":
		d.Format.Kind, err = scalar(p, f, oneOf("formats", input.Lines, input.Text, input.Records, input.Whole))
	case "record":
		d.Format.Record, err = scalar(p, f, parseSize(1, maxRecord))
	case "split":
		var split string
		split, err = scalar(p, f, oneOf("ways to split", "slices", "blocks"))
		d.Fixed = split == "blocks"
	case "slice":
		d.Slice, err = scalar(p, f, parseSize(minSlice, maxSlice))
	case "broadcast":
		d.side, err = p.references(f)
	case "combine":
		d.Combine, err = p.command(f)
	case "sweep":
		d.Sweep, err = p.sweep(f)
	case "speculate":
		d.Speculate, err = scalar(p, f, parseBool)
	case "compress":
		d.Compress, err = scalar(p, f, oneOf("codecs", input.Gzip, input.Zstd))
	case "marker":
		d.Marker, err = scalar(p, f, parseBool)
	case "from":
		d.from, err = p.references(f)
	case "after":
		d.after, err = p.references(f)
	case "edge":
		d.Edge, err = scalar(p, f, oneOf("edges", Shuffle, Sort, Broadcast, OneToOne))
	case "tasks":
		d.Tasks, err = scalar(p, f, parseInt(1, MaxTasks))
	case "cores":
		d.Resources.MilliCores, err = scalar(p, f, parseMilliCores)
	case "memory":
		d.Resources.Memory, err = scalar(p, f, parseMemory)
	case "retries":
		d.Retries, err = scalar(p, f, parseInt(0, MaxRetries))
	case "timeout":
		d.Timeout, err = scalar(p, f, parseTimeout)
	case "output":
		d.OutputLine = f.line
		d.Output, err = scalar(p, f, parseOutput)
	case "overwrite":
		d.Overwrite, err = scalar(p, f, parseBool)
	case "env":
		d.Env, err = p.env(f)
	default:
		err = p.unknownKey(f, stageKeys, jobKeys, "the job")
	}
	return err
}

// checkStage refuses keys that are missing, or that make no sense together.
func (p *parser) checkStage(d *draft) error {
	switch {
	case d.Name == "":
		return p.Errorf(d.Line, `this stage has no "name"`)
	case d.Run == "":
		return p.Errorf(d.Line, `stage %q has no "run" command`, d.Name)
	case d.Edge != "" && len(d.from) == 0:
		return p.Errorf(d.lines["edge"], `stage %q has an "edge" but no "from" to say where it starts`, d.Name)
	case len(d.Inputs) > 0 && len(d.from) > 0 && d.Edge != Broadcast:
		return p.Errorf(d.lines["from"], `stage %q has both "input" and "from", which needs "edge: broadcast"; to only wait for a stage, use "after"`, d.Name)
	case d.Overwrite && d.Output == "":
		return p.Errorf(d.lines["overwrite"], `stage %q has "overwrite" but no "output"`, d.Name)
	case d.Marker && d.Output == "":
		return p.Errorf(d.lines["marker"], `stage %q has "marker" but no "output"`, d.Name)
	case d.Compress != "" && d.Output == "":
		return p.Errorf(d.lines["compress"], `stage %q has "compress" but no "output"`, d.Name)
	case d.Combine != "" && (len(d.from) == 0 || d.Edge == Broadcast || d.Edge == OneToOne):
		return p.Errorf(d.lines["combine"], `stage %q has "combine", which belongs on the stage that reads a shuffle or a sort`, d.Name)
	case len(d.Sweep) > 0 && (d.Tasks > 0 || len(d.Inputs) > 0 || len(d.from) > 0 && d.Edge != Broadcast):
		return p.Errorf(d.lines["sweep"], `stage %q has a task for each combination of its "sweep", and so no "tasks", "input" or edge but a broadcast`, d.Name)
	}
	return p.checkInput(d)
}

// checkInput is checkStage for the keys that say how files are read.
func (p *parser) checkInput(d *draft) error {
	for _, key := range []string{"format", "record", "split", "slice"} {
		line, has := d.lines[key]
		switch divides := key == "split" || key == "slice"; {
		case !has:
		case len(d.Inputs) == 0:
			return p.Errorf(line, `stage %q has %q but no "input"`, d.Name, key)
		case divides && d.Tasks > 0:
			return p.Errorf(line, `stage %q has both %q and "tasks", which divides its input evenly; drop one`, d.Name, key)
		case divides && d.Format.Kind == input.Whole:
			return p.Errorf(line, `stage %q reads whole files, so %q means nothing`, d.Name, key)
		}
	}
	switch f := d.Format; {
	case d.Fixed && d.Slice > 0:
		return p.Errorf(d.lines["slice"], `stage %q is split into blocks, so "slice" means nothing`, d.Name)
	case f.Kind == input.Whole && d.Tasks > 0:
		return p.Errorf(d.lines["tasks"], `stage %q has a task for each whole file, and so no "tasks"`, d.Name)
	case f.Kind == input.Records && f.Record == 0:
		return p.Errorf(d.lines["format"], `stage %q reads records, but has no "record" to give their size`, d.Name)
	case f.Record > 0 && f.Kind != "" && f.Kind != input.Records:
		return p.Errorf(d.lines["record"], `stage %q has "record", which needs "format: records"`, d.Name)
	}
	return nil
}

// closedQuotes matches shell text in which every quotation ends.
var closedQuotes = regexp.MustCompile(`^(?s:[^'"\\]|\\.|'[^']*'|"(?:[^"\\]|\\.)*")*$`)

func (p *parser) command(f field) (string, error) {
	run, err := p.text(f)
	switch {
	case err != nil:
		return "", err
	case len(run) >= maxArgument:
		return "", p.Errorf(f.line, "%s must be shorter than %s", f.key, size.Format(maxArgument))
	case f.value.Style == 0 && f.value.LineComment != "" && !closedQuotes.MatchString(run):
		// As in sed 's/ #.*//': YAML knows nothing of the shell's quotes.
		return "", p.Errorf(f.line, "%s is cut short at #, which starts a YAML comment; %s", f.key, quoteCommand(f.key))
	}
	return run, nil
}

func (p *parser) inputs(f field) ([]Input, error) {
	var inputs []Input
	for _, item := range items(f) {
		pattern, err := scalar(p, item, parsePattern)
		if err != nil {
			return nil, err
		}
		inputs = append(inputs, Input{pattern, item.line})
	}
	if len(inputs) == 0 {
		return nil, p.Errorf(f.line, "input is an empty list")
	}
	return inputs, nil
}

func (p *parser) references(f field) ([]reference, error) {
	var refs []reference
	seen := map[string]bool{}
	for _, item := range items(f) {
		name, err := scalar(p, item, parseName)
		if err != nil {
			return nil, err
		}
		if seen[name] {
			return nil, p.Errorf(item.line, "%s names %q twice", f.key, name)
		}
		seen[name] = true
		refs = append(refs, reference{name, item.line})
	}
	return refs, nil
}
