package history

import (
	"io/fs"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/tenancy"
)

const (
	week = 7 * day
	// futureSlack allows for a file whose times are in the wrong zone.
	futureSlack = day
)

// Check reports why a tenant's past cannot be imported, if so.
func Check(s tenancy.Series, reimages []tenancy.Reimage) error {
	if err := CheckLabel("tenant", s.Tenant); err != nil {
		return err
	}
	var latest int64
	for _, sample := range s.Samples {
		latest = max(latest, sample.Time)
	}
	for _, r := range reimages {
		latest = max(latest, r.Time)
		if r.Node != "" {
			if err := CheckLabel("node", r.Node); err != nil {
				return err
			}
		}
	}
	if latest > time.Now().Unix()+futureSlack {
		return fault.Newf(fs.ErrInvalid, "tenant %q has history from %s, which is in the future; check the file's times and --time-format",
			s.Tenant, time.Unix(latest, 0).UTC().Format(time.DateTime))
	}
	return nil
}

// Import records a tenant's past. Importing it twice changes nothing.
func Import(tx *journal.Tx, s tenancy.Series, reimages []tenancy.Reimage) error {
	if err := Check(s, reimages); err != nil {
		return err
	}
	points := make([]Point, len(s.Samples))
	for i, sample := range s.Samples {
		points[i] = Point{sample.Time, tenancy.Usage{CPU: sample.CPU, Memory: Unknown}}
	}
	Add(tx, s.Tenant, points)
	for _, r := range reimages {
		AddReimage(tx, r)
	}
	return nil
}

// FitSamples returns what will be kept of samples, which are oldest first. If
// that would be nothing, it moves them forward first, and says so.
func FitSamples(samples []tenancy.Sample) (kept []tenancy.Sample, moved bool) {
	return fit(samples, oldestDay()*day, func(s *tenancy.Sample) *int64 { return &s.Time })
}

// FitReimages is FitSamples for reimages.
func FitReimages(reimages []tenancy.Reimage) (kept []tenancy.Reimage, moved bool) {
	return fit(reimages, oldestReimage(), func(r *tenancy.Reimage) *int64 { return &r.Time })
}

// fit moves by whole weeks, which keeps the hour and the weekday, so that the
// rows end within the last one.
func fit[T any](rows []T, oldest int64, timeOf func(*T) *int64) (kept []T, moved bool) {
	if len(rows) == 0 {
		return nil, false
	}
	var shift int64
	if latest := *timeOf(&rows[len(rows)-1]); latest < oldest {
		shift = (time.Now().Unix() - latest) / week * week
	}
	for _, row := range rows {
		if *timeOf(&row) += shift; *timeOf(&row) >= oldest {
			kept = append(kept, row)
		}
	}
	return kept, shift != 0
}
