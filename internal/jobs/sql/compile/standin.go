package compile

import (
	"context"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/duck"
)

// How much a compiler keeps from earlier scripts.
const (
	maxStandIns = 500
	maxTypes    = 10_000
)

// A standIn is a view, or a table with no rows, for DuckDB to bind a name to. One that
// is left from another script is never bound: each name is resolved before DuckDB looks it up.
type standIn struct{ kind, name, definition string }

func (c *compilation) standIn(ctx context.Context, b *bound, r *relation) error {
	b.relations = append(b.relations, r)
	s, key := standIn{"VIEW", r.name, " AS " + r.view}, strings.Map(lowerASCII, r.name)
	if r.rows != nil {
		columns := make([]string, len(r.columns))
		for i, column := range r.columns {
			columns[i] = duck.Name(column.Name) + " " + column.Type
		}
		s.kind, s.definition = "TABLE", " ("+strings.Join(columns, ", ")+")"
	}
	if s == c.standIns[key] && r.rows != nil {
		return nil
	} else if err := c.remove(ctx, key); err != nil {
		return err
	}
	err := c.session.Exec(ctx, "CREATE "+s.kind+" "+duck.Name(s.name)+s.definition)
	if err == nil {
		c.standIns[key] = s
	}
	return err
}

// lowerASCII folds case as DuckDB does.
func lowerASCII(r rune) rune {
	if 'A' <= r && r <= 'Z' {
		return r - 'A' + 'a'
	}
	return r
}

func (e *environment) remove(ctx context.Context, key string) error {
	s, known := e.standIns[key]
	if delete(e.standIns, key); !known {
		return nil
	}
	return e.session.Exec(ctx, "DROP "+s.kind+" "+duck.Name(s.name))
}

// tidy also keeps one user's paths and columns from the next, who could have DuckDB list them.
func (e *environment) tidy(ctx context.Context) error {
	if len(e.types) > maxTypes {
		clear(e.types)
	}
	for key := range e.standIns {
		if len(e.standIns) <= maxStandIns && e.owner == e.Owner {
			break
		} else if err := e.remove(ctx, key); err != nil {
			return err
		}
	}
	e.owner = e.Owner
	return nil
}
