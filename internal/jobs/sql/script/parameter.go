package script

import (
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/fallow/fallow/internal/glob"
)

// Scheduled is the parameter that a schedule gives to each script, used or not.
const Scheduled = "scheduled"

type parameter struct {
	name string // in lower case
	constant
	declared Text // empty unless the header has it
	used     bool
}

// A binding puts values into the statements of one script, in their order.
type binding struct {
	script     Text
	parameters map[string]*parameter
	marks      int // how many ? there have been
	added      int // bytes
}

func (s *Script) bind(values map[string]string) (*binding, error) {
	b := &binding{script: s.text, parameters: map[string]*parameter{}}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		p := newParser(NewText("", values[name]))
		v := &parameter{name: strings.ToLower(name), constant: p.constant()}
		if p.end(); p.err != nil {
			return nil, s.text.Errorf(0, "the value of parameter %q is not a constant: %.60q", name, values[name])
		}
		if b.parameters[v.name] != nil {
			return nil, s.text.Errorf(0, "parameter %q is given twice, in different cases", name)
		}
		b.parameters[v.name] = v
	}
	for _, d := range s.Header.defaults {
		if given := b.parameters[d.name]; given != nil {
			d.constant = given.constant
		}
		b.parameters[d.name] = &d
	}
	return b, nil
}

// use returns the value of a parameter that is named at t.
func (b *binding) use(p *parser, t Token, name string) constant {
	v := b.parameters[strings.ToLower(name)]
	if v != nil {
		v.used = true
		return v.constant
	}
	others := ""
	if len(b.parameters) > 0 && p.err == nil {
		others = " (those that have are " + strings.Join(slices.Sorted(maps.Keys(b.parameters)), ", ") + ")"
	}
	p.fail(t, "parameter $%s has no value%.200s; give it one with --param %[1]s=VALUE, or a default in the JOB header's PARAMETERS", name, others)
	return constant{}
}

// inPath is ${name}, which Hive also writes ${hivevar:name}.
var inPath = regexp.MustCompile(`\$\{(?:hivevar:|hiveconf:)?([\pL\pN_]+)\}`)

// maxFilled bounds a script, which may use a long value many times.
const maxFilled = 16 << 20

func (b *binding) fill(text Text) (Text, error) {
	p := newParser(text)
	paths := pathPlaces(p.tokens)
	var edits []Edit
	grow := func(t Token, by string) string {
		if b.added += len(by); b.added > maxFilled {
			p.fail(t, "parameters make the script larger than %d MiB; put long values in a file", maxFilled>>20)
			return ""
		}
		return by
	}
	for !p.done() {
		switch t := p.next(); {
		case t.Kind == Parameter:
			if t.Value == "" {
				b.marks++
				t.Value = strconv.Itoa(b.marks)
			}
			edits = append(edits, text.replace(t, grow(t, b.use(p, t, t.Value).sql)))
		case t.Kind == String && (paths[t.Start] || strings.HasPrefix(t.Value, "/")) && inPath.MatchString(t.Value):
			path := inPath.ReplaceAllStringFunc(t.Value, func(found string) string {
				c := b.use(p, t, inPath.FindStringSubmatch(found)[1])
				if c.null {
					p.fail(t, "%s is NULL, which cannot be part of a path", found)
				}
				if paths[t.Start] && found != t.Value {
					return grow(t, glob.Escape(c.text))
				}
				return grow(t, c.text)
			})
			if paths[t.Start] && inPath.FindString(t.Value) != t.Value && climbs(path) > climbs(t.Value) {
				p.fail(t, "a parameter would lead out of a folder, to %.200q; leave .. out of its value", path)
			}
			edits = append(edits, text.replace(t, pathLiteral(t, path)))
		case t.Is("$") && p.at("{"):
			p.fail(t, "${name} works only inside a path; elsewhere write $name, which stands for a value")
		}
	}
	return text.Edit(edits...), p.err
}

// climbs counts the elements of a path that are "..".
func climbs(path string) (n int) {
	for element := range strings.SplitSeq(path, "/") {
		if element == ".." {
			n++
		}
	}
	return n
}

// replace puts a constant in the place of a token, apart from anything that it could
// merge with.
func (t Text) replace(token Token, sql string) Edit {
	const apart = " \t\r\n,()[]"
	if token.Start > 0 && !strings.Contains(apart, t.sql[token.Start-1:token.Start]) {
		sql = " " + sql
	}
	if token.End < len(t.sql) && !strings.Contains(apart, t.sql[token.End:token.End+1]) {
		sql += " "
	}
	return Edit{token.Start, token.End, sql}
}

func (b *binding) checkUsed() error {
	for _, name := range slices.Sorted(maps.Keys(b.parameters)) {
		switch v := b.parameters[name]; {
		case v.used, name == Scheduled:
		case v.declared.Empty():
			return b.script.Errorf(0, "parameter %q is given, but the script has no $%[1]s; check its spelling", name)
		default:
			return v.declared.Errorf(0, "parameter %q is never used; write $%[1]s, or ${%[1]s} inside a path", name)
		}
	}
	return nil
}

// Unused returns the names, in lower case, of those of values that s has no use for.
func (s *Script) Unused(values map[string]string) (names []string) {
	b, err := s.bind(values)
	for i := 0; err == nil && i < len(s.statements); i++ {
		_, err = b.fill(s.statements[i])
	}
	for name := range values {
		if name = strings.ToLower(name); err == nil && !b.parameters[name].used {
			names = append(names, name)
		}
	}
	return names
}
