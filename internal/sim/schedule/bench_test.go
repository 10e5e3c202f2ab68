package schedule

import (
	"math"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/sim/trace"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/historyfile"
)

func openTrace(b *testing.B, name string) *os.File {
	f, err := os.Open(filepath.Join("../../../../shared/traces", name+".csv.gz"))
	if err != nil {
		b.Skip(err)
	}
	b.Cleanup(func() { _ = f.Close() })
	return f
}

// lastDays keeps just enough of each series for a simulation.
func lastDays(all []tenancy.Series) {
	for i, s := range all {
		from := s.Samples[len(s.Samples)-1].Time - int64((trace.Past+3*day)/time.Second)
		all[i].Samples = s.Samples[trace.Index(s.Samples, from):]
	}
}

// BenchmarkPolicies compares the policies on public traces, at a mean of 0.3. It
// reports each one's kills and job time as a multiple of forecast's, in the
// geometric mean over the traces. Give it -benchtime 1x, and -v for each trace.
func BenchmarkPolicies(b *testing.B) {
	for _, c := range []struct {
		name         string
		load, widest float64
		scaling      trace.Scaling
		last, jobs   bool
	}{
		{"target", 0.6, 0.05, trace.Linear, false, false},
		{"last-days", 0.6, 0.05, trace.Linear, true, false},
		{"root", 0.6, 0.05, trace.Root, false, false},
		{"load-0.7", 0.7, 0.05, trace.Linear, false, false},
		{"widest-0.2", 0.6, 0.2, trace.Linear, false, false},
		{"alibaba", 0.6, 0.05, trace.Linear, false, true},
	} {
		b.Run(c.name, func(b *testing.B) {
			names := []string{"azure-2017", "bitbrains-2013", "crane", "google-2011"}
			logs := map[string]float64{}
			for _, name := range names {
				file, err := historyfile.Read(openTrace(b, name), name, historyfile.Options{})
				if err != nil {
					b.Fatal(err)
				}
				cfg := Config{Load: c.load, Widest: c.widest, Span: 3 * day, Policies: Policies, Seed: 1}
				if c.last {
					lastDays(file.Series)
					cfg.Seed++
				}
				if cfg.Traces, err = trace.Prepare(file.Series, 0.3, c.scaling); err == nil && c.jobs {
					cfg.Shapes, err = ReadShapes(openTrace(b, "jobs-alibaba-2018"), "jobs")
					cfg.Span = day
				}
				if err != nil {
					b.Fatal(err)
				}
				r := simulate(b, cfg)
				ours := r.Policies["forecast"]
				for _, policy := range Policies {
					x := r.Policies[policy]
					b.Logf("%s %s: %d tasks, %d kills, jobs take %.0f s, %d unfinished", name, policy, x.Tasks, x.Kills, x.MeanJobSeconds, x.Unfinished)
					logs[policy+"-kills"] += math.Log(float64(x.Kills) / float64(ours.Kills))
					logs[policy+"-time"] += math.Log(x.MeanJobSeconds / ours.MeanJobSeconds)
				}
			}
			for metric, sum := range logs {
				b.ReportMetric(math.Exp(sum/float64(len(names))), metric)
			}
		})
	}
}
