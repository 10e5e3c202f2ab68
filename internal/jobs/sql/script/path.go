package script

import (
	"regexp"
	"strings"
)

// hdfs is what precedes the path in one of Hadoop's addresses.
var hdfs = regexp.MustCompile(`^(?i:hdfs):(//[^/]*)?`)

func expandPaths(text Text, expand func(string) string) (Text, error) {
	tokens, err := text.Tokens()
	paths := pathPlaces(tokens)
	var edits []Edit
	for _, t := range tokens {
		if path := hdfs.ReplaceAllString(t.Value, ""); paths[t.Start] && strings.HasPrefix(path, "/") {
			if expanded := expand(path); expanded != path {
				edits = append(edits, text.replace(t, pathLiteral(t, expanded)))
			}
		}
	}
	return text.Edit(edits...), err
}

// pathLiteral is portable for a path in t's place. It avoids escapes, which DuckDB
// does not take after FROM.
func pathLiteral(t Token, path string) string {
	if t.hive || strings.ContainsFunc(path, isWideSpace) {
		return portable(path)
	}
	return literal(path)
}

// A scope is a statement or the inside of a pair of brackets.
type scope struct {
	function bool // FROM separates its arguments
	list     bool // a comma is followed by a table or path
	table    bool // one comes next
	paths    bool // a path or a list of them comes next
}

// pathPlaces returns the starts of the strings that stand where a path does.
func pathPlaces(tokens []Token) map[int]bool {
	places := map[int]bool{}
	scopes := []scope{{}}
	var before, previous Token
	copying := false
	for _, t := range tokens {
		s := &scopes[len(scopes)-1]
		was := *s
		s.table, s.paths = false, false
		switch {
		case t.Kind == String:
			places[t.Start] = was.table || was.paths
		case t.Is("("):
			reads := previous.Kind == Word && strings.HasPrefix(strings.ToLower(previous.Value), "read_") || previous.Is("PARQUET_SCAN")
			scopes = append(scopes, scope{previous.Is("EXTRACT", "SUBSTRING", "TRIM", "OVERLAY"), was.table, was.table, reads})
		case t.nesting() > 0:
			scopes = append(scopes, scope{list: was.paths, table: was.paths})
		case t.nesting() < 0 && len(scopes) > 1:
			scopes = scopes[:len(scopes)-1]
		case t.Is(",", ":"): // the colon of FROM alias: 'path'
			s.table = s.list
		case previous.Is("."): // even a keyword is a name here
		case t.Is("FROM") && !s.function && (!previous.Is("DISTINCT") || !before.Is("IS", "NOT")), t.Is("JOIN"):
			s.list, s.table = true, true
		case t.Is("SELECT", "VALUES", "WITH", "WHERE", "GROUP", "HAVING", "WINDOW", "QUALIFY", "ORDER", "LIMIT", "OFFSET", "UNION", "EXCEPT", "INTERSECT"):
			s.list = s.list && t.Is("WITH") && !was.table // WITH ORDINALITY
		case t.Is("PIVOT", "UNPIVOT"):
			s.table = was.table || !s.list
			s.list = s.list && !was.table
		case t.Is("COPY") && (previous.Kind == 0 || previous.Is("EXPLAIN")):
			copying, s.table = true, true
		case t.Is("LOCATION", "DESCRIBE", "DESC", "SHOW", "SUMMARIZE", "TABLE"), t.Is("TO") && copying && len(scopes) == 1:
			s.paths = true
		}
		before, previous = previous, t
	}
	return places
}

// path reads an absolute path.
func (p *parser) path() string {
	path := hdfs.ReplaceAllString(p.string("a path"), "")
	if scheme, _, found := strings.Cut(path, "://"); found && !strings.Contains(scheme, "/") {
		p.fail(p.last, "Fallow cannot reach %.20s:// addresses; give a path of its own, such as '/data/sales'", scheme)
	} else if !strings.HasPrefix(path, "/") {
		p.fail(p.last, "%.60q does not start with /; give a whole path in Fallow, such as '/data/sales'", path)
	}
	return path
}
