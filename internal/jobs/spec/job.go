package spec

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/fallow/fallow/internal/size"
)

var jobKeys = append([]string{"name", "stages", "env", "queue", "priority", "files"}, timingKeys...)

func (p *parser) job(root *yaml.Node) error {
	fields, err := p.fields(field{"a job", root.Line, root})
	if err != nil {
		return err
	}
	p.Name = defaultName(p.File)
	var stages *field
	for _, f := range fields {
		switch f.key {
		case "name":
			p.Name, err = scalar(p, f, parseName)
		case "queue":
			p.QueueLine = f.line
			p.Queue, err = scalar(p, f, parseName)
		case "priority":
			p.Priority, err = scalar(p, f, parseInt(-MaxPriority, MaxPriority))
		case "env":
			p.Env, err = p.env(f)
		case "files":
			p.Files, err = p.files(f)
		case "stages":
			stages = &f // last, since a key that strayed from a stage explains what that stage lacks
		default:
			if !slices.Contains(timingKeys, f.key) {
				err = p.unknownKey(f, jobKeys, stageKeys, "a stage")
			}
		}
		if err != nil {
			return err
		}
	}
	if stages == nil {
		return p.Errorf(root.Line, `the job has no "stages"`)
	}
	drafts, err := p.stages(*stages)
	if err != nil {
		return err
	}
	if err := p.link(drafts); err != nil {
		return err
	}
	return p.timing(fields)
}

func defaultName(file string) string {
	base := filepath.Base(file)
	name, err := parseName(strings.TrimSuffix(base, filepath.Ext(base)))
	if err != nil || name == "" || name == "-" {
		return "job"
	}
	return name
}

// unknownKey refuses f, which is not among known. It may be one of the keys
// that belong to another owner.
func (p *parser) unknownKey(f field, known, others []string, owner string) error {
	switch {
	case strings.HasPrefix(f.key, "\u00a0"):
		return p.Errorf(f.line, "this line is indented with no-break spaces (U+00A0); YAML needs plain ones")
	case slices.Contains(others, f.key):
		return p.Errorf(f.line, "key %q belongs to %s; check its indentation", f.key, owner)
	}
	return p.Errorf(f.line, "unknown key %q; %s", f.key, suggest(f.key, "keys here", known))
}

var envName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)

func checkVariable(name string) error {
	switch {
	case !envName.MatchString(name):
		return fmt.Errorf("%q is not a variable name: use letters, digits and _, and no digit first", name)
	case strings.HasPrefix(name, "FALLOW_"):
		return fmt.Errorf("%s is reserved, like every name that starts with FALLOW_", name)
	}
	return nil
}

func (p *parser) env(f field) (map[string]string, error) {
	if isNull(f.value) {
		return nil, nil
	}
	fields, err := p.fields(f)
	if err != nil {
		return nil, err
	}
	env := make(map[string]string, len(fields))
	for _, v := range fields {
		switch {
		case checkVariable(v.key) != nil:
			return nil, p.Errorf(v.line, "env: %w", checkVariable(v.key))
		case isNull(v.value) && v.value.Value != "":
			return nil, p.Errorf(v.line, `env: %s is null; write "" for an empty value, or %q for that text`, v.key, v.value.Value)
		case len(v.key)+len("=")+len(v.value.Value) >= maxArgument:
			return nil, p.Errorf(v.line, "env: %.40s must be shorter than %s", v.key, size.Format(maxArgument))
		}
		if env[v.key], err = p.literal(v); err != nil {
			return nil, err
		}
	}
	return env, nil
}
