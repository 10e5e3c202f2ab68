package glob

import (
	"regexp"
	"slices"
	"strings"
)

// An element is what stands between two slashes. One of its fields is set.
type element struct {
	name  string
	match *regexp.Regexp
	deep  bool
}

// alternatives multiplies out the braces in terms.
func alternatives(terms []term) [][]term {
	heads := [][]term{nil}
	for _, t := range terms {
		if t.choices == nil {
			for i := range heads {
				heads[i] = append(heads[i], t)
			}
			continue
		}
		var longer [][]term
		for _, choice := range t.choices {
			for _, tail := range alternatives(choice) {
				for _, head := range heads {
					longer = append(longer, slices.Concat(head, tail))
				}
			}
		}
		heads = longer
	}
	return heads
}

// elements splits terms, which are free of braces, at their slashes.
func elements(terms []term) []element {
	var elems []element
	for len(terms) > 0 {
		n := slices.IndexFunc(terms, func(t term) bool { return t.text == "/" })
		if n < 0 {
			n = len(terms)
		}
		switch e := compile(terms[:n]); e {
		case element{}, element{name: "."}:
		case element{name: ".."}:
			elems = elems[:max(len(elems)-1, 0)]
		default:
			elems = append(elems, e)
		}
		terms = terms[min(n+1, len(terms)):]
	}
	// By itself, ** yields only folders; at the end it is to yield files too.
	if len(elems) > 0 && elems[len(elems)-1].deep {
		elems = append(elems, compile([]term{{expr: ".*"}}))
	}
	return elems
}

func compile(terms []term) element {
	if len(terms) == 1 && terms[0].deep {
		return element{deep: true}
	}
	var name, expr strings.Builder
	wild := false
	for _, t := range terms {
		name.WriteString(t.text)
		expr.WriteString(regexp.QuoteMeta(t.text) + t.expr)
		wild = wild || t.expr != ""
	}
	if !wild {
		return element{name: name.String()}
	}
	// Unlike path.Match, a regular expression never lets * end inside a character.
	return element{match: regexp.MustCompile("(?s)^" + expr.String() + "$")}
}
