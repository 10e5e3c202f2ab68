package classify

import (
	"flag"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/tenancy"
)

var draws = flag.Int("draws", 8, "series drawn from each family; with -v, more give the error rates")

const epoch = 1_700_000_000

// A shape gives the use at a time in hours. It is called with rising times.
type shape func(hour float64) float64

func between(r *rand.Rand, lo, hi float64) float64 { return lo + (hi-lo)*r.Float64() }

func flat(level float64) shape { return func(float64) float64 { return level } }

func sum(shapes ...shape) shape {
	return func(h float64) (v float64) {
		for _, s := range shapes {
			v += s(h)
		}
		return v
	}
}

func white(r *rand.Rand, sigma float64) shape {
	return func(float64) float64 { return sigma * r.NormFloat64() }
}

// red is AR(1) noise that forgets in memory hours.
func red(r *rand.Rand, sigma, memory float64) shape {
	v, last := 0.0, 0.0
	return func(h float64) float64 {
		keep := math.Exp((last - h) / memory)
		v, last = keep*v+sigma*math.Sqrt(1-keep*keep)*r.NormFloat64(), h
		return v
	}
}

// walk is a random walk, reflected at 0 and 1.
func walk(r *rand.Rand, perDay float64) shape {
	v, last := 0.5, 0.0
	return func(h float64) float64 {
		v, last = v+perDay*math.Sqrt((h-last)/24)*r.NormFloat64(), h
		return math.Abs(math.Remainder(v, 2))
	}
}

func sine(r *rand.Rand, period, amplitude float64) shape {
	phase := r.Float64()
	return func(h float64) float64 { return amplitude * math.Sin(2*math.Pi*(h/period+phase)) }
}

func pulse(r *rand.Rand, period, width, height float64) shape {
	phase := period * r.Float64()
	return func(h float64) float64 {
		if math.Mod(h+phase, period) < width {
			return height
		}
		return 0
	}
}

// bursts are off and on for random spells of the given mean hours.
func bursts(r *rand.Rand, off, on, height float64) shape {
	start, end := 0.0, 0.0
	return func(h float64) float64 {
		for h >= end {
			start = end + off*r.ExpFloat64()
			end = start + on*r.ExpFloat64()
		}
		if h >= start {
			return height
		}
		return 0
	}
}

func steps(r *rand.Rand, spell float64) shape {
	level, until := 0.0, 0.0
	return func(h float64) float64 {
		if h >= until {
			level, until = between(r, 0.05, 0.9), h+spell*r.ExpFloat64()
		}
		return level
	}
}

func shift(at, by float64) shape {
	return func(h float64) float64 {
		if h < at {
			return 0
		}
		return by
	}
}

// sampled reads s at every step.
func sampled(s shape, length, step time.Duration) tenancy.Series {
	var out tenancy.Series
	for t := time.Duration(0); t < length; t += step {
		out.Samples = append(out.Samples, tenancy.Sample{Time: epoch + int64(t.Seconds()), CPU: min(max(s(t.Hours()), 0), 1)})
	}
	return out
}

// frayed jitters the times of s, and loses a twentieth of its samples and a
// stretch of up to a twelfth of its length.
func frayed(r *rand.Rand, s tenancy.Series) tenancy.Series {
	n, step := len(s.Samples), s.Samples[1].Time-s.Samples[0].Time
	from := r.IntN(n)
	to := from + r.IntN(n/12)
	var out tenancy.Series
	for i, sample := range s.Samples {
		if (i < from || i >= to) && r.IntN(20) > 0 {
			sample.Time += r.Int64N(step/10 + 1)
			out.Samples = append(out.Samples, sample)
		}
	}
	return out
}

type family struct {
	name    string
	want    Pattern
	period  float64       // hours
	minDays int           // the histories run from this to 30 days
	maxStep time.Duration // the coarsest sampling that can show the shape
	draw    func(r *rand.Rand) shape
}

func noisy(r *rand.Rand, level float64, shapes ...shape) shape {
	return sum(append(shapes, flat(level), white(r, 0.02), red(r, 0.02, 2))...)
}

var families = []family{
	{"daily sine", Periodic, 24, 3, time.Hour, func(r *rand.Rand) shape { return noisy(r, 0.4, sine(r, 24, between(r, 0.1, 0.3))) }},
	{"daily sine in heavy noise", Periodic, 24, 14, time.Hour, func(r *rand.Rand) shape {
		return noisy(r, 0.4, sine(r, 24, 0.12), white(r, 0.08), red(r, 0.05, 3))
	}},
	{"daily sine with trend and shift", Periodic, 24, 7, time.Hour, func(r *rand.Rand) shape {
		return noisy(r, 0.15, sine(r, 24, 0.1), func(h float64) float64 { return h / 2000 }, shift(between(r, 0, 168), 0.3))
	}},
	{"daily sine with bursts", Periodic, 24, 14, time.Hour, func(r *rand.Rand) shape {
		return noisy(r, 0.2, sine(r, 24, 0.1), bursts(r, 120, 2, 0.7))
	}},
	{"6-hour sine", Periodic, 6, 2, time.Hour, func(r *rand.Rand) shape { return noisy(r, 0.4, sine(r, 6, 0.15)) }},
	{"17.3-hour sine", Periodic, 17.3, 5, time.Hour, func(r *rand.Rand) shape { return noisy(r, 0.4, sine(r, 17.3, 0.2)) }},
	{"3-day square", Periodic, 72, 14, time.Hour, func(r *rand.Rand) shape { return noisy(r, 0.2, pulse(r, 72, 24, 0.4)) }},
	{"weekly sine", Periodic, 168, 14, time.Hour, func(r *rand.Rand) shape { return noisy(r, 0.4, sine(r, 168, 0.25)) }},
	{"weekly batch", Periodic, 168, 14, time.Hour, func(r *rand.Rand) shape { return noisy(r, 0.1, pulse(r, 168, 36, 0.6)) }},
	{"office hours", Periodic, 168, 14, time.Hour, func(r *rand.Rand) shape {
		hours, weekdays := pulse(r, 24, 9, 0.5), pulse(r, 168, 120, 1)
		return noisy(r, 0.1, func(h float64) float64 { return hours(h) * weekdays(h) })
	}},
	{"nightly job", Periodic, 24, 5, 15 * time.Minute, func(r *rand.Rand) shape { return noisy(r, 0.1, pulse(r, 24, 0.5, 0.7)) }},
	{"hourly job", Periodic, 1, 2, 5 * time.Minute, func(r *rand.Rand) shape { return noisy(r, 0.1, pulse(r, 1, 0.17, 0.6)) }},
	{"5-hourly job", Periodic, 5, 3, 5 * time.Minute, func(r *rand.Rand) shape { return noisy(r, 0.1, pulse(r, 5, 0.3, 0.6)) }},

	{"flat", Constant, 0, 2, time.Hour, func(r *rand.Rand) shape { return flat(r.Float64()) }},
	{"light white noise", Constant, 0, 2, time.Hour, func(r *rand.Rand) shape { return sum(flat(r.Float64()), white(r, 0.025)) }},
	{"faint ripple", Constant, 0, 7, time.Hour, func(r *rand.Rand) shape { return sum(flat(0.3), sine(r, 24, 0.01), white(r, 0.01)) }},
	{"rare outliers", Constant, 0, 14, 5 * time.Minute, func(r *rand.Rand) shape {
		return sum(flat(0.2), white(r, 0.01), bursts(r, 200, 0.05, 0.8))
	}},

	{"heavy white noise", Unpredictable, 0, 2, time.Hour, func(r *rand.Rand) shape { return sum(flat(0.5), white(r, 0.3)) }},
	{"AR(1)", Unpredictable, 0, 2, time.Hour, func(r *rand.Rand) shape { return sum(flat(0.5), red(r, 0.2, between(r, 0.5, 24))) }},
	{"random walk", Unpredictable, 0, 2, time.Hour, func(r *rand.Rand) shape { return sum(walk(r, 0.2), white(r, 0.01)) }},
	{"steps", Unpredictable, 0, 14, time.Hour, func(r *rand.Rand) shape { return noisy(r, 0, steps(r, between(r, 6, 72))) }},
	{"one shift", Unpredictable, 0, 14, time.Hour, func(r *rand.Rand) shape { return noisy(r, 0.1, shift(between(r, 72, 264), 0.5)) }},
	{"ramp", Unpredictable, 0, 14, time.Hour, func(r *rand.Rand) shape { return noisy(r, 0.1, func(h float64) float64 { return h / 900 }) }},
	{"bursts", Unpredictable, 0, 7, time.Hour, func(r *rand.Rand) shape { return noisy(r, 0.1, bursts(r, between(r, 4, 30), 3, 0.6)) }},
	{"bursts over a small hourly job", Unpredictable, 0, 7, 5 * time.Minute, func(r *rand.Rand) shape {
		return noisy(r, 0.1, bursts(r, 6, 2, 0.6), pulse(r, 1, 0.17, 0.15))
	}},
}

// The method is statistical, so a family may miss one draw in eight, and all
// of them together one in forty.
func TestFamilies(t *testing.T) {
	spectrum := newSpectrum()
	total := 0
	for i, f := range families {
		var wrongPattern, wrongPeriod int
		for seed := range *draws {
			r := rand.New(rand.NewPCG(uint64(i), uint64(seed)))
			days := []int{f.minDays, max(f.minDays, 16), f.minDays + r.IntN(31-f.minDays)}[r.IntN(3)]
			step := min([]time.Duration{time.Minute, 5 * time.Minute, 15 * time.Minute, time.Hour}[r.IntN(4)], f.maxStep)
			p := describe(frayed(r, sampled(f.draw(r), time.Duration(days)*day, step)), spectrum)
			switch {
			case p.Pattern != f.want:
				wrongPattern++
			case math.Abs(p.Period.Hours()-f.period) > 0.02*f.period:
				wrongPeriod++
			default:
				continue
			}
			t.Logf("%s, seed %d, %d days at %v: %s %v", f.name, seed, days, step, p.Pattern, p.Period)
		}
		t.Logf("%s: of %d, %d with the wrong pattern and %d with the wrong period", f.name, *draws, wrongPattern, wrongPeriod)
		if wrong := wrongPattern + wrongPeriod; wrong*8 > *draws {
			t.Errorf("%s: %d of %d wrong", f.name, wrong, *draws)
		}
		total += wrongPattern + wrongPeriod
	}
	if n := len(families) * *draws; total*40 > n {
		t.Errorf("%d of %d wrong in all", total, n)
	}
}
