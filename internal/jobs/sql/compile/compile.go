// Package compile turns a SQL script into the plan of one job. DuckDB binds and
// optimizes each query against empty stand-ins for its tables; no row is read but to
// learn a schema.
package compile

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/script"
	"github.com/fallow/fallow/internal/jobs/sql/source"
	"github.com/fallow/fallow/internal/jobs/sql/split"
	"github.com/fallow/fallow/internal/jobs/sql/tree"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/tenancy"
)

// memory is what DuckDB may use to sniff files.
const memory = 512 << 20

// unwanted are the optimizers that would believe the stand-ins to be empty, or whose
// work is for each task's DuckDB to do, with real data.
var unwanted = []string{
	"statistics_propagation", "join_order", "build_side_probe_side", "compressed_materialization", "late_materialization", "column_lifetime",
	"join_filter_pushdown", "row_group_pruner", "sampling_pushdown", "in_clause", "top_n_window_elimination", "partitioned_execution",
	"partial_aggregate_pushdown", "remote_pushdown", "scalar_fn_pushdown", "projection_placement", "projection_pullup",
	"grouping_sets", "distinct_aggregate_rewrite", "aggregate_function_rewriter", "aggregate_reuse", "window_self_join", "common_subexpressions",
}

// A Cluster is what the submitter may see of one.
type Cluster interface {
	Table(name string) *record.Table // nil if there is none
	Tables() []*record.Table
	// List returns a piece of each file that pattern names, or that is under a folder which it names.
	List(pattern string) ([]*record.Piece, error)
}

// A Request is a script to plan.
type Request struct {
	Spec       *record.Spec
	Slot       int64 // of its schedule, if any
	Owner      string
	Credential []byte
	Spare      tenancy.Resources // the most that the job could get
}

// A Compiler plans one script at a time.
type Compiler struct {
	db        *duck.DB
	dir       string
	functions tree.Functions

	// These spare later scripts some work.
	described map[[32]byte]*source.Table
	standIns  map[string]standIn // by lower-case name
	owner     string             // of the scripts that have left those
	types     map[string]string
}

// New returns a compiler that keeps samples of files in dir. It lasts as long as its process.
func New(ctx context.Context, dir string) (*Compiler, error) {
	db, err := duck.Open(ctx, duck.Config{Dir: dir, Memory: memory, Threads: 1})
	if err != nil {
		return nil, err
	}
	c := &Compiler{db: db, dir: dir, functions: tree.Functions{Aggregate: map[string]bool{}, Volatile: map[string]bool{}}, described: map[[32]byte]*source.Table{}}
	c.standIns, c.types = map[string]standIn{}, map[string]string{}
	s, err := db.Session(ctx)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	if err := s.Without(ctx, unwanted...); err != nil {
		return nil, err
	}
	// The function that raises an error does so every time.
	rows, err := s.Query(ctx, "SELECT DISTINCT function_name, function_type = 'aggregate' FROM duckdb_functions() WHERE function_type = 'aggregate' OR stability = 'VOLATILE' AND function_name != 'error'")
	for _, row := range rows {
		map[any]map[string]bool{true: c.functions.Aggregate, false: c.functions.Volatile}[row[1]][row[0].(string)] = true
	}
	return c, err
}

// Compile returns a script's plan. Without a cluster it only checks the syntax.
func (c *Compiler) Compile(ctx context.Context, cluster Cluster, open source.Open, req *Request) (*record.Plan, error) {
	job, err := spec.ParseSQL(req.Spec.File, req.Spec.Text)
	if err != nil {
		return nil, err
	}
	if req.Slot != 0 {
		job.Bind(time.Unix(0, req.Slot))
	}
	statements, err := job.Statements(req.Spec.Parameters)
	if err != nil {
		return nil, err
	}
	e := &environment{Compiler: c, Request: req, cluster: cluster, open: open}
	if e.session, err = c.db.Session(ctx); err != nil {
		return nil, err
	}
	defer e.session.Close()
	if err := e.tidy(ctx); err != nil {
		return nil, err
	}

	start := state{settings: map[string]string{}, tables: map[string]*record.Table{}, fresh: map[string]bool{}}
	if job.Zone != nil {
		start.settings["timezone"] = job.Zone.String()
	}
	for name, value := range req.Spec.Settings {
		if err := e.set(ctx, start.settings, strings.ToLower(name), &value); err != nil {
			return nil, err
		}
	}
	if cluster == nil {
		return new(record.Plan), e.check(ctx, statements)
	}
	done, err := e.compile(ctx, start, statements)
	if err != nil {
		return nil, err
	}
	return done.plan, nil
}

// Broken reports whether DuckDB refuses all work, as it does for good after a fault of its own.
func (c *Compiler) Broken(ctx context.Context) bool {
	s, err := c.db.Session(ctx)
	if err != nil {
		return true
	}
	defer s.Close()
	return s.Exec(ctx, "SELECT 1") != nil
}

// An environment is what stays the same throughout a script.
type environment struct {
	*Compiler
	*Request
	cluster Cluster
	open    source.Open
	session *duck.Session
}

// A state is what earlier statements have changed.
type state struct {
	settings map[string]string
	tables   map[string]*record.Table // by lower-case name; nil if it was dropped
	fresh    map[string]bool          // paths at which whatever is there now will be gone
}

// A compilation is one try at planning statements.
type compilation struct {
	*environment
	state
	undivided string // why no query is to be divided, if so

	columns *algebra.Columns
	plan    *record.Plan
	exports []export
	written []*written
	planner *split.Planner
	views   [maxViewDepth]string // those that are being resolved, by depth
}

// An export is rows to plan, and what is to know where they end up.
type export struct {
	split.Export
	placed func(origins []*record.Origin, ordered bool)
}

// compile tries to divide the statements' queries, and else gives each to one task.
func (e *environment) compile(ctx context.Context, start state, statements []script.Statement) (*compilation, error) {
	for undivided := ""; ; {
		c := &compilation{environment: e, state: state{maps.Clone(start.settings), maps.Clone(start.tables), maps.Clone(start.fresh)}, undivided: undivided, plan: new(record.Plan)}
		c.columns = &algebra.Columns{Known: c.types, Describe: func(query string) ([]string, error) { return typesOf(ctx, c.session, query) }}
		for _, s := range statements {
			if err := errors.Join(c.session.Apply(ctx, forDuckDB(c.settings)), c.statement(ctx, s)); err != nil {
				return nil, err
			}
		}
		err := c.finish(ctx)
		why, unsupported := errors.AsType[algebra.Unsupported](err)
		if !unsupported || undivided != "" {
			return c, err
		}
		undivided = string(why)
	}
}

func typesOf(ctx context.Context, s *duck.Session, query string) (types []string, err error) {
	columns, err := s.Describe(ctx, query)
	for _, column := range columns {
		types = append(types, column.Type)
	}
	return types, ours(err)
}

// ours is for DuckDB's refusal of SQL that the user did not write.
func ours(err error) error {
	if refusal, ok := errors.AsType[*duck.Error](err); ok {
		message, _, _ := strings.Cut(refusal.Message, "\n")
		return algebra.Unsupported(fmt.Sprintf("DuckDB refuses it in parts (%.200s)", message))
	}
	return err
}

func (c *compilation) finish(ctx context.Context) (err error) {
	roots := make([]*algebra.Node, len(c.exports))
	for i, e := range c.exports {
		roots[i] = e.Node
	}
	for _, pass := range []func([]*algebra.Node){algebra.Prune, algebra.Simplify, algebra.Prune, algebra.Reorder, algebra.Prune} {
		pass(roots)
	}
	r, unit := resourcesOf(c.settings)
	c.plan.Memory, c.plan.MilliCores, c.plan.Settings = r.Memory, r.MilliCores, c.settings
	c.planner = split.New(split.Config{
		Columns: c.columns, Memory: r.Memory, Unit: unit, Width: int(min(max(min(c.Spare.MilliCores/r.MilliCores, c.Spare.Memory/r.Memory), 1), spec.MaxTasks)),
	})
	for i, e := range c.exports {
		e.Node = roots[i]
		e.placed(c.planner.Add(e.Export))
	}
	if c.plan.Fragments, err = c.planner.Fragments(); err != nil {
		return err
	}
	var binding errgroup.Group
	binding.SetLimit(runtime.GOMAXPROCS(0))
	for _, f := range c.plan.Fragments {
		f.Volatile = c.volatile(f.Program)
		binding.Go(func() error { return c.bind(ctx, f.Program) })
	}
	return binding.Wait()
}

var callOrSample = regexp.MustCompile(`(?i)(\w+)"?\s*\(|\b(?:USING\s+SAMPLE|TABLESAMPLE)\b`)

// volatile reports whether a program may draw at random. Text that only looks so counts too.
func (c *compilation) volatile(p *record.Program) bool {
	draws := func(query string) bool {
		return slices.ContainsFunc(callOrSample.FindAllStringSubmatch(query, -1), func(m []string) bool {
			return m[1] == "" || c.functions.Volatile[strings.ToLower(m[1])]
		})
	}
	return slices.ContainsFunc(p.Steps, func(s *record.Step) bool { return draws(s.Query) }) ||
		slices.ContainsFunc(p.Outputs, func(o *record.Output) bool { return draws(o.Query) })
}

// bind makes sure that no task will find fault with a program.
func (c *compilation) bind(ctx context.Context, p *record.Program) error {
	sources := make([]string, len(p.Sources))
	for i, s := range p.Sources {
		if sources[i] = s.Empty; s.Scan != nil {
			sources[i] = source.NewReader(s.Scan, c.dir).SQL()
		}
	}
	var steps []string
	for _, step := range p.Steps {
		if step.View {
			return nil // the user's own query has been bound
		}
		steps = append(steps, step.Name+" AS MATERIALIZED ("+step.Query+")")
	}
	session, err := c.db.Session(ctx)
	if err != nil {
		return err
	}
	defer session.Close()
	for _, o := range p.Outputs {
		query := o.Query
		if len(steps) > 0 {
			query = "WITH " + strings.Join(steps, ", ") + " " + query
		}
		if _, err := typesOf(ctx, session, duck.Fill(query, sources)); err != nil {
			return err
		}
	}
	return nil
}
