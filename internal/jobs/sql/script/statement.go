package script

// A Statement is one of the types below.
type Statement interface {
	// Source returns all of it, without its semicolon.
	Source() Text
}

type source struct{ text Text }

func (s source) Source() Text { return s.text }

// A Name is a table's, unquoted and without a schema.
type Name struct {
	Value string
	Text  Text
}

// An Option is one of a list in parentheses.
type Option struct {
	Name  string // in lower case
	Value Text   // empty if it has none
}

// Query is a statement that returns rows: all of its Source is for DuckDB.
type Query struct{ source }

// Explain shows the stages of another statement.
type Explain struct {
	source
	Of Statement
}

// CreateTable has Columns, a Query, or else a Location to find its columns in.
type CreateTable struct {
	source
	Name                   Name
	OrReplace, IfNotExists bool
	Columns                Text     // between the parentheses, with DuckDB's types for Hive's
	Aliases                []string // in place of Columns, if those have no types
	Query                  Text

	// PartitionColumns follow Columns, as Hive has it. PartitionBy instead names some
	// of Columns or of Query's.
	PartitionColumns Text
	PartitionBy      []string

	External bool
	Location string
	Format   string            // "parquet", "csv", "json" or empty
	Options  map[string]string // as in record.Layout
}

// CreateView names a query.
type CreateView struct {
	source
	Name                   Name
	OrReplace, IfNotExists bool
	Aliases                []string
	Query                  Text
}

// Drop removes a table or a view.
type Drop struct {
	source
	Name           Name
	View, IfExists bool
}

// Insert adds rows to a table, or replaces those that it has. COPY FROM is one too.
type Insert struct {
	source
	Name              Name
	Overwrite, ByName bool
	Columns           []Name
	Partition         []Option // Hive's PARTITION (a = 1, b)
	Query             Text     // which may be VALUES, and has any WITH that preceded INSERT
	// Untyped says that Query ends with a call of read_csv that is given no types.
	Untyped bool
}

// Copy writes the rows of a query to files.
type Copy struct {
	source
	Query   Text // for a table, SELECT ... FROM it
	Path    string
	Target  Text // where Path was written
	Options []Option
}

// ShowTables lists the catalog.
type ShowTables struct{ source }

// Describe lists the columns of a query, or of a table or path as FROM it.
type Describe struct {
	source
	Query Text
	Name  Name // if that is all that it has
}

// Set changes a setting for the statements that follow.
type Set struct {
	source
	Name  string // in lower case
	Value string // unquoted
	Reset bool
}
