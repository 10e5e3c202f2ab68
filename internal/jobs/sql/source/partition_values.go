package source

import (
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/fallow/fallow/internal/record"
)

var numeric = regexp.MustCompile(`^(U?(TINYINT|SMALLINT|INTEGER|BIGINT|HUGEINT)|FLOAT|DOUBLE|DECIMAL\(.*\))$`)

// PartitionOf returns the outermost folder between a table's root and dir that has a value
// for each key, or "" if there is none. values is the same for all folders of the same rows,
// however they are spelled: Hive writes month=01/city=New York where DuckDB writes
// month=1/city=New%20York.
func PartitionOf(root, dir string, keys []*record.Column) (top, values string) {
	below := strings.TrimPrefix(dir, root) + "/"
next:
	for i, r := range below {
		if r != '/' {
			continue
		}
		values = ""
		for _, key := range keys {
			switch value, ok := folder(below[:i+1], key.Name); {
			case !ok:
				continue next
			case isNull(value, key.Type):
				values += "NULL"
			default:
				values += strconv.Quote(usualSpelling(unescape(value), key.Type))
			}
		}
		return root + below[:i], values
	}
	return "", ""
}

func usualSpelling(value, typ string) string {
	switch {
	case typ == "BOOLEAN":
		if b, err := strconv.ParseBool(value); err == nil {
			return strconv.FormatBool(b)
		}
	case numeric.MatchString(typ):
		if n, ok := new(big.Rat).SetString(value); ok {
			return n.String()
		}
	case typ == "DATE" || typ == "TIMESTAMP":
		for _, layout := range []string{"2006-1-2", "2006-1-2 15:04:05", "2006-1-2T15:04:05"} {
			if t, err := time.Parse(layout, value); err == nil {
				return t.String()
			}
		}
	}
	return value
}
