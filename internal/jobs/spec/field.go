package spec

import (
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// A field is a value, with the key and line that an error about it should name.
type field struct {
	key   string
	line  int
	value *yaml.Node // never an alias
}

func resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

// describe says what n is, for an error.
func describe(n *yaml.Node) string {
	switch {
	case n.Kind == yaml.MappingNode:
		return "keys and values"
	case n.Kind == yaml.SequenceNode:
		return "a list"
	case isNull(n):
		return "nothing"
	}
	return "a single value"
}

// fields returns the entries of the mapping in f, with merge keys applied.
func (p *parser) fields(f field) ([]field, error) {
	var fields []field
	taken := map[string]bool{}
	// YAML ranks a mapping's own keys first, then each merged mapping in turn.
	for pending := []field{f}; len(pending) > 0; {
		last := len(pending) - 1
		entries, err := p.entries(pending[last])
		if err != nil {
			return nil, err
		}
		pending = pending[:last]
		for _, e := range entries {
			if e.key == "<<" {
				for _, merged := range slices.Backward(items(e)) {
					pending = append(pending, merged)
				}
			} else if !taken[e.key] {
				taken[e.key] = true
				fields = append(fields, e)
			}
		}
	}
	return fields, nil
}

// entries returns the entries of the mapping in f as they are written.
func (p *parser) entries(f field) ([]field, error) {
	if f.value.Kind != yaml.MappingNode {
		return nil, p.Errorf(f.line, `%s needs lines of "key: value", but has %s`, f.key, describe(f.value))
	}
	var entries []field
	lines := map[string]int{}
	for pair := range slices.Chunk(f.value.Content, 2) {
		key, line := resolve(pair[0]), pair[0].Line
		if key.Kind != yaml.ScalarNode {
			return nil, p.Errorf(line, "expected a key, but found %s", describe(key))
		}
		if first, ok := lines[key.Value]; ok {
			return nil, p.Errorf(line, "key %q is given twice; the first is on line %d", key.Value, first)
		}
		lines[key.Value] = line
		entries = append(entries, field{key.Value, line, resolve(pair[1])})
	}
	return entries, nil
}

// items returns the elements of a list, or else f as the only one.
func items(f field) []field {
	if f.value.Kind != yaml.SequenceNode {
		return []field{f}
	}
	list := make([]field, len(f.value.Content))
	for i, n := range f.value.Content {
		list[i] = field{f.key, n.Line, resolve(n)}
	}
	return list
}

func quoteCommand(key string) string {
	return `put the command on its own line, under "` + key + `: |"`
}

// literal returns a scalar as it was typed, whatever type YAML would give it.
func (p *parser) literal(f field) (string, error) {
	advice := "if that is meant as text, put it in quotes"
	if f.key == "run" || f.key == "combine" {
		advice = quoteCommand(f.key)
	}
	switch n := f.value; {
	case n.Kind != yaml.ScalarNode:
		return "", p.Errorf(f.line, "%s needs a single value, but has %s; %s", f.key, describe(n), advice)
	case p.tagged(n):
		return "", p.Errorf(f.line, "%s starts with !, which YAML would drop as a tag; %s", f.key, advice)
	case strings.ContainsRune(n.Value, 0):
		return "", p.Errorf(f.line, "%s holds a NUL character", f.key)
	}
	return f.value.Value, nil
}

// tagged reports whether n has a tag other than !!str. The lone ! of a negated
// command is one, and leaves no trace in the node.
func (p *parser) tagged(n *yaml.Node) bool {
	if n.Style&yaml.TaggedStyle != 0 {
		return n.Tag != "!!str"
	}
	if n.Line > len(p.lines) {
		return false
	}
	line := p.lines[n.Line-1]
	return n.Column <= len(line) && line[n.Column-1] == '!'
}

// text is like literal, but the value must not be blank.
func (p *parser) text(f field) (string, error) {
	s, err := p.literal(f)
	if err == nil && (isNull(f.value) || strings.TrimSpace(s) == "") {
		return "", p.Errorf(f.line, "%s has no value", f.key)
	}
	return s, err
}

// scalar converts the text of f, and adds the key and line to convert's error.
func scalar[T any](p *parser, f field, convert func(string) (T, error)) (v T, err error) {
	s, err := p.text(f)
	if err != nil {
		return v, err
	}
	if v, err = convert(s); err != nil {
		return v, p.Errorf(f.line, "%s: %w", f.key, err)
	}
	return v, nil
}
