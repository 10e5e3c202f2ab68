package schedule

import (
	"fmt"
	"io"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/fallow/fallow/internal/jobs/dag"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/textfile"
)

const (
	jobColumn = iota
	stageColumn
	parentsColumn
	instancesColumn
	durationColumn
	coresColumn
	memColumn
)

var columns = []textfile.Column{
	{Names: []string{"job"}}, {Names: []string{"stage"}}, {Names: []string{"parents"}},
	{Names: []string{"instances", "tasks"}}, {Names: []string{"duration"}},
	{Names: []string{"cores"}, Optional: true}, {Names: []string{"mem"}, Optional: true},
}

var totalRow = regexp.MustCompile(`(?i)^((grand |sub)?totals?|sum):?$`)

// ReadShapes reads jobs from a table with a row for each stage. Its columns are
// job, stage, parents (separated by spaces), instances and duration (in seconds),
// and perhaps cores and mem (in percent of a node) for each instance.
func ReadShapes(r io.Reader, name string) ([]Shape, error) {
	_, rows, err := textfile.ReadTable(r, name, columns)
	if err != nil {
		return nil, err
	} else if len(rows) == 0 {
		return nil, fmt.Errorf("%s: there are no jobs", name)
	}

	var builders []*builder
	byJob := map[string]*builder{}
	for _, row := range rows {
		job, stage := row.Cells[jobColumn], row.Cells[stageColumn]
		if byJob[job] == nil {
			byJob[job] = &builder{file: name, shape: Shape{Name: job}, rows: map[string]textfile.Row{}, index: map[string]int{}}
			builders = append(builders, byJob[job])
		}
		b := byJob[job]
		if job == "" || stage == "" {
			return nil, b.errorf(row, "the job or the stage is empty")
		} else if totalRow.MatchString(job) {
			return nil, b.errorf(row, "%q looks like a row of totals; remove it, or rename the job", job)
		} else if first, ok := b.rows[stage]; ok {
			return nil, b.errorf(row, "stage %q of job %q is also on line %d", stage, job, first.Line)
		}
		b.rows[stage], b.order = row, append(b.order, stage)
	}

	shapes := make([]Shape, len(builders))
	for i, b := range builders {
		for _, stage := range b.order {
			if _, err := b.add(stage); err != nil {
				return nil, err
			}
		}
		shapes[i] = b.shape
	}
	return shapes, nil
}

// A builder puts one job's stages after their parents.
type builder struct {
	file  string
	shape Shape
	rows  map[string]textfile.Row
	order []string
	index map[string]int // in shape; negative while the stage's parents are being added
}

func (b *builder) errorf(row textfile.Row, format string, args ...any) error {
	return fmt.Errorf("%s:%d: %s", b.file, row.Line, fmt.Sprintf(format, args...))
}

func (b *builder) add(stage string) (int, error) {
	row := b.rows[stage]
	if i, seen := b.index[stage]; seen && i < 0 {
		return 0, b.errorf(row, "stage %q of job %q depends on itself", stage, b.shape.Name)
	} else if seen {
		return i, nil
	}
	b.index[stage] = -1

	var needs []int
	for parent := range strings.FieldsSeq(row.Cells[parentsColumn]) {
		if _, ok := b.rows[parent]; !ok {
			return 0, b.errorf(row, "job %q has no stage %q; separate parents by spaces", b.shape.Name, parent)
		}
		i, err := b.add(parent)
		if err != nil {
			return 0, err
		}
		needs = append(needs, i)
	}

	// Of an idle node, tasks get what is not reserved.
	const lent = 1 - reserve
	var values [memColumn + 1]float64
	for column, bounds := range [...]struct{ low, high, absent float64 }{
		instancesColumn: {1, 1e9, math.NaN()},
		durationColumn:  {0, drain.Seconds(), math.NaN()},
		coresColumn:     {0.001, lent * float64(capacity.MilliCores) / 1000, 1},
		memColumn:       {0, lent * 100, 0},
	} {
		if column < instancesColumn {
			continue
		}
		if values[column] = bounds.absent; row.Cells[column] != "" {
			values[column] = number(row.Cells[column])
		}
		if !(values[column] >= bounds.low && values[column] <= bounds.high+1e-9) {
			return 0, b.errorf(row, "%s is %.40q; write a plain number from %g to %.0f", columns[column].Names[0], row.Cells[column], bounds.low, math.Floor(bounds.high+1e-9))
		}
	}
	b.shape.Stages = append(b.shape.Stages, dag.Stage{Tasks: int(values[instancesColumn]), Needs: needs, Resources: tenancy.Resources{
		MilliCores: int64(math.Round(1000 * values[coresColumn])), Memory: int64(values[memColumn] / 100 * float64(capacity.Memory)),
	}})
	// Traces count whole seconds, so 0 stands for less than one.
	b.shape.Lengths = append(b.shape.Lengths, time.Duration(max(values[durationColumn], 0.5)*float64(time.Second)))
	b.index[stage] = len(b.shape.Stages) - 1
	return b.index[stage], nil
}

var maybeThousands = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)

// number takes a decimal point or comma, but not what may be either or a
// separator of thousands. It returns NaN for anything else.
func number(s string) float64 {
	x, err := strconv.ParseFloat(strings.Replace(s, ",", ".", 1), 64)
	if err != nil || maybeThousands.MatchString(s) {
		return math.NaN()
	}
	return x
}
