package spec

import (
	"errors"
	"io/fs"
	"strings"
	"testing"
	"time"
)

const oneStage = "stages: [{name: a, run: cat}]\n"

func TestTimingRefusals(t *testing.T) {
	for text, want := range map[string]string{
		"schedule: 61 * * * *":                          `2: schedule: "61 * * * *" is not a cron line: end of range (61) above maximum (59)`,
		"schedule: 0 0 30 2 *":                          `2: schedule: "0 0 30 2 *" never fires`,
		"schedule: TZ=UTC":                              `2: schedule: give the time zone under the key "timezone"`,
		"schedule:":                                     `2: schedule has no value`,
		"schedule: @daily":                              `2: YAML needs quotes`,
		"schedule: */5 * * * *":                         `2: YAML needs quotes`,
		"schedule: * * * * *":                           `2: YAML needs quotes`,
		"schedul: '@daily'":                             `2: unknown key "schedul"; did you mean "schedule"?`,
		"schedule: '@daily'\ntimezone: Mars/Olympus":    `3: timezone: "Mars/Olympus" is not a time zone`,
		"schedule: '@daily'\ntimezone: Local":           `3: timezone: "Local" is not a time zone`,
		"schedule: '@daily'\ntimezone: localtime":       `3: timezone: "localtime" is not a time zone`,
		"schedule: '@daily'\noverlap: skp":              `3: overlap: "skp" is unknown; did you mean "skip"?`,
		"schedule: '@daily'\ndeadline: 2030-01-01 6:00": `3: deadline: a date comes only once`,
		"deadline: 6am":                                 `2: deadline: "6am" is neither`,
		"overlap: skip":                                 `2: the job has "overlap" but no "schedule"`,
		"timezone: UTC":                                 `2: the job has "timezone" but no`,
	} {
		_, err := Parse("job.yaml", []byte(oneStage+text))
		if !errors.Is(err, fs.ErrInvalid) || !strings.HasPrefix(err.Error(), "job.yaml:"+want) {
			t.Errorf("%s\n got %v\nwant %s", text, err, want)
		}
	}
	_, err := Parse("job.yaml", []byte("schedule: '@daily'\nstages: [{name: a, run: cat, output: /out/%y}]"))
	if err == nil || !strings.HasPrefix(err.Error(), "job.yaml:2: %y in /out/%y is unknown") {
		t.Errorf("an unknown placeholder: got %v", err)
	}
}

func scheduled(t *testing.T, rule, keys string) *Job {
	job, err := Parse("job.yaml", []byte("schedule: '"+rule+"'\ntimezone: Asia/Tokyo\nstages: [{name: a, run: date +%F, "+keys+"}]"))
	if err != nil {
		t.Fatal(err)
	}
	return job
}

func TestBind(t *testing.T) {
	job := scheduled(t, "@daily", "input: '/in/%Y/%m/%d/%-1F/a%20b*', output: '/out/%FT%H%M%S%z-%%d'")
	job.Bind(time.Date(2027, 1, 31, 17, 4, 5, 0, time.UTC))
	s := job.Stages[0]
	got := strings.Join([]string{s.Inputs[0].Pattern, s.Output, s.Run, job.Env["FALLOW_SCHEDULED"]}, " ")
	if want := "/in/2027/02/01/2027-01-31/a%20b* /out/2027-02-01T020405+0900-%d date +%F 2027-02-01T02:04:05+09:00"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestWarningOfAnOutputThatRepeats(t *testing.T) {
	for _, c := range []struct {
		rule, keys string
		warns      bool
	}{
		{"@daily", "output: /out", true},
		{"@daily", "output: /out, overwrite: true", false},
		{"@daily", "output: /out/%F", false},
		{"@hourly", "output: /out/%F", true},
		{"@daily", "output: /out/%d", true},
		{"@daily", "tasks: 1", false},
	} {
		if got := scheduled(t, c.rule, c.keys).Warning(time.Unix(1.8e9, 0)); strings.HasPrefix(got, "job.yaml:3: several slots write /out") != c.warns {
			t.Errorf("%s with %s: got %q", c.rule, c.keys, got)
		}
	}
}
