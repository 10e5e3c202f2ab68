// Package duck owns the DuckDB in a planner's or a task's process: one that can reach
// no file outside its folder, and whose limits no statement can lift.
package duck

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/duckdb/duckdb-go/v2/mapping"
)

// Config says what a database may use.
type Config struct {
	Dir     string // absolute; what does not fit in memory goes to a folder in it
	Memory  int64  // bytes
	Threads int
}

// Settings are those of DuckDB's that a session may change.
var Settings = []string{"timezone", "calendar", "default_order", "default_null_order", "integer_division", "ieee_floating_point_ops"}

// A DB is a database in memory. It is used through DuckDB's C API, since database/sql
// would prepare each statement, and a prepared scan of files is planned twice.
type DB struct {
	handle mapping.Database
	helped atomic.Bool // by a thread for reading files
}

// Open returns an empty database. The caller must close it.
func Open(ctx context.Context, cfg Config) (*DB, error) {
	var config mapping.Config
	mapping.CreateConfig(&config)
	defer mapping.DestroyConfig(&config)
	for name, value := range map[string]string{
		"threads": fmt.Sprint(cfg.Threads), "memory_limit": fmt.Sprint(cfg.Memory, "B"), "temp_directory": filepath.Join(cfg.Dir, "spill"),
		"autoinstall_known_extensions": "false", "autoload_known_extensions": "false", "allow_persistent_secrets": "false",
		// Files are read once, and their names are used again.
		"enable_external_file_cache": "false",
	} {
		if mapping.SetConfig(config, name, value) == mapping.StateError {
			return nil, fmt.Errorf("open DuckDB: it refuses %s = %s", name, value)
		}
	}
	db, refusal := new(DB), ""
	if mapping.OpenExt("", &db.handle, config, &refusal) == mapping.StateError {
		return nil, fmt.Errorf("open DuckDB: %s", refusal)
	}
	if err := db.confine(ctx, cfg); err != nil {
		db.Close()
		return nil, fmt.Errorf("confine DuckDB: %w", err)
	}
	return db, nil
}

func (db *DB) confine(ctx context.Context, cfg Config) error {
	s, err := db.Session(ctx)
	if err != nil {
		return err
	}
	defer s.Close()
	if err := s.Without(ctx); err != nil {
		return err
	}
	return s.Exec(ctx,
		"SET GLOBAL TimeZone = 'UTC'",
		"SET GLOBAL async_threads = 0",
		"SET GLOBAL allowed_configs = "+List(append([]string{"errors_as_json", "disabled_optimizers", "async_threads"}, Settings...)),
		"SET GLOBAL allowed_directories = "+List([]string{cfg.Dir}),
		"SET GLOBAL enable_external_access = false",
		"SET GLOBAL lock_configuration = true",
	)
}

// Close closes a database whose sessions are closed.
func (db *DB) Close() { mapping.Close(&db.handle) }

// A Session has temporary tables and settings of its own. It is not safe for
// concurrent use. What DuckDB refuses, its methods return as an *Error.
type Session struct {
	db       *DB
	conn     mapping.Connection
	settings map[string]string
}

// Session returns a new session. The caller must close it.
func (db *DB) Session(ctx context.Context) (*Session, error) {
	s := &Session{db: db, settings: map[string]string{}}
	if mapping.Connect(db.handle, &s.conn) == mapping.StateError {
		return nil, errors.New("DuckDB refuses another session")
	}
	if err := s.Exec(ctx, "SET errors_as_json = true"); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Close drops the session's temporary tables, and undoes any open transaction.
func (s *Session) Close() { mapping.Disconnect(&s.conn) }

// Exec runs statements in turn. Each string must be exactly one.
func (s *Session) Exec(ctx context.Context, statements ...string) error {
	for _, statement := range statements {
		if _, err := s.Query(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

// Without leaves some optimizers out, for all of the database's sessions. The one that
// pushes casts into scans always is: with it, a CSV column of numbers that is cast to
// text comes as it was written, even where that is no number.
func (s *Session) Without(ctx context.Context, optimizers ...string) error {
	return s.Exec(ctx, "SET GLOBAL disabled_optimizers = "+Literal(strings.Join(append([]string{"type_pushdown"}, optimizers...), ",")))
}

// single makes sure that a text is no more than one statement.
func (s *Session) single(statement string) error {
	if at := strings.IndexByte(statement, 0); at >= 0 {
		return &Error{"Parser", "a statement cannot hold a NUL byte", at}
	} else if !strings.Contains(statement, ";") {
		return nil
	}
	var extracted mapping.ExtractedStatements
	defer mapping.DestroyExtracted(&extracted)
	if mapping.ExtractStatements(s.conn, statement, &extracted) > 1 {
		return &Error{"Parser", "this is more than one statement", -1}
	}
	return nil
}

// Bind checks one statement, and does not run it.
func (s *Session) Bind(statement string) error {
	if err := s.single(statement); err != nil {
		return err
	}
	var prepared mapping.PreparedStatement
	defer mapping.DestroyPrepare(&prepared)
	if mapping.Prepare(s.conn, statement, &prepared) == mapping.StateError {
		return explain(mapping.PrepareError(prepared))
	}
	return nil
}

// Query runs one statement, and returns all of its rows. Their values must be booleans,
// INTEGER, BIGINT, DOUBLE, text, BLOB or lists.
func (s *Session) Query(ctx context.Context, statement string) ([][]any, error) {
	if err := cmp.Or(context.Cause(ctx), s.single(statement)); err != nil {
		return nil, err
	}
	// With one thread, a recursive query waits for ever on a Parquet file. Another for
	// reading slows scans by a fifth, so it starts only when there may be such a query.
	if strings.Contains(strings.ToUpper(statement), "RECURSIVE") && !s.db.helped.Swap(true) {
		if err := s.Exec(context.WithoutCancel(ctx), "SET GLOBAL async_threads = 1"); err != nil {
			return nil, err
		}
	}
	defer s.interruptWith(ctx)()
	var result mapping.Result
	defer mapping.DestroyResult(&result)
	if mapping.Query(s.conn, statement, &result) == mapping.StateError {
		return nil, cmp.Or(context.Cause(ctx), explain(mapping.ResultError(&result)))
	}
	return rowsOf(&result)
}

// interruptWith interrupts the session from ctx's end until stop is called: again and
// again, since DuckDB forgets what comes before a statement has begun.
func (s *Session) interruptWith(ctx context.Context) (stop func()) {
	stopped, done := make(chan struct{}), make(chan struct{})
	spare := context.AfterFunc(ctx, func() {
		defer close(done)
		for {
			mapping.Interrupt(s.conn)
			select {
			case <-stopped:
				return
			case <-time.After(10 * time.Millisecond):
			}
		}
	})
	return func() {
		if close(stopped); !spare() {
			<-done
		}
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
		} else if name == "timezone" {
			statement = "SET SESSION timezone = 'UTC'" // RESET would take the machine's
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
