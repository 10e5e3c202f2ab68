package spec

import (
	"regexp"
	"sort"
	"strings"
	"unicode"
)

var (
	errorPrefix = regexp.MustCompile(`^yaml: (line \d+: )?`)
	runLine     = regexp.MustCompile(`^[ -]*run: `)
)

// strays are marks of pasted text. YAML may only stumble some lines after one.
var strays = []struct {
	line  *regexp.Regexp
	cause string
}{
	{regexp.MustCompile("^```"), "this line is a Markdown code fence; remove it"},
	{regexp.MustCompile(`^/[/*]`), "comments start with # in YAML"},
	{regexp.MustCompile(`^[ -]*\w+:\x{a0}`), "a no-break space (U+00A0) follows the colon; YAML needs a plain one"},
	{regexp.MustCompile(`^schedule: +(@|\*[^\w])`), `YAML needs quotes around a schedule that starts with * or @, as in "@daily"`},
}

// syntaxError rewords the YAML library's error. The library names the start of
// the enclosing block, or no line at all, so this looks for the first line that
// is enough to cause the same error.
func (p *parser) syntaxError(lines []string, err error) error {
	i := sort.Search(len(lines)-1, func(i int) bool {
		_, e := documents(append(lines[:i+1:i+1], ""))
		return e != nil && e.Error() == err.Error()
	})
	for n, line := range lines[:i+1] {
		for _, stray := range strays {
			if stray.line.MatchString(line) {
				return p.Errorf(n+1, "%s", stray.cause)
			}
		}
	}
	line, cause := lines[i], errorPrefix.ReplaceAllString(err.Error(), "")
	indent := line[:len(line)-len(strings.TrimLeftFunc(line, unicode.IsSpace))]
	switch odd := []rune(strings.Trim(indent, " ")); {
	case len(odd) > 0 && odd[0] == '\t':
		return p.Errorf(i+1, "this line is indented with a tab; YAML needs spaces")
	case len(odd) > 0:
		return p.Errorf(i+1, "this line is indented with %U; YAML needs plain spaces", odd[0])
	case runLine.MatchString(line):
		return p.Errorf(i+1, "not valid YAML: %s; %s", cause, quoteCommand("run"))
	}
	return p.Errorf(i+1, "not valid YAML: %s", cause)
}
