package spec

import (
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/tenancy"
)

// Adopt gives a SQL job the stages that its script has been planned as.
func (j *Job) Adopt(plan *record.Plan) {
	j.Plan, j.Stages = plan, nil
	for _, f := range plan.Fragments {
		s := Stage{
			Name: f.Name, Line: 1, SQL: f, From: indexes(f.From), Side: indexes(f.Side), Retries: defaultRetries, Speculate: true,
			Resources: tenancy.Resources{MilliCores: plan.MilliCores, Memory: plan.Memory},
		}
		if f.Ranged {
			s.Edge = Sort
		} else if len(f.From) > 0 {
			s.Edge = Shuffle
		}
		j.Stages = append(j.Stages, s)
	}
}

func indexes(numbers []uint32) []int {
	all := make([]int, len(numbers))
	for i, n := range numbers {
		all[i] = int(n)
	}
	return all
}
