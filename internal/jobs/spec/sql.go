package spec

import (
	"maps"
	"path/filepath"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/fallow/fallow/internal/jobs/sql/script"
	"github.com/fallow/fallow/internal/size"
)

// IsSQL reports whether the named spec is a SQL script.
func IsSQL(file string) bool { return strings.EqualFold(filepath.Ext(file), ".sql") }

// ParseSQL reads a script, whatever its file is called. The job has no stages, and its
// statements are not checked until Statements.
func ParseSQL(file string, text []byte) (*Job, error) {
	p := parser{Job: &Job{File: file, Name: defaultName(file)}}
	if len(text) > MaxSize {
		return nil, p.Errorf(1, "the script is larger than %s; put its data in a file, and read that by its path", size.Format(MaxSize))
	}
	var err error
	if p.Script, err = script.Parse(file, text); err != nil {
		return nil, err
	}
	if p.Script.Empty() {
		return nil, p.Errorf(1, "the script has no statements")
	}
	var fields []field
	for _, h := range p.Script.Header.Fields {
		f := field{h.Key, h.Line, &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: h.Value, Line: h.Line}}
		switch f.key {
		case "name":
			p.Name, err = scalar(&p, f, parseName)
		case "queue":
			p.QueueLine = f.line
			p.Queue, err = scalar(&p, f, parseName)
		case "priority":
			p.Priority, err = scalar(&p, f, parseInt(-MaxPriority, MaxPriority))
		case "overlap":
			f.value.Value = strings.ToLower(h.Value)
		}
		if err != nil {
			return nil, err
		}
		fields = append(fields, f)
	}
	if err := p.timing(fields); err != nil {
		return nil, err
	}
	return p.Job, nil
}

// Statements returns those of a SQL job, given the SQL of its parameters' values. With a
// schedule, they are those of the slot that it is bound to, or else of its next.
func (j *Job) Statements(values map[string]string) ([]script.Statement, error) {
	if j.Schedule == nil {
		return j.Script.Statements(values, nil)
	}
	slot := j.slot
	if slot.IsZero() {
		slot = j.Schedule.Next(time.Now())
	}
	all := map[string]string{script.Scheduled: "TIMESTAMPTZ '" + slot.In(j.Zone).Format(time.RFC3339) + "'"}
	for name := range values {
		if strings.EqualFold(name, script.Scheduled) {
			return nil, j.Errorf(j.Script.Header.Text.Line(), "the schedule gives $%s its value; leave that parameter out", script.Scheduled)
		}
	}
	maps.Copy(all, values)
	var unknown error
	statements, err := j.Script.Statements(all, func(path string) string {
		if unknown == nil && j.checkPath(Input{Pattern: path}) != nil { // finding the line takes a search
			unknown = j.checkPath(Input{path, j.Script.Line(path)})
		}
		return j.expand(path, slot)
	})
	if unknown != nil {
		return nil, unknown
	}
	return statements, err
}
