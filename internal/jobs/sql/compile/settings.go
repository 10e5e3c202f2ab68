package compile

import (
	"context"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/tenancy"
)

// A knob is one of Fallow's own settings. These hold for a whole script.
type knob struct {
	usual, least, most int64
	parse              func(string) (int64, error)
	format             func(int64) string
}

var knobs = map[string]knob{
	"task_memory": {512 << 20, 256 << 20, 1 << 40, size.Parse, size.Format},
	"split_size":  {2 << 20, 1 << 8, 1 << 40, size.Parse, size.Format},
	"task_cores":  {1, 1, 1024, func(s string) (int64, error) { return strconv.ParseInt(s, 10, 64) }, func(n int64) string { return fmt.Sprint(n) }},
}

// set changes a setting, or with no value resets it.
func (e *environment) set(ctx context.Context, settings map[string]string, name string, value *string) error {
	k, own := knobs[name]
	switch {
	case !own && !slices.Contains(duck.Settings, name):
		all := slices.Concat(slices.Sorted(maps.Keys(knobs)), duck.Settings)
		return fault.Newf(fs.ErrInvalid, "there is no setting %.100q; there are %s", name, strings.Join(all, ", "))
	case value == nil:
		delete(settings, name)
	case own:
		if n, err := k.parse(*value); err != nil || n < k.least || n > k.most {
			return fault.Newf(fs.ErrInvalid, "%s is %.100q, but must be from %s to %s", name, *value, k.format(k.least), k.format(k.most))
		}
		fallthrough
	default:
		settings[name] = *value
	}
	if err := e.session.Apply(ctx, forDuckDB(settings)); err != nil {
		return fault.Newf(fs.ErrInvalid, "%s: %v", name, err)
	}
	return nil
}

// forDuckDB returns a copy of the settings that are its.
func forDuckDB(settings map[string]string) map[string]string {
	its := maps.Clone(settings)
	maps.DeleteFunc(its, func(name, _ string) bool { return !slices.Contains(duck.Settings, name) })
	return its
}

func resourcesOf(settings map[string]string) (task tenancy.Resources, unit int64) {
	value := func(name string) int64 {
		if n, err := knobs[name].parse(settings[name]); err == nil {
			return n
		}
		return knobs[name].usual
	}
	return tenancy.Resources{MilliCores: 1000 * value("task_cores"), Memory: value("task_memory")}, value("split_size")
}
