package historyfile

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/fallow/fallow/internal/tenancy"
)

// An entry is one row of history, still as text.
type entry struct {
	line                    int
	time, tenant, cpu, node string
	reimage                 bool
}

// A collector parses entries, in any order, into a File.
type collector struct {
	times  *timeParser
	values *valueParser

	names    map[string]string // tenants, by each spelling seen
	alike    map[string]string // tenants, by their names without case
	series   map[string]*tenancy.Series
	reimages []tenancy.Reimage
	// undated holds entries dated like 01/02/2024 until the end of the file,
	// since a later date may show which number is the day.
	undated []entry
}

func newCollector(opts Options) (*collector, error) {
	times, err := newTimeParser(opts.TimeFormat, opts.Timezone)
	if err != nil {
		return nil, err
	}
	values, err := newValueParser(opts.Unit)
	if err != nil {
		return nil, err
	}
	return &collector{
		times:  times,
		values: values,
		names:  map[string]string{},
		alike:  map[string]string{},
		series: map[string]*tenancy.Series{},
	}, nil
}

func (c *collector) add(e entry) error {
	t, err := c.times.parse(e.time, e.line)
	if errors.Is(err, errDayOrMonth) {
		c.undated = append(c.undated, e)
		return nil
	}
	if err != nil {
		return err
	}
	tenant, err := c.tenant(e.tenant)
	if err != nil {
		return err
	}
	if e.reimage {
		node, err := cleanName(e.node)
		if err != nil {
			return err
		}
		c.reimages = append(c.reimages, tenancy.Reimage{Time: t, Tenant: tenant, Node: node})
	}
	if isMissing(e.cpu) {
		if !e.reimage {
			c.seriesOf(tenant)
		}
		return nil
	}
	cpu, err := c.values.parse(e.cpu)
	if err != nil {
		return err
	}
	s := c.seriesOf(tenant)
	s.Samples = append(s.Samples, tenancy.Sample{Time: t, CPU: cpu})
	return nil
}

func (c *collector) seriesOf(tenant string) *tenancy.Series {
	s := c.series[tenant]
	if s == nil {
		s = &tenancy.Series{Tenant: tenant}
		c.series[tenant] = s
	}
	return s
}

// tenant returns the name that text spells. Names that differ only in case or
// the like are refused: taking a slip for a second tenant would split a history.
func (c *collector) tenant(text string) (string, error) {
	if name, ok := c.names[text]; ok {
		return name, nil
	}
	name, err := cleanName(text)
	if err != nil {
		return "", err
	}
	loose := strings.TrimRight(strings.ToLower(norm.NFKC.String(name)), ".")
	if other, ok := c.alike[loose]; ok && other != name {
		return "", fmt.Errorf("tenant %.40q is nearly the earlier %.40q; spell them the same, or rename one", name, other)
	}
	c.names[strings.Clone(text)], c.alike[loose] = name, name
	return name, nil
}

// cleanName checks the name of a tenant or node, and normalizes its accents and spaces.
func cleanName(text string) (string, error) {
	if !utf8.ValidString(text) || strings.ContainsRune(text, utf8.RuneError) {
		return "", fmt.Errorf("the name %.40q is not UTF-8; name the file's code page with --encoding, such as windows-1252", text)
	}
	if strings.ContainsFunc(text, unicode.IsControl) {
		return "", fmt.Errorf("the name %.40q has a control character in it", text)
	}
	return norm.NFC.String(strings.Join(strings.Fields(text), " ")), nil
}

func (c *collector) finish() (*File, error) {
	if len(c.undated) > 0 && c.times.order == "" {
		e := c.undated[0]
		return nil, errorAt(e.line, "time %.40q: %w", e.time, errDayOrMonth)
	}
	for _, e := range c.undated {
		if err := c.add(e); err != nil {
			return nil, &lineError{e.line, err}
		}
	}
	if err := c.times.finish(); err != nil {
		return nil, err
	}
	if len(c.series) == 0 && len(c.reimages) == 0 {
		return nil, errors.New(`no history: nothing in the file has a CPU value or the event "reimage"`)
	}

	slices.SortFunc(c.reimages, func(a, b tenancy.Reimage) int {
		return cmp.Or(cmp.Compare(a.Time, b.Time), cmp.Compare(a.Tenant, b.Tenant), cmp.Compare(a.Node, b.Node))
	})
	f := &File{Reimages: slices.Compact(c.reimages)}
	for _, tenant := range slices.Sorted(maps.Keys(c.series)) {
		f.Series = append(f.Series, tenancy.Series{Tenant: tenant, Samples: merged(c.series[tenant].Samples)})
	}
	return f, nil
}

// merged sorts samples and averages those of one second, in place.
func merged(samples []tenancy.Sample) []tenancy.Sample {
	// Sorting by value too makes the average independent of the rows' order.
	slices.SortFunc(samples, func(a, b tenancy.Sample) int {
		if a.Time != b.Time {
			return cmp.Compare(a.Time, b.Time)
		}
		return cmp.Compare(a.CPU, b.CPU)
	})
	out, n := samples[:0], 0.0
	for _, s := range samples {
		if len(out) == 0 || out[len(out)-1].Time != s.Time {
			out, n = append(out, s), 1
			continue
		}
		n++
		last := &out[len(out)-1]
		last.CPU += (s.CPU - last.CPU) / n
	}
	return out
}
