package outage

import (
	"bytes"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"

	"github.com/fallow/fallow/internal/tenancy/historyfile"
	"github.com/fallow/fallow/internal/textfile"
)

// A row is one event of a log.
type row struct {
	site
	line   int
	when   string
	time   int64 // Unix seconds
	server string
	down   bool
}

func (r row) since(origin int64) time.Duration { return time.Duration(r.time-origin) * time.Second }

const (
	timeColumn = iota
	serverColumn
	eventColumn
	tenantColumn
	envColumn
	rackColumn
)

var columns = []textfile.Column{
	{Names: []string{"time", "timestamp", "datetime", "eventtime", "date"}},
	{Names: []string{"server", "node", "host", "hostname", "machine", "serverid", "nodeid"}},
	{Names: []string{"event", "eventtype", "state", "status"}},
	{Names: []string{"tenant"}, Optional: true},
	{Names: []string{"env", "environment"}, Optional: true},
	{Names: []string{"rack"}, Optional: true},
}

func readRows(r io.Reader, file string, opts historyfile.Options) ([]row, error) {
	header, table, err := textfile.ReadTable(r, file, columns)
	if err != nil {
		return nil, err
	}
	rows := make([]row, len(table))
	for i, t := range table {
		// Names are those of hosts, in which case means nothing.
		name := func(column int) string { return strings.ToLower(norm.NFC.String(t.Cells[column])) }
		rows[i] = row{
			site: site{name(tenantColumn), name(envColumn), name(rackColumn)},
			line: t.Line, when: t.Cells[timeColumn], server: name(serverColumn), down: name(eventColumn) == "down",
		}
		switch {
		case !rows[i].down && name(eventColumn) != "up":
			return nil, fmt.Errorf(`%s:%d: the event is %.40q; write "down" or "up", or start the row with # if it is a note`, file, t.Line, t.Cells[eventColumn])
		case rows[i].server == "":
			return nil, fmt.Errorf("%s:%d: the server is empty", file, t.Line)
		}
	}
	return rows, parseTimes(rows, file, header.Cells[timeColumn], opts)
}

// parseTimes restates the rows as a history of reimages, line for line, so that
// times have the same spellings, flags and errors in both kinds of file.
func parseTimes(rows []row, name, heading string, opts historyfile.Options) error {
	if len(rows) == 0 {
		return nil
	}
	quoted := func(s string) string { return `"` + strings.ReplaceAll(s, `"`, `""`) + `"` }
	text, line := bytes.NewBufferString(quoted(heading)+",node,tenant,event"), 1
	for i, r := range rows {
		fmt.Fprintf(text, "%s%s,%d,any,reimage", strings.Repeat("\n", r.line-line), quoted(r.when), i)
		line = r.line
	}
	file, err := historyfile.Read(text, name, historyfile.Options{TimeColumn: "1", TimeFormat: opts.TimeFormat, Timezone: opts.Timezone})
	if err != nil {
		return err
	}
	for _, r := range file.Reimages {
		i, err := strconv.Atoi(r.Node)
		if err != nil {
			return err
		}
		rows[i].time = r.Time
	}
	return nil
}
