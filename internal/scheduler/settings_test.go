package scheduler

import (
	"errors"
	"io/fs"
	"math"
	"strings"
	"testing"
	"time"
)

func TestParseAmount(t *testing.T) {
	for text, want := range map[string]string{
		"25%": "25%", " 12.5 % ": "12.5%", "100%": "100%", "None": "none", "1core": "1 core", "0.5 Cores": "0.5 cores",
		"32GiB": "32 GiB", "512m": "512 MiB", "8cores,32G": "8 cores and 32 GiB", "1TiB, 2 cores": "2 cores and 1 TiB",
	} {
		a, err := ParseAmount(text)
		if err != nil || a.String() != want {
			t.Errorf("%q: got %v, %v; want %s", text, a, err, want)
		}
		if again, err := ParseAmount(want); again != a {
			t.Errorf("%q: got %v, %v; want %v", want, again, err, a)
		}
	}
	for _, text := range []string{
		"", "8", "0.25", "%", "0%", "101%", "-1%", "NaN%", "Inf cores", "0cores", "-2cores", "0.0001cores", "1e30cores",
		"8cpus", "0GiB", "9EiB", "25%,8cores", "2cores,4cores", "8cores,", "none,1core",
	} {
		if a, err := ParseAmount(text); !errors.Is(err, fs.ErrInvalid) {
			t.Errorf("%q: got %v, %v", text, a, err)
		}
	}
}

func TestSenselessQueuesAreRefused(t *testing.T) {
	for want, spoil := range map[string]func(*Queue){
		"the weight is 0,":          func(q *Queue) { q.Weight = 0 },
		"the weight is NaN":         func(q *Queue) { q.Weight = math.NaN() },
		"or else a percentage":      func(q *Queue) { q.Limit = Amount{size(1, 1), 50} },
		"up to 100":                 func(q *Queue) { q.Guarantee.Percent = math.NaN() },
		"60% is more than the":      func(q *Queue) { q.Guarantee.Percent, q.Limit.Percent = 60, 50 },
		"than the limit of 2 cores": func(q *Queue) { q.Guarantee.Resources, q.Limit.Resources = size(3, 1), size(2, 0) },
		"from 0s to 24h":            func(q *Queue) { q.Notice = -time.Second },
	} {
		q := NewQueue("q")
		if err := q.Check(); err != nil {
			t.Fatal(err)
		}
		spoil(&q)
		if err := q.Check(); !errors.Is(err, fs.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
