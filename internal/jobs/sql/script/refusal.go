package script

// A refusal says what to do instead of any of some phrases.
type refusal struct {
	phrases []string
	advice  string
}

func instead(advice string, phrases ...string) refusal { return refusal{phrases, advice} }

const (
	rewrite   = "write the table anew with INSERT OVERWRITE or CREATE OR REPLACE TABLE ... AS"
	oneSchema = "all tables are in one schema, and files are read by their paths"
)

var (
	refusedStatements = []refusal{
		instead(rewrite, "UPDATE", "DELETE", "MERGE", "TRUNCATE", "ALTER"),
		instead("each statement takes effect whole or not at all, so leave it out", "BEGIN", "START", "COMMIT", "END", "ROLLBACK", "ABORT"),
		instead(oneSchema, "ATTACH", "DETACH", "USE"),
		instead("use SET, SHOW TABLES or DESCRIBE", "PRAGMA"),
		instead("write SELECT * FROM the function", "CALL"),
		instead("use COPY for each table", "EXPORT", "IMPORT", "COPY FROM DATABASE"),
		instead("store the files with `fallow fs put`, and use COPY table FROM 'path'", "LOAD DATA"),
		instead("Parquet and JSON are built in, and nothing can be added", "INSTALL", "FORCE INSTALL", "LOAD", "ADD"),
		instead("write the statement with $parameters, and give those with --param", "PREPARE", "EXECUTE", "DEALLOCATE"),
		instead("each query finds a table's files and their sizes anew, so leave it out", "ANALYZE", "ANALYSE", "VACUUM", "CHECKPOINT", "FORCE CHECKPOINT", "MSCK", "REFRESH"),
		instead("the permissions of a table's files decide who may read it; see `fallow fs chmod`", "GRANT", "REVOKE"),
		instead("the catalog keeps no comments, so leave it out", "COMMENT ON"),
	}
	refusedCreations = []refusal{
		instead("use WITH or a view, or DROP an ordinary table afterwards", "TEMP", "TEMPORARY", "LOCAL TEMP", "LOCAL TEMPORARY"),
		instead("write the expression out, or put it in a view", "MACRO", "FUNCTION"),
		instead("use CREATE OR REPLACE TABLE ... AS, with a SCHEDULE to keep it fresh", "MATERIALIZED VIEW"),
		instead("put WITH RECURSIVE in an ordinary view", "RECURSIVE VIEW"),
		instead("to read less of a table, give it PARTITIONED BY", "INDEX", "UNIQUE INDEX"),
		instead(oneSchema, "SCHEMA", "DATABASE"),
		instead("number rows with row_number()", "SEQUENCE"),
		instead("write the type out where it is used", "TYPE"),
	}
	refusedShows = []refusal{
		instead(oneSchema+"; try SHOW TABLES", "DATABASES", "SCHEMAS"),
		instead("SHOW TABLES lists views too", "VIEWS"),
		instead("use DESCRIBE", "CREATE", "TBLPROPERTIES"),
		instead("SELECT DISTINCT the partition columns", "PARTITIONS"),
	}
	refusedClauses = []refusal{
		instead("it has no buckets and keeps no order, so leave the clause out", "CLUSTERED BY", "SORTED BY", "SKEWED BY"),
		instead("a table is Parquet, CSV or JSON files; use STORED AS", "STORED BY"),
		instead("write AS SELECT * FROM the other table LIMIT 0", "LIKE"),
	}
	refusedConstraints = []refusal{
		instead("it would not be enforced, so leave it out", "PRIMARY KEY", "FOREIGN KEY", "UNIQUE", "REFERENCES", "CHECK", "CONSTRAINT"),
		instead("compute the value in the INSERT or in a view", "GENERATED ALWAYS", "AS"),
		instead("put COLLATE in the queries or in a view", "COLLATE"),
	}
	refusedInserts = []refusal{
		instead("tables have no keys; "+rewrite, "OR REPLACE", "OR IGNORE", "ON CONFLICT"),
		instead("use COPY (query) TO 'path'", "OVERWRITE DIRECTORY", "OVERWRITE LOCAL DIRECTORY"),
		instead("query the table afterwards", "RETURNING"),
		instead("write the values out", "DEFAULT VALUES"),
		instead("put the condition in the query", "IF NOT EXISTS"),
	}
)

// refuse fails if one of the phrases comes next.
func (p *parser) refuse(refusals []refusal) {
	for _, r := range refusals {
		for _, phrase := range r.phrases {
			if p.at(phrase) {
				p.fail(p.peek(0), "Fallow does not support %s here; %s", phrase, r.advice)
			}
		}
	}
}
