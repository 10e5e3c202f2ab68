package historyfile

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// absent is the index of a column that a table does not have.
const absent = -1

// A heading is a column's name, taken apart for matching.
type heading struct {
	text string // as written
	key  string // its letters and digits in lower case, without the unit
	unit string // what it has in brackets, in lower case
}

var bracketed = regexp.MustCompile(`[(\[]([^)\]]*)[)\]]`)

func newHeadings(names []string) []heading {
	headings := make([]heading, len(names))
	for i, name := range names {
		h := heading{text: trim(name), key: squash(bracketed.ReplaceAllString(name, ""))}
		if m := bracketed.FindStringSubmatch(name); m != nil {
			h.unit = strings.ToLower(trim(m[1]))
		}
		headings[i] = h
	}
	return headings
}

func squash(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, s)
}

var (
	percentWords = regexp.MustCompile(`(?i)%|percent|pct|\b0 ?(-|\.\.|to) ?100\b`)
	shareUnit    = regexp.MustCompile(`^(|fraction|ratio|avg|average|mean|0 ?(-|\.\.|to) ?1)$`)
)

func (h heading) saysPercent() bool { return percentWords.MatchString(h.text) }

// A role is what a column is for. Its headings come in ranks: a column of an
// earlier rank wins, and two of one rank are for the user to choose between.
type role struct {
	what  string
	flag  string // empty if there is none
	ranks []*regexp.Regexp
	fits  func(heading) bool // a further condition, or nil
}

func ranks(patterns ...string) []*regexp.Regexp {
	list := make([]*regexp.Regexp, len(patterns))
	for i, p := range patterns {
		list[i] = regexp.MustCompile("^(" + p + ")$")
	}
	return list
}

const (
	nodeWords = `(node|server|host|machine|instance|vm)(name|id)?`
	cpuWords  = `(avg|average|mean|total|percent|percentage|pct|fraction|frac|ratio|usage|use|used|busy|util|utili[sz]ation)*`
)

var (
	timeRole = role{what: "time", flag: "--time-column", ranks: ranks(
		`time`,
		`(time|timestamp|ts|datetime|(unix|epoch)(time|timestamp)?)(utc|gmt|local|unix|epoch|iso|s|sec|secs|seconds|ms|millis|us|ns)?`,
		`date|day|when|t|(sample|event|reimage)(time|date)|(sampled|recorded|collected|measured|reimaged)at|timegenerated`,
	)}
	tenantRole = role{what: "tenant", flag: "--tenant-column", ranks: ranks(
		`tenant`,
		`tenant(name|id)|tenants`,
		`(service|svc|app|application|workload)(name|id)?`,
	)}
	// Without a tenant column, whatever was measured stands in for the tenant.
	sourceRole = role{what: "tenant", flag: "--tenant-column", ranks: ranks(
		nodeWords + `|(job|pod|container|deployment|namespace|series)(name|id)?|name`,
	)}
	cpuRole = role{what: "CPU use", flag: "--cpu-column", ranks: ranks(
		`cpu`,
		cpuWords+`(cpu|cpuload|processor|processortime)`+cpuWords,
		cpuWords+`(usage|util|utili[sz]ation)`+cpuWords,
		`value|val|average|avg|mean|load|percent|pct`,
	), fits: func(h heading) bool { return h.saysPercent() || shareUnit.MatchString(h.unit) }}
	nodeRole   = role{what: "node", ranks: ranks(`node`, `server`, `host(name)?`, nodeWords)}
	eventRole  = role{what: "event", ranks: ranks(`event`, `event(type|name)|action`)}
	dateRole   = role{what: "date", ranks: ranks(`date`, `day`)}
	metricRole = role{what: "metric", ranks: ranks(`metric(name)?`, `measurement`, `field`, `counter`, `mode`)}
)

// matches returns the columns of the best rank that has any.
func (r role) matches(headings []heading) []int {
	var found []int
	for _, rank := range r.ranks {
		for i, h := range headings {
			if rank.MatchString(h.key) && (r.fits == nil || r.fits(h)) {
				found = append(found, i)
			}
		}
		if found != nil {
			break
		}
	}
	return found
}

// first returns the leftmost of the best columns for the role, or absent.
func (r role) first(headings []heading) int {
	return append(r.matches(headings), absent)[0]
}

// find returns the one column for the role, or absent. A choice by the user
// overrides the headings.
func (r role) find(headings []heading, choice string) (int, error) {
	found := r.matches(headings)
	if choice != "" {
		if found = chosen(headings, choice); found == nil {
			return absent, fmt.Errorf("%s %q is not among %s", r.flag, choice, list(headings))
		}
	}
	if len(found) > 1 {
		var rivals []heading
		for _, i := range found {
			rivals = append(rivals, headings[i])
		}
		return absent, fmt.Errorf("the %s could be any of %s; choose one by name or number with %s", r.what, list(rivals), r.flag)
	}
	return append(found, absent)[0], nil
}

// chosen returns the columns that a flag's value names.
func chosen(headings []heading, choice string) []int {
	var found []int
	for i, h := range headings {
		if strings.EqualFold(h.text, trim(choice)) {
			found = append(found, i)
		}
	}
	if n, err := strconv.Atoi(choice); found == nil && err == nil && n >= 1 && n <= len(headings) {
		return []int{n - 1}
	}
	return found
}

// findTenant returns the column that names the tenant of a sample, or absent.
func findTenant(headings []heading, opts Options) (int, error) {
	i, err := tenantRole.find(headings, opts.TenantColumn)
	if err != nil || i != absent || opts.Tenant != "" {
		return i, err
	}
	return sourceRole.find(headings, "")
}

// list quotes the first few headings, for an error.
func list(headings []heading) string {
	const most = 12
	var names []string
	for _, h := range headings[:min(len(headings), most)] {
		names = append(names, fmt.Sprintf("%.40q", h.text))
	}
	if len(headings) > most {
		names = append(names, "...")
	}
	return strings.Join(names, ", ")
}

// columns says where a table keeps what.
type columns struct {
	headings                       []heading
	time, tenant, cpu, node, event int
	date                           int // for a time column that holds only the time of day
	metric                         int // for a table with a row per measure
}

func findColumns(headings []heading, opts Options) (c columns, err error) {
	c = columns{
		headings: headings,
		node:     nodeRole.first(headings),
		event:    eventRole.first(headings),
		date:     dateRole.first(headings),
		metric:   metricRole.first(headings),
	}
	if c.time, err = timeRole.find(headings, opts.TimeColumn); err != nil {
		return c, err
	}
	if c.time == absent {
		return c, fmt.Errorf("no time column among %s; the header should be time,tenant,cpu, or name the column with --time-column", list(headings))
	}
	if c.cpu, err = cpuRole.find(headings, opts.CPUColumn); err != nil {
		return c, err
	}
	if c.cpu != absent {
		c.tenant, err = findTenant(headings, opts)
		return c, err
	}
	mentionsCPU := slices.ContainsFunc(headings, func(h heading) bool { return strings.Contains(h.key, "cpu") })
	if c.event == absent && (c.node == absent || mentionsCPU) {
		return c, fmt.Errorf("no column of CPU use among %s; name it with --cpu-column (reimages need a node or event column)", list(headings))
	}
	if c.tenant, err = tenantRole.find(headings, opts.TenantColumn); err == nil && c.tenant == absent && opts.Tenant == "" {
		err = fmt.Errorf("no tenant column among %s; name it with --tenant-column, or give the tenant with --tenant", list(headings))
	}
	return c, err
}

// unused returns the columns that have no role.
func (c columns) unused() []int {
	var others []int
	for i := range c.headings {
		if !slices.Contains([]int{c.time, c.tenant, c.cpu, c.node, c.event, c.date, c.metric}, i) {
			others = append(others, i)
		}
	}
	return others
}
