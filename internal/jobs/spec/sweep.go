package spec

import (
	"regexp"
	"slices"
	"strconv"

	"go.yaml.in/yaml/v3"
)

// A Parameter is a variable that takes each of its values in turn.
type Parameter struct {
	Name   string
	Values []string
}

// Variables returns the values of the sweep for one task. The last parameter
// changes fastest.
func (s Stage) Variables(task int) map[string]string {
	variables := map[string]string{}
	for _, p := range slices.Backward(s.Sweep) {
		variables[p.Name], task = p.Values[task%len(p.Values)], task/len(p.Values)
	}
	return variables
}

func combinations(sweep []Parameter) int {
	n := 1
	for _, p := range sweep {
		n *= len(p.Values)
	}
	return n
}

var numberRange = regexp.MustCompile(`^(\d{1,9})\.\.(\d{1,9})$`)

func (p *parser) sweep(f field) ([]Parameter, error) {
	fields, err := p.fields(f)
	if err != nil {
		return nil, err
	}
	var sweep []Parameter
	for _, v := range fields {
		if err := checkVariable(v.key); err != nil {
			return nil, p.Errorf(v.line, "sweep: %w", err)
		}
		values, err := p.values(v)
		if err != nil {
			return nil, err
		}
		if sweep = append(sweep, Parameter{v.key, values}); len(values) == 0 {
			return nil, p.Errorf(v.line, "sweep: %s has no values; write a list such as [0.1, 0.2], or a range such as 1..10", v.key)
		} else if combinations(sweep) > MaxTasks {
			return nil, p.Errorf(v.line, "sweep: with %s there are over %d combinations, which is the most tasks that a stage may have", v.key, MaxTasks)
		}
	}
	if len(sweep) == 0 {
		return nil, p.Errorf(f.line, "sweep has no parameters")
	}
	return sweep, nil
}

// values returns a list's values, or more than MaxTasks of a range's if it has that many.
func (p *parser) values(f field) (values []string, err error) {
	if ends := numberRange.FindStringSubmatch(f.value.Value); ends != nil && f.value.Kind == yaml.ScalarNode {
		first, _ := strconv.Atoi(ends[1])
		last, _ := strconv.Atoi(ends[2])
		for n := first; n <= min(last, first+MaxTasks); n++ {
			values = append(values, strconv.Itoa(n))
		}
		return values, nil
	}
	for _, item := range items(f) {
		value, err := p.literal(item)
		if err != nil {
			return nil, err
		}
		if value != "" || !isNull(item.value) {
			values = append(values, value)
		}
	}
	return values, nil
}
