// Package source turns a table's files into rows for DuckDB. For the planner it finds
// their one schema and their sizes; for a task it fetches what is needed of any
// ranges of them, so that ranges which tile the files yield each row once.
package source
