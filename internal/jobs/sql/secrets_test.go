package sql_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

func addUser(t *testing.T, c *daemontest.Cluster, name string) *client.Client {
	admin, err := auth.Load(c.Admin())
	c.Must(err)
	leader, err := rpc.DialLeader(admin, time.Minute)
	c.Must(err)
	key, err := auth.NewKey()
	c.Must(err)
	resp, err := wire.NewClusterClient(leader).AddUser(t.Context(), &wire.AddUserRequest{Name: name, PublicKey: key.Public})
	c.Must(errors.Join(err, leader.Close()))
	cred, err := admin.As(resp.Certificate, key.PEM)
	c.Must(err)
	user, err := client.New(cred.Marshal())
	c.Must(err)
	t.Cleanup(func() { c.Must(user.Close()) })
	return user
}

func TestPlannerForgetsOneUserBeforeTheNext(t *testing.T) {
	c := daemontest.Start(t, 1, daemon.ServerConfig{})
	c.Must(c.Client.Exec(t.Context(), "COPY (SELECT 1 AS salary) TO '/private/layoffs.csv'", nil))
	c.Must(c.Client.Chmod(t.Context(), "/private", 0o700))
	firstRow(t, c, "FROM '/private/layoffs.csv'")

	// The planner works out a reader's path, and its error has the result.
	const ask = "FROM read_csv((SELECT '/none' || coalesce(string_agg(name || column_names::VARCHAR), '') FROM (SHOW ALL TABLES)))"
	for user, knows := range []struct {
		*client.Client
		all bool
	}{{c.Client, true}, {addUser(t, c, "web"), false}} {
		said := fmt.Sprint(knows.Exec(t.Context(), ask, nil))
		if !strings.Contains(said, "no file is at /none") || strings.Contains(said, "layoffs") != knows.all || strings.Contains(said, "salary") != knows.all {
			t.Errorf("user %d is told: %s", user, said)
		}
	}
}
