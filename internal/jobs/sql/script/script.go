// Package script reads a SQL script as far as can be done without DuckDB: its JOB
// header, its parameters, and what kind each statement is. Queries, types and
// expressions stay text, which remembers where in the file it came from.
package script
