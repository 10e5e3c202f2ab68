package jobs_test

import (
	"io/fs"
	"strings"
	"testing"

	"github.com/fallow/fallow/client"
)

func TestJobIsItsOwnersAndTheAdmins(t *testing.T) {
	admin := start(t, 1)
	etl, web, ctx := admin.as("etl"), admin.as("web"), t.Context()
	id := etl.submit(` [{name: a, run: '` + hang + `', output: /user/etl/out}]`)
	etl.awaitHang(id, 1)

	for what, err := range map[string]error{
		"show":     errOf(web.user.Job(ctx, id)),
		"attempts": errOf(web.user.Attempts(ctx, id)),
		"log":      errOf(web.user.Log(ctx, id, 1)),
		"cancel":   web.user.Cancel(ctx, id),
		"files":    errOf(web.user.ReadDir(ctx, "/.fallow/jobs/1")),
	} {
		is(t, what, err, fs.ErrPermission)
	}
	for c, want := range map[cluster]int{admin: 1, etl: 1, web: 0} {
		jobs, err := c.user.Jobs(ctx)
		c.Must(err)
		equal(t, "jobs listed", len(jobs), want)
	}
	admin.wantAttempts(id, "a running")
	admin.Must(admin.user.Cancel(ctx, id))
}

func TestJobHasItsSubmittersRightsUntilItEnds(t *testing.T) {
	admin := start(t, 1)
	etl, ctx := admin.as("etl"), t.Context()
	admin.put("/data/public", "for all\n")
	admin.put("/data/private", "for the admin\n")
	admin.Must(admin.user.Chmod(ctx, "/data/private", 0o600))

	for _, keys := range []string{"input: /data/private", "input: /data", "output: /out", "output: /data, overwrite: true", "output: /.fallow/x"} {
		is(t, keys, errOf(etl.trySubmit(" [{name: a, run: cat, "+keys+"}]")), fs.ErrPermission)
	}
	etl.run(` [{name: a, run: cat, input: /data/public, output: /user/etl/out}]`, client.Succeeded)
	info, err := etl.user.Stat(ctx, "/user/etl/out/part-00000")
	etl.Must(err)
	equal(t, "the output's owner and group", info.Owner()+":"+info.Group(), "etl:etl")

	id := etl.submit(` [{name: a, run: 'cat "$FALLOW_CONFIG" >&2; ` + hang + `'}]`)
	etl.awaitHang(id, 1)
	task := etl.with([]byte(strings.TrimSuffix(etl.log(id, 1), "hanging\n")))
	task.Must(errOf(task.read("/data/public")))
	task.put("/user/etl/by the task", "x")
	is(t, "reading another's file", errOf(task.read("/data/private")), fs.ErrPermission)
	is(t, "writing in another's folder", task.write("/data/new", "x", nil), fs.ErrPermission)
	is(t, "submitting a job", errOf(task.trySubmit(" [{name: a, run: cat}]")), fs.ErrPermission)

	etl.Must(etl.user.Cancel(ctx, id))
	is(t, "reading after the end", errOf(task.read("/data/public")), client.ErrUnauthenticated)
}
