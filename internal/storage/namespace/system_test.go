package namespace

import (
	"testing"

	"github.com/fallow/fallow/internal/auth"
)

func TestOnlyAJobCreatesInItsOwnHome(t *testing.T) {
	job := auth.Identity{Role: auth.Job, Job: 7, Name: "admin", Admin: true}
	for p, want := range map[string][2]bool{ // for the job, and for the admin
		"/.fallowed":         {true, true},
		"/.fallow/jobs/7/a":  {true, false},
		"/.fallow/jobs/7":    {false, false},
		"/.fallow/jobs/8":    {false, false},
		"/.fallow/jobs/70/a": {false, false},
		"/.fallow/jobs/0/a":  {false, false},
	} {
		if got := [2]bool{MayCreate(job, p), MayCreate(auth.Admin, p)}; got != want {
			t.Errorf("%s: got %v, want %v", p, got, want)
		}
	}
}
