package outage

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/sim/fleet"
	"github.com/fallow/fallow/internal/tenancy/historyfile"
)

// MaxSpan is the longest time that is simulated.
const MaxSpan = 3650 * Day

// A Log is the faults of real servers. Each is taken to wipe its server.
type Log struct {
	Span    time.Duration // from the first event to the last
	servers []server      // by name
}

type server struct {
	site
	outages []Outage // without their Node
}

// A site is what a log says, if anything, of whose a server is and where.
type site struct{ tenant, env, rack string }

// ReadLog reads a table with the columns time, server and event ("down" or
// "up"), and perhaps tenant, env and rack. Of opts it uses what concerns times.
func ReadLog(r io.Reader, name string, opts historyfile.Options) (*Log, error) {
	rows, err := readRows(r, name, opts)
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(rows, func(r row) bool { return r.down }) {
		return nil, fmt.Errorf(`%s: no faults: no row has the event "down"`, name)
	}
	slices.SortStableFunc(rows, func(a, b row) int { return cmp.Compare(a.time, b.time) })
	first, last := rows[0], rows[len(rows)-1]
	if last.time-first.time > int64(MaxSpan/time.Second) {
		return nil, fmt.Errorf("%s:%d: the time is over ten years after that on line %d; is one of them mistyped?", name, last.line, first.line)
	}

	log := &Log{Span: last.since(first.time)}
	rowsOf := map[string][]row{}
	for _, r := range rows {
		rowsOf[r.server] = append(rowsOf[r.server], r)
	}
	for _, s := range slices.Sorted(maps.Keys(rowsOf)) {
		own := rowsOf[s]
		if i := slices.IndexFunc(own, func(r row) bool { return r.site != own[0].site }); i >= 0 {
			return nil, fmt.Errorf("%s:%d: server %.40q has another tenant, env or rack on line %d; give it the same in every row", name, own[i].line, s, own[0].line)
		}
		log.servers = append(log.servers, server{own[0].site, pair(own, first.time, log.Span)})
	}
	return log, nil
}

// pair turns a server's rows into outages. Faults overlap and rows get repeated,
// so one lasts from the first of some downs to the last of the ups that follow,
// or to the end if none does.
func pair(rows []row, origin int64, end time.Duration) []Outage {
	var outages []Outage
	for away := false; len(rows) > 0; {
		at := rows[0].since(origin)
		var down, up bool
		for ; len(rows) > 0 && rows[0].since(origin) == at; rows = rows[1:] {
			down, up = down || rows[0].down, up || !rows[0].down
		}
		switch {
		case down && away: // one fault takes over from another
		case down && up:
			outages = append(outages, Outage{Down: at, Up: at})
		case down:
			outages, away = append(outages, Outage{Down: at, Up: end}), true
		case len(outages) > 0:
			outages[len(outages)-1].Up, away = at, false
		}
	}
	return outages
}

// Servers returns how many servers the log names.
func (l *Log) Servers() int { return len(l.servers) }

// Onto gives each server a node of f, which must have enough, and returns their
// outages, sorted by Down. A node takes on what the log says of its server's
// site. The nodes are drawn at random, since the order of names may follow the
// order of faults.
func (l *Log) Onto(f fleet.Fleet, rng *rand.Rand) []Outage {
	var outages []Outage
	for i, node := range rng.Perm(len(f))[:len(l.servers)] {
		s, n := l.servers[i], &f[node]
		n.Tenant, n.Env, n.Rack = cmp.Or(s.tenant, s.env, n.Tenant), cmp.Or(s.env, s.tenant, n.Env), cmp.Or(s.rack, n.Rack)
		for _, o := range s.outages {
			outages = append(outages, Outage{int32(node), o.Down, o.Up})
		}
	}
	return merged(outages)
}
