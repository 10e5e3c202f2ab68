package historyfile

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"unicode/utf8"
)

var errNotMatrix = errors.New("the JSON is not the answer to a Prometheus range query (/api/v1/query_range)")

// A promSeries is one element of a range query's result.
type promSeries struct {
	Metric map[string]string
	Values [][]json.RawMessage
}

// readPrometheus passes to c the answer to a range query: the whole response,
// or only its result, as promtool prints it.
func readPrometheus(r io.Reader, stem string, opts Options, c *collector) error {
	text, err := io.ReadAll(r)
	if err != nil {
		return err
	}
	line, offset := 1, 0
	advance := func(to int) { line, offset = line+bytes.Count(text[offset:to], []byte{'\n'}), to }

	result, err := promResult(text)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		advance(max(int(syntax.Offset)-1, 0))
	}
	if err != nil {
		return &lineError{line, err}
	}
	var first map[string]string
	for _, raw := range result {
		advance(offset + bytes.Index(text[offset:], raw))
		var s promSeries
		if err := json.Unmarshal(raw, &s); err != nil || s.Values == nil {
			return &lineError{line, errNotMatrix}
		}
		if !utf8.Valid(raw) {
			return errorAt(line, "the series is not UTF-8; name the file's code page with --encoding, such as windows-1252")
		}
		if first == nil {
			first = s.Metric
		}
		tenant, err := promTenant(s.Metric, first, opts)
		if err == nil {
			err = s.addTo(c, cmp.Or(tenant, opts.Tenant, stem), line)
		}
		if err != nil {
			return &lineError{line, err}
		}
	}
	return nil
}

func promResult(text []byte) ([]json.RawMessage, error) {
	var response struct {
		Error string
		Data  struct{ Result []json.RawMessage }
	}
	var into any = &response
	if bytes.TrimSpace(text)[0] == '[' {
		into = &response.Data.Result
	}
	err := json.Unmarshal(text, into)
	if _, ok := errors.AsType[*json.SyntaxError](err); ok {
		return nil, fmt.Errorf("not valid JSON: %w", err)
	}
	if response.Error != "" {
		return nil, fmt.Errorf("the query failed: %s", response.Error)
	}
	if err != nil || response.Data.Result == nil {
		return nil, errNotMatrix
	}
	return response.Data.Result, nil
}

// promTenant returns the tenant that a series' labels name, if any. It compares
// them with the first series' labels, so as not to average unlike things.
func promTenant(labels, first map[string]string, opts Options) (string, error) {
	for _, label := range []string{"__name__", "mode"} {
		if labels[label] != first[label] {
			return "", fmt.Errorf("the series differ in the label %s (%q, %q); query one measure of CPU use", label, first[label], labels[label])
		}
	}
	if labels["mode"] == "idle" {
		return "", errors.New(`the series is idle time (mode="idle"); query 1 minus its rate, without that label`)
	}
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(labels)), func(name string) bool { return name == "__name__" })
	i, err := findTenant(newHeadings(names), opts)
	switch {
	case err != nil:
		return "", err
	case i != absent:
		return trim(labels[names[i]]), nil
	case opts.Tenant == "" && !maps.Equal(labels, first):
		return "", errors.New("no label is known to name the tenant; choose one with --tenant-column, or give all the series to one tenant with --tenant")
	}
	return "", nil
}

func (s promSeries) addTo(c *collector, tenant string, line int) error {
	for _, pair := range s.Values {
		if len(pair) != 2 {
			return errNotMatrix
		}
		when, cpu := bytes.Trim(pair[0], `"`), bytes.Trim(pair[1], `"`)
		if err := c.add(entry{line: line, time: string(when), tenant: tenant, cpu: string(cpu)}); err != nil {
			return err
		}
	}
	return nil
}
