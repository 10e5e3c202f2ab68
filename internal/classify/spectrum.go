package classify

import (
	"math"
	"slices"
	"time"

	"gonum.org/v1/gonum/dsp/fourier"
	"gonum.org/v1/gonum/mathext"
)

const (
	// fftSize pads the longest grid nearly fourfold, so that a peak cannot
	// hide between two frequencies.
	fftSize = 1 << 14

	// maxHarmonics is enough to gather the power of a short daily spike.
	maxHarmonics = 16

	// falseAlarm is the nominal chance that noise yields a peak in one search.
	falseAlarm = 0.01

	// minCycles is how often a period must fit into the history to be searched for.
	minCycles = 3
)

// A spectrum finds the periods that stand out of a grid's periodogram. It holds
// only scratch space, which one tenant after another reuses.
type spectrum struct {
	fft    *fourier.FFT
	input  []float64
	coeffs []complex128
	ratio  []float64 // power over background: exponential with mean 1 for noise
	excess []float64 // power above background, in proportion to variance
}

// A peak is a period, give or take its tolerance.
type peak struct{ period, tolerance time.Duration }

func newSpectrum() *spectrum {
	return &spectrum{
		fft:    fourier.NewFFT(fftSize),
		input:  make([]float64, fftSize),
		coeffs: make([]complex128, fftSize/2+1),
		ratio:  make([]float64, fftSize/2+1),
		excess: make([]float64, fftSize/2+1),
	}
}

// peaks returns the strongest significant period for each of 1, 2, 4 and up to
// maxHarmonics summed harmonics. A sine shows in the first and a train of
// spikes in the last, as in the search for pulsars.
func (s *spectrum) peaks(g grid) []peak {
	s.measure(g)
	longest := min(inSlots(week), float64(len(g))/minCycles)
	var peaks []peak
	for n := 1; n <= maxHarmonics; n *= 2 {
		// Under noise a sum of n ratios follows a gamma distribution, and a
		// search tries about as many sums as the grid has frequencies.
		threshold := mathext.GammaIncRegCompInv(float64(n), falseAlarm/float64(len(g)/2))
		// Stepping the highest harmonic, not the fundamental, misses no peak.
		scale := float64(n * fftSize)
		best, strongest := 0, 0.0
		for top := int(math.Ceil(scale / longest)); top <= min(int(scale/inSlots(time.Hour)), fftSize/2); top++ {
			var ratio, excess float64
			for h := 1; h <= n; h++ {
				k := (top*h + n/2) / n
				ratio += s.ratio[k]
				excess += s.excess[k]
			}
			if ratio > threshold && excess > strongest {
				best, strongest = top, excess
			}
		}
		if best > 0 {
			period := scale / float64(best) * float64(slot)
			// A quarter of the distance between independent frequencies.
			tolerance := period / float64(best) * fftSize / float64(len(g)) / 4
			peaks = append(peaks, peak{time.Duration(period), time.Duration(tolerance)})
		}
	}
	return peaks
}

// measure fills ratio and excess. It transforms the changes from slot to slot
// rather than the levels: CPU use is red noise, whose steep spectrum would leak
// into every frequency, and differencing flattens it.
func (s *spectrum) measure(g grid) {
	g = slices.Clone(g)
	g.bridge(len(g))
	drift := (g[len(g)-1] - g[0]) / float64(len(g)-1)
	clear(s.input)
	for i := range len(g) - 1 {
		s.input[i] = g[i+1] - g[i] - drift
	}
	power := s.input[:len(s.coeffs)]
	for k, c := range s.fft.Coefficients(s.coeffs, s.input) {
		power[k] = real(c)*real(c) + imag(c)*imag(c)
	}
	noise := background(power, fftSize/len(g))
	for k := 1; k < len(power); k++ {
		gain := 2 * math.Sin(math.Pi*float64(k)/fftSize) // of differencing
		s.ratio[k] = power[k] / noise[k]
		s.excess[k] = (power[k] - noise[k]) / (gain * gain)
	}
}

// background estimates the power that noise alone has at each frequency, by
// joining the medians of bands that widen with frequency. Medians ignore the
// peaks. Frequencies stride apart are about independent.
func background(power []float64, stride int) []float64 {
	const (
		minBand = 12    // independent frequencies
		floor   = 1e-12 // for a history without any noise
	)
	noise := make([]float64, len(power))
	var band []float64
	from, level := 0, 0.0
	for lo := stride; lo < len(power); {
		hi := min(lo+max(minBand*stride, lo/4), len(power))
		band = band[:0]
		for k := lo; k < hi; k += stride {
			band = append(band, power[k])
		}
		slices.Sort(band)
		// An exponential variable's median is ln 2 of its mean.
		next, centre := max(band[len(band)/2]/math.Ln2, floor), (lo+hi)/2
		if from == 0 {
			level = next
		}
		for k := from; k < centre; k++ {
			noise[k] = level + (next-level)*float64(k-from)/float64(centre-from)
		}
		from, level, lo = centre, next, hi
	}
	for k := from; k < len(noise); k++ {
		noise[k] = level
	}
	return noise
}
