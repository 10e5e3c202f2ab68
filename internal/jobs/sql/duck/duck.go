// Package duck owns the DuckDB in a planner's or a task's process: one that can reach
// no file outside its folder, and whose limits no statement can lift.
package duck

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net/url"
	"path/filepath"
	"strings"

	"github.com/duckdb/duckdb-go/v2"
)

// Config says what a database may use.
type Config struct {
	Dir     string // absolute; what does not fit in memory goes to a folder in it
	Memory  int64  // bytes
	Threads int
	// Without names optimizers to leave out.
	Without []string
}

// Settings are those of DuckDB's that a session may change.
var Settings = []string{"timezone", "calendar", "default_order", "default_null_order", "integer_division", "ieee_floating_point_ops"}

// A DB is a database in memory.
type DB struct {
	connector *duckdb.Connector
}

// Open returns an empty database. The caller must close it.
func Open(ctx context.Context, cfg Config) (*DB, error) {
	options := url.Values{
		"threads": {fmt.Sprint(cfg.Threads)}, "memory_limit": {fmt.Sprint(cfg.Memory, "B")}, "temp_directory": {filepath.Join(cfg.Dir, "spill")},
		"autoinstall_known_extensions": {"false"}, "autoload_known_extensions": {"false"}, "allow_persistent_secrets": {"false"},
		// Files are read once, and their names are used again.
		"enable_external_file_cache": {"false"},
	}
	connector, err := duckdb.NewConnector("?"+options.Encode(), nil)
	if err != nil {
		return nil, fmt.Errorf("open DuckDB: %w", err)
	}
	db := &DB{connector}
	if err := db.confine(ctx, cfg); err != nil {
		return nil, errors.Join(fmt.Errorf("confine DuckDB: %w", err), db.Close())
	}
	return db, nil
}

func (db *DB) confine(ctx context.Context, cfg Config) error {
	conn, err := db.connector.Connect(ctx)
	if err != nil {
		return err
	}
	s := &Session{conn: conn.(*duckdb.Conn)}
	defer s.Close()
	return s.Exec(ctx,
		"SET GLOBAL TimeZone = 'UTC'",
		"SET GLOBAL async_threads = 0",
		"SET GLOBAL disabled_optimizers = "+Literal(strings.Join(cfg.Without, ",")),
		"SET GLOBAL allowed_configs = "+List(append([]string{"errors_as_json"}, Settings...)),
		"SET GLOBAL allowed_directories = "+List([]string{cfg.Dir}),
		"SET GLOBAL enable_external_access = false",
		"SET GLOBAL lock_configuration = true",
	)
}

// Close closes a database whose sessions are closed.
func (db *DB) Close() error { return db.connector.Close() }

// A Session has temporary tables and settings of its own. It is not safe for
// concurrent use. What DuckDB refuses, its methods return as an *Error.
type Session struct {
	conn     *duckdb.Conn
	settings map[string]string
}

// Session returns a new session. The caller must close it.
func (db *DB) Session(ctx context.Context) (*Session, error) {
	conn, err := db.connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	s := &Session{conn.(*duckdb.Conn), map[string]string{}}
	if err := s.Exec(ctx, "SET errors_as_json = true"); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Close drops the session's temporary tables, and undoes any open transaction.
func (s *Session) Close() { _ = s.conn.Close() } // it fails only if it is closed

// Exec runs statements in turn. Each string must be exactly one.
func (s *Session) Exec(ctx context.Context, statements ...string) error {
	for _, statement := range statements {
		if _, err := s.Query(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

// Bind checks one statement, and does not run it.
func (s *Session) Bind(statement string) error {
	prepared, err := s.prepare(statement)
	if err != nil {
		return err
	}
	return prepared.Close()
}

func (s *Session) prepare(statement string) (*duckdb.Stmt, error) {
	if strings.Contains(statement, "\x00") {
		return nil, &Error{Kind: "Parser", Message: "a statement cannot hold a NUL byte", Offset: strings.Index(statement, "\x00")}
	}
	prepared, err := s.conn.Prepare(statement) // unlike PrepareContext, which runs all but the last of several
	if err != nil {
		return nil, explain(err)
	}
	return prepared.(*duckdb.Stmt), nil
}

// Query runs one statement, and returns all of its rows.
func (s *Session) Query(ctx context.Context, statement string) (all [][]driver.Value, err error) {
	prepared, err := s.prepare(statement)
	if err != nil {
		return nil, err
	}
	defer func() { _ = prepared.Close() }() // its rows are closed
	rows, err := prepared.QueryContext(ctx, nil)
	if ctx.Err() != nil && err != nil {
		return nil, context.Cause(ctx)
	} else if err != nil {
		return nil, explain(err)
	}
	defer func() { _ = rows.Close() }() // they have been read
	for width := len(rows.Columns()); ; {
		row := make([]driver.Value, width)
		if err := rows.Next(row); errors.Is(err, io.EOF) {
			return all, nil
		} else if err != nil {
			return nil, explain(err)
		}
		all = append(all, row)
	}
}

// A Column is a name, and a type as DuckDB writes it.
type Column struct{ Name, Type string }

// Describe returns the columns of a query or a table.
func (s *Session) Describe(ctx context.Context, query string) ([]Column, error) {
	const verb = "DESCRIBE "
	rows, err := s.Query(ctx, verb+query)
	columns := make([]Column, len(rows))
	for i, row := range rows {
		columns[i] = Column{row[0].(string), row[1].(string)}
	}
	return columns, After(len(verb), err)
}

// Apply makes the session's settings those given, and the defaults for all others.
func (s *Session) Apply(ctx context.Context, settings map[string]string) error {
	for _, name := range Settings {
		value, set := settings[name]
		if old, was := s.settings[name]; set == was && value == old {
			continue
		}
		statement := "RESET SESSION " + name
		if set {
			statement = "SET SESSION " + name + " = " + Literal(value)
		}
		if err := s.Exec(ctx, statement); err != nil {
			return err
		}
		if delete(s.settings, name); set {
			s.settings[name] = value
		}
	}
	return nil
}
