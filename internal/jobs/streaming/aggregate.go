package streaming

import (
	_ "embed"
	"fmt"
)

//go:embed aggregate.awk
var aggregateProgram string

// aggregateCombiner and aggregateReducer stand for Hadoop's "-reducer aggregate".
func aggregateCombiner() step {
	return awk(`BEGIN { OFS = "\t"; partial = 1 }` + "\n" + aggregateProgram)
}

func aggregateReducer(separator string) step {
	return awk(fmt.Sprintf("BEGIN { OFS = %s }\n%s", awkString(separator), aggregateProgram))
}
