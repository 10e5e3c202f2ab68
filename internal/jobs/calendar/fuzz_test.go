package calendar

import (
	"testing"
	"time"
)

func zones(f *testing.F) (all []*time.Location) {
	for _, name := range []string{"UTC", "America/New_York", "Australia/Lord_Howe", "America/Sao_Paulo"} {
		zone, err := time.LoadLocation(name)
		if err != nil {
			f.Skip(err)
		}
		all = append(all, zone)
	}
	return all
}

func FuzzRule(f *testing.F) {
	for i, line := range []string{"30 2 * * *", "*/5 1-3,7 29 feb 5-7", "0 0 0 31 * ?", "@every 1h30m", "@weekly", "15 * * * sun", ""} {
		f.Add(line, uint8(i), uint32(1_710_050_000))
	}
	zones := zones(f)
	f.Fuzz(func(t *testing.T, line string, zone uint8, unix uint32) {
		at := time.Unix(int64(unix), 0).In(zones[int(zone)%len(zones)])
		r, err := Parse(line, at.Location())
		if err != nil {
			return
		}
		again, err := Parse(r.String(), at.Location())
		if err != nil {
			t.Fatalf("%q is stored as %q: %v", line, r, err)
		}
		if next := r.Next(at); !next.Equal(again.Next(at)) || !next.IsZero() && !next.After(at) {
			t.Fatalf("after %v, %q fires at %v, and once stored at %v", at, line, next, again.Next(at))
		}
	})
}

func FuzzDeadline(f *testing.F) {
	for i, s := range []string{"06:00", "2:30:59", "2030-01-31 06:00", "2030-03-10T02:30:00-05:00"} {
		f.Add(s, uint8(i), uint32(1_710_050_000))
	}
	zones := zones(f)
	f.Fuzz(func(t *testing.T, s string, zone uint8, unix uint32) {
		at := time.Unix(int64(unix), 0)
		d, err := ParseDeadline(s, zones[int(zone)%len(zones)])
		if err != nil {
			return
		}
		if left := d.After(at).Sub(at); d.Daily() && (left <= 0 || left > 26*time.Hour) || !d.Daily() && !d.After(at).Equal(d.After(time.Time{})) {
			t.Fatalf("at %v, %q is due at %v", at, s, d.After(at))
		}
	})
}
