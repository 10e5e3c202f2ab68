// Package sql has no code of its own. Its subpackages take a script from text to tasks,
// and its tests run them together on a cluster.
//
//	script   splits it into statements, and says of what kind each is
//	planner  has a process beside the server run the next four
//	compile  resolves tables and has DuckDB bind and optimize each query
//	tree     reads DuckDB's plan into the algebra
//	algebra  prunes columns, orders joins, estimates sizes, and writes SQL
//	split    divides that into stages
//	engine   runs a stage's program in a task
//	catalog  makes the job's changes to tables and files at its end
//
// source reads tables' files, duck confines DuckDB, and oracle checks answers.
package sql
