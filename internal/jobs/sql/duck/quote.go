package duck

import (
	"strconv"
	"strings"
)

// Literal returns s as a string constant.
func Literal(s string) string { return "'" + strings.ReplaceAll(s, "'", "''") + "'" }

// Name returns s as an identifier.
func Name(s string) string { return `"` + strings.ReplaceAll(s, `"`, `""`) + `"` }

// List returns a list of string constants.
func List(items []string) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = Literal(item)
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}

// Hole returns a mark in SQL for Fill. No SQL that DuckDB takes has a NUL of its own.
func Hole(number int) string { return "\x00" + strconv.Itoa(number) + "\x00" }

// Fill returns sql with each hole filled.
func Fill(sql string, with []string) string {
	parts := strings.Split(sql, "\x00")
	for i := 1; i < len(parts); i += 2 {
		if number, err := strconv.Atoi(parts[i]); err == nil && number >= 0 && number < len(with) {
			parts[i] = with[number]
		}
	}
	return strings.Join(parts, "")
}
