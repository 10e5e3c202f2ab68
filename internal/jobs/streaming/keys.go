package streaming

import (
	"cmp"
	"fmt"
	"strings"
)

// A division says where the key of a printed line ends: at the separator after so
// many fields. A line with fewer is all key, and has an empty value.
type division struct {
	separator string
	fields    int
}

var atFirstTab = division{"\t", 1}

// division returns that for the output of the "map" or "reduce" program.
func (s *settings) division(side string) division {
	return division{s.separator("stream." + side + ".output.field.separator"), s.count("stream.num."+side+".output.key.fields", 1, 1)}
}

// eachLine calls put for each line, which a CR ends as well as an LF or both.
const eachLine = `
!index($0, "\r") { put($0); next }
{ sub(/\r$/, ""); n = split($0, lines, "\r"); if (!n) put(""); for (i = 1; i <= n; i++) put(lines[i]) }`

// each returns a step that prints an expression of awk's for each key and value.
func (d division) each(expression, functions string) step {
	return awk(fmt.Sprintf(`
function put(line,  key, value, n, at) {
  value = line
  for (n = 0; n < %d && (at = index(value, %s)); n++) value = substr(value, at + %d)
  if (at) key = substr(line, 1, length(line) - length(value) - %[3]d); else { key = line; value = "" }
  print %s
}`, d.fields, awkString(d.separator), len(d.separator), expression) + functions + eachLine)
}

// rejoin returns a step that puts separator between each key and its value.
func (d division) rejoin(separator string) step {
	if d.fields == 1 && d.separator == separator { // as in most jobs, and much faster
		return awk(fmt.Sprintf(`function put(line) { if (index(line, %s)) print line; else print line %[1]s }`, awkString(separator)) + eachLine)
	}
	return d.each("key "+awkString(separator)+" value", "")
}

// keys says how pairs are partitioned and ordered. A shuffle does both by a line's
// first field, so a pair crosses it as these fields:
//
//	what it is partitioned by, if that is not the key
//	each part of the key that it is ordered by
//	the key
//	the value
type keys struct {
	tabs             bool   // a key may hold some
	separator        string // of the fields within a key
	partition, order []keyPart
}

// plain reports whether a pair crosses the shuffle as just its key, a tab and its value.
func (k keys) plain() bool { return !k.tabs && len(k.partition)+len(k.order) == 0 }

func (t *translator) defineKeys() error {
	k := keys{separator: t.conf.separator("mapreduce.map.output.key.field.separator")}
	k.tabs = t.conf.division("map") != atFirstTab || t.pairSeparator() != "\t" ||
		!isIdentityReducer(t.Combiner) && t.conf.division("reduce") != atFirstTab

	partition := setting(t.conf, "mapreduce.partition.keypartitioner.options", nil, parseKeyParts)
	if n := t.conf.count("num.key.fields.for.partition", 1, 0); n > 0 {
		partition = []keyPart{{first: 1, firstChar: 1, last: n}}
	}
	switch class := cmp.Or(t.Partitioner, t.conf.text("mapreduce.job.partitioner.class", "")); {
	case isClass(class, "KeyFieldBasedPartitioner"):
		k.partition = partition
	case class != "" && !isClass(class, "HashPartitioner"):
		return fmt.Errorf("-partitioner %s is not supported; KeyFieldBasedPartitioner and HashPartitioner are", class)
	}

	order := setting(t.conf, "mapreduce.partition.keycomparator.options", nil, parseKeyParts)
	switch class := t.conf.text("mapreduce.job.output.key.comparator.class", ""); {
	case isClass(class, "KeyFieldBasedComparator"):
		k.order = order
	case class != "":
		return fmt.Errorf("the comparator %s is not supported; only KeyFieldBasedComparator is", class)
	}
	t.keys = k
	return nil
}

// hide takes the tabs out of a field without changing how it sorts, by spelling each
// with the byte that comes before it. show puts them back.
const (
	hide = `
function hide(s) { gsub("\010", "\010a", s); gsub("\t", "\010b", s); return s }`
	show = `
function show(s) { gsub("\010b", "\t", s); gsub("\010a", "\010", s); return s }`
)

// encode returns the step that readies a program's output for the shuffle.
func (k keys) encode(d division) step {
	if k.plain() {
		return d.rejoin("\t")
	}
	var fields, partition []string
	for _, p := range k.partition {
		partition = append(partition, p.expression())
	}
	if len(partition) > 0 {
		fields = append(fields, strings.Join(partition, " "))
	} else if len(k.order) > 0 {
		fields = append(fields, "key")
	}
	for _, p := range k.order {
		fields = append(fields, p.expression())
	}
	var expression string
	for _, f := range append(fields, "key") {
		expression += "hide(" + f + `) "\t" `
	}
	return d.each(expression+"value", hide+partFunctions(k.separator))
}

// decode returns the steps that put shuffled pairs in order, and print them with separator.
func (k keys) decode(separator string) (p pipeline) {
	if k.plain() && separator == "\t" {
		return nil
	}
	if len(k.partition)+len(k.order) > 0 {
		sort, key := `LC_ALL=C sort -t "$(printf '\t')"`, len(k.order)+2
		for i, part := range k.order {
			sort += fmt.Sprintf(" -k%d,%[1]d%s", i+2, part.options)
		}
		p = pipeline{{command: fmt.Sprintf("%s -k%d,%[2]d", sort, key)}, tool("cut", fmt.Sprintf("-f%d-", key))}
	}
	key, functions := "substr($0, 1, at - 1)", ""
	if !k.plain() {
		key, functions = "show("+key+")", show
	}
	return append(p, awk(fmt.Sprintf(`{ at = index($0, "\t"); print %s %s substr($0, at + 1) }`, key, awkString(separator))+functions))
}
