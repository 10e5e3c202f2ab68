package duck

import (
	"encoding/json"
	"errors"
	"strconv"
	"strings"
)

// An Error is DuckDB's refusal of a statement.
type Error struct {
	Kind    string // such as "Parser", "Binder" or "Conversion"
	Message string
	Offset  int // in bytes into the statement, or -1
}

func (e *Error) Error() string { return e.Kind + " Error: " + e.Message }

// After moves an *Error's offset to a text that began so many bytes into the statement.
func After(prefix int, err error) error {
	if e, ok := errors.AsType[*Error](err); ok {
		e.Offset = max(e.Offset-prefix, -1)
	}
	return err
}

// Position returns the offset that DuckDB has given as text, or -1.
func Position(text string) int {
	if offset, err := strconv.Atoi(text); err == nil {
		return offset
	}
	return -1
}

func explain(refusal string) error {
	kind, message, _ := strings.Cut(refusal, " Error: ")
	var fields struct {
		Kind     string `json:"exception_type"`
		Message  string `json:"exception_message"`
		Position string `json:"position"`
	}
	if json.Unmarshal([]byte(message), &fields) == nil && fields.Kind != "" || json.Unmarshal([]byte(refusal), &fields) == nil {
		return &Error{fields.Kind, fields.Message, Position(fields.Position)}
	}
	if message == "" {
		kind, message = "DuckDB", kind
	}
	return &Error{kind, message, -1}
}
