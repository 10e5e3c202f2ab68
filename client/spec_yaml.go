package client

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/fallow/fallow/internal/fault"
)

// YAML returns the spec as a file that `fallow job run` takes. It fails only for
// text that is not UTF-8; the rest is checked on submission.
func (j *JobSpec) YAML() ([]byte, error) {
	root := j.node()
	if err := checkUTF8(root); err != nil {
		return nil, err
	}
	var out bytes.Buffer
	e := yaml.NewEncoder(&out)
	e.SetIndent(2)
	if err := errors.Join(e.Encode(root), e.Close()); err != nil {
		return nil, err
	}
	return out.Bytes(), nil
}

func (j *JobSpec) node() *yaml.Node {
	m := newMapping()
	m.set("name", optionalText(j.Name))
	m.set("queue", optionalText(j.Queue))
	m.set("priority", optional(j.Priority))
	m.set("schedule", optionalText(j.Schedule))
	m.set("timezone", optionalText(j.Timezone))
	m.set("overlap", optionalText(j.Overlap))
	m.set("deadline", optionalText(j.Deadline))
	m.set("files", listNode(j.Files, textNode))
	m.set("env", envNode(j.Env))
	m.set("stages", listNode(j.Stages, StageSpec.node))
	return m.Node
}

func (s StageSpec) node() *yaml.Node {
	m := newMapping()
	m.set("name", optionalText(s.Name))
	m.set("input", listNode(s.Input, textNode))
	m.set("format", optionalText(s.Format))
	m.set("record", optional(s.Record))
	m.set("split", optionalText(s.Split))
	m.set("slice", optional(s.Slice))
	m.set("from", listNode(s.From, textNode))
	m.set("edge", optionalText(s.Edge))
	m.set("broadcast", listNode(s.Broadcast, textNode))
	m.set("after", listNode(s.After, textNode))
	m.set("tasks", optional(s.Tasks))
	m.set("sweep", sweepNode(s.Sweep))
	m.set("cores", optional(s.Cores))
	m.set("memory", optional(s.Memory))
	m.set("timeout", optional(s.Timeout))
	m.set("retries", pointedTo(s.Retries))
	m.set("speculate", pointedTo(s.Speculate))
	m.set("env", envNode(s.Env))
	m.set("combine", optionalText(s.Combine))
	m.set("run", optionalText(s.Run))
	m.set("output", optionalText(s.Output))
	m.set("overwrite", optional(s.Overwrite))
	m.set("compress", optional(s.Compress))
	m.set("marker", optional(s.Marker))
	return m.Node
}

type mapping struct{ *yaml.Node }

func newMapping() mapping { return mapping{&yaml.Node{Kind: yaml.MappingNode}} }

// set adds a key, unless its value is nil.
func (m mapping) set(key string, value *yaml.Node) {
	if value != nil {
		m.Content = append(m.Content, textNode(key), value)
	}
}

// tame matches the text that the YAML library can be left to lay out. It loses or
// misplaces white space at the start of a block, for one.
var tame = regexp.MustCompile(`^[!-~][ -~\n]*$`)

func textNode(s string) *yaml.Node {
	n := &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: s}
	if !tame.MatchString(s) {
		n.Style = yaml.DoubleQuotedStyle
	}
	return n
}

func optionalText[T ~string](s T) *yaml.Node {
	if s == "" {
		return nil
	}
	return textNode(string(s))
}

func optional[T comparable](v T) *yaml.Node {
	if v == *new(T) {
		return nil
	}
	return pointedTo(&v)
}

func pointedTo[T any](p *T) *yaml.Node {
	if p == nil {
		return nil
	}
	return &yaml.Node{Kind: yaml.ScalarNode, Value: fmt.Sprint(*p)}
}

func listNode[T any](items []T, node func(T) *yaml.Node) *yaml.Node {
	if len(items) == 0 {
		return nil
	}
	list := &yaml.Node{Kind: yaml.SequenceNode}
	for _, item := range items {
		list.Content = append(list.Content, node(item))
	}
	return list
}

func envNode(env map[string]string) *yaml.Node {
	if len(env) == 0 {
		return nil
	}
	m := newMapping()
	for _, name := range slices.Sorted(maps.Keys(env)) {
		m.set(name, textNode(env[name]))
	}
	return m.Node
}

func sweepNode(sweep []Parameter) *yaml.Node {
	if len(sweep) == 0 {
		return nil
	}
	m := newMapping()
	for _, p := range sweep {
		values := listNode(p.Values, textNode)
		if values == nil {
			values = &yaml.Node{Kind: yaml.SequenceNode} // to be refused, not forgotten
		}
		m.set(p.Name, values)
	}
	return m.Node
}

func checkUTF8(n *yaml.Node) error {
	if !utf8.ValidString(n.Value) {
		return fault.Newf(fs.ErrInvalid, "a spec holds only UTF-8, which %.80q is not", n.Value)
	}
	for _, child := range n.Content {
		if err := checkUTF8(child); err != nil {
			return err
		}
	}
	return nil
}
