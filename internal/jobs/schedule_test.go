package jobs_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

const everySecond = "\nschedule: '@every 1s'"

func (c cluster) awaitSchedule(id string, ok func(*client.Schedule) bool) (s *client.Schedule) {
	c.t.Helper()
	daemontest.Eventually(c.t, func() (err error) {
		if s, err = c.user.Schedule(c.t.Context(), id); err != nil || ok(s) {
			return err
		}
		return fmt.Errorf("the schedule is %+v", s)
	})
	return s
}

func (c cluster) awaitFired(id string, times int) *client.Schedule {
	c.t.Helper()
	return c.awaitSchedule(id, func(s *client.Schedule) bool { return s.Fired >= times })
}

func (c cluster) jobsOf(schedule string) []*client.Job {
	c.t.Helper()
	jobs, err := c.user.Jobs(c.t.Context())
	c.Must(err)
	return slices.DeleteFunc(jobs, func(j *client.Job) bool { return j.Schedule != schedule })
}

func TestEachSlotFiresOnceAcrossRestarts(t *testing.T) {
	c := start(t, 3)
	id := c.submit(` [{name: a, run: echo $FALLOW_SCHEDULED, output: /out/%F/%H%M%S}]` + everySecond + "\noverlap: allow\ntimezone: Asia/Tokyo")
	for fired := 0; fired < 2; {
		fired = c.awaitFired(id, fired+1).Fired
		c.Must(c.StopServer())
		c.Must(c.StartServer(t.Context()))
	}
	c.awaitFired(id, 3)
	c.Must(c.user.PauseSchedule(t.Context(), id))

	var last time.Time
	jobs := c.jobsOf(id)
	equal(t, "the jobs", len(jobs), c.awaitFired(id, 0).Fired)
	for _, job := range jobs {
		if !job.Slot.After(last) || job.Submitted.Before(job.Slot) {
			t.Errorf("%s, submitted at %v, has the slot %v after %v", job.ID, job.Submitted, job.Slot, last)
		}
		last = job.Slot.In(time.FixedZone("", 9*3600))
		c.awaitEnd(job.ID, client.Succeeded)
		c.wantParts(last.Format("/out/2006-01-02/150405"), last.Format(time.RFC3339)+"\n")
	}

	// Another schedule tells when slots have passed.
	c.awaitFired(c.submit(" [{name: a, run: 'true'}]\nname: clock"+everySecond), 2)
	equal(t, "the jobs after a pause", len(c.jobsOf(id)), len(jobs))
	resumed := time.Now()
	c.Must(c.user.ResumeSchedule(t.Context(), id))
	c.awaitFired(id, len(jobs)+1)
	if slot := c.jobsOf(id)[len(jobs)].Slot; slot.Before(resumed) {
		t.Errorf("the slot %v fired, from before the pause ended at %v", slot, resumed)
	}
}

func TestRefusedFiringIsAFailedJob(t *testing.T) {
	c := start(t, 3)
	id := c.submit(` [{name: a, run: cat, input: /in, output: /out}]` + everySecond)
	s := c.awaitFired(id, 1)
	contains(t, "the warning", s.Warning, "job.yaml:1: several slots write /out")
	contains(t, "the error", c.awaitEnd(s.LastJob, client.Failed).Error, `could not be submitted: job.yaml:1: stage "a": input /in`)

	c.put("/in", "x\n")
	c.awaitSchedule(id, func(s *client.Schedule) bool { return strings.Contains(s.LastError, "output /out: it already exists") })
	c.wantParts("/out", "x\n")
}

func TestOverlap(t *testing.T) {
	c := start(t, 1)
	ids := map[string]string{}
	for _, policy := range []string{"skip", "queue", "replace", "allow"} {
		ids[policy] = c.submit(" [{name: a, run: cat, cores: 8}]" + everySecond + "\nname: " + policy + "\noverlap: " + policy)
	}
	s := c.awaitSchedule("skip", func(s *client.Schedule) bool { return s.Skips >= 2 })
	equal(t, "the jobs under skip", s.Fired, 1)
	contains(t, "the last skip", s.LastSkip, "the job before it had not ended")

	s = c.awaitSchedule("queue", func(s *client.Schedule) bool { return len(s.Waiting) >= 2 })
	equal(t, "the jobs under queue", s.Fired, 1)
	c.Must(c.user.Cancel(t.Context(), s.LastJob))
	c.awaitFired("queue", 2)
	equal(t, "the slot that had waited longest", c.jobsOf(ids["queue"])[1].Slot, s.Waiting[0])

	c.awaitFired("replace", 2)
	equal(t, "the job that was replaced", c.jobsOf(ids["replace"])[0].State, client.Cancelled)
	c.awaitFired("allow", 2)
	equal(t, "the job that was overlapped", c.jobsOf(ids["allow"])[0].State, client.Queued)
}

func TestShippedFilesOutliveTheirSchedule(t *testing.T) {
	admin := start(t, 3)
	c := admin.as("ann")
	register := func(text string) string {
		local := filepath.Join(t.TempDir(), "word")
		c.Must(os.WriteFile(local, []byte(text), 0o600))
		spec := "files: word\noverlap: allow\nstages: [{name: a, run: cat word, cores: 8}]" + everySecond
		id, err := c.user.SubmitWith(t.Context(), "job.yaml", []byte(spec), client.SubmitOptions{Files: map[string]string{"word": local}})
		c.Must(err)
		return id
	}
	id := register("old")
	old := c.awaitFired(id, 1).LastJob
	equal(t, "the id after a replacement", register("new"), id)
	latest := c.awaitFired(id, c.awaitFired(id, 0).Fired+1).LastJob
	c.Must(c.user.RemoveSchedule(t.Context(), id))
	is(t, "another user reading them", errOf(admin.as("bob").read("/.fallow/shared/1/files/word")), fs.ErrPermission)

	c.addLargeNode()
	for _, job := range c.jobsOf(id) {
		equal(t, "the owner", c.awaitEnd(job.ID, client.Succeeded).Owner, "ann")
	}
	equal(t, "what the first job read", c.log(old, 1), "old")
	equal(t, "what a later one read", c.log(latest, 1), "new")
	left, err := admin.user.ReadDir(t.Context(), "/.fallow/shared")
	c.Must(err)
	equal(t, "the folders left", len(left), 0)
}

func TestSchedulesBelongToTheirOwners(t *testing.T) {
	admin, ctx := start(t, 1), t.Context()
	ann, bob := admin.as("ann"), admin.as("bob")
	const yearly = " [{name: a, run: cat}]\nschedule: '@every 8760h'"
	id := ann.submit(yearly)
	is(t, "another's, by id", bob.user.RemoveSchedule(ctx, id), fs.ErrPermission)
	is(t, "another's, by name", bob.user.PauseSchedule(ctx, "job"), fs.ErrNotExist)
	admin.Must(admin.user.PauseSchedule(ctx, "job"))
	ann.submit(yearly)
	equal(t, "paused, after a replacement", ann.awaitFired(id, 0).Paused, true)

	bob.submit(yearly)
	is(t, "a name that two have", admin.user.RemoveSchedule(ctx, "job"), fs.ErrInvalid)
	for c, want := range map[*client.Client]int{ann.user: 1, admin.user: 2} {
		list, err := c.Schedules(ctx)
		admin.Must(err)
		equal(t, "the schedules listed", len(list), want)
	}
	is(t, "an unknown queue", errOf(ann.trySubmit(yearly+"\nqueue: none")), fs.ErrNotExist)

	var err error
	var n int
	for ; err == nil && n <= 200; n++ {
		_, err = bob.trySubmit(fmt.Sprint(yearly, "\nname: n", n))
	}
	contains(t, "one too many", fmt.Sprint(err), "200 of them yours")
}

// importHistory has the tenant of n1 busy but for an hour each day, which next starts at quiet.
func (c cluster) importHistory(quiet time.Time) {
	admin, err := auth.Load(c.Admin())
	c.Must(err)
	leader, err := rpc.DialLeader(admin, time.Minute)
	c.Must(err)
	history := &wire.TenantHistory{Tenant: "tenant-of-n1"}
	for at := time.Now().Add(-72 * time.Hour).Truncate(time.Hour); time.Since(at) > time.Hour; at = at.Add(2 * time.Minute) {
		use := float32(0.6)
		if (at.Sub(quiet)+240*time.Hour)%(24*time.Hour) < time.Hour {
			use = 0.05
		}
		history.Times, history.Cpu = append(history.Times, at.Unix()), append(history.Cpu, use)
	}
	_, err = wire.NewClusterClient(leader).Import(c.t.Context(), &wire.ImportRequest{Tenants: []*wire.TenantHistory{history}})
	c.Must(errors.Join(err, leader.Close()))
}

func TestDeadlineWaitsForTheQuietHour(t *testing.T) {
	c := start(t, 1)
	by := func(d time.Duration) string {
		return " [{name: a, run: 'true'}]\ndeadline: " + time.Now().Add(d).UTC().Format("15:04")
	}
	contains(t, "without history", c.run(by(12*time.Hour), client.Succeeded).StartReason, "no tenant has history")
	contains(t, "too late", fmt.Sprint(errOf(c.trySubmit(" [{name: a, run: cat}]\ndeadline: 2020-01-01 06:00"))), "job.yaml:2: deadline: 2020-01-01 06:00:00 UTC has passed")

	quiet := time.Now().Add(5 * time.Hour).Truncate(time.Hour)
	c.importHistory(quiet)
	contains(t, "without slack", c.run(by(5*time.Minute), client.Succeeded).StartReason, "no time to wait")
	once := c.submit(by(12 * time.Hour))
	recurring := c.awaitFired(c.submit(by(12*time.Hour)+everySecond), 1).LastJob
	c.Must(c.StopServer())
	c.Must(c.StartServer(t.Context()))
	c.run(" [{name: a, run: 'true'}]", client.Succeeded)
	for _, id := range []string{once, recurring} {
		job := c.awaitEnd(id, client.Queued)
		equal(t, "the start", job.Starts, quiet)
		contains(t, "what it waits for", job.Waiting, "it starts at "+quiet.UTC().Format(time.DateTime), "its last run took")
	}
	c.Must(c.user.Cancel(t.Context(), once))

	// New history has the best time now, which a new leader sees at once.
	c.importHistory(time.Now().Add(-30 * time.Minute))
	c.Must(c.StopServer())
	c.Must(c.StartServer(t.Context()))
	contains(t, "the reason", c.awaitEnd(recurring, client.Succeeded).StartReason, "no later start")
}
