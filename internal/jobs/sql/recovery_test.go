package sql_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/jobs/sql/oracle"
	"github.com/fallow/fallow/internal/tenancy"
)

func TestLostOutputIsMadeAgainOnlyIfItWouldBeTheSame(t *testing.T) {
	c := daemontest.Start(t, 1, daemon.ServerConfig{})
	c.Must(c.Client.Exec(t.Context(), "COPY (SELECT i, md5(i::VARCHAR) s FROM range(100_000) t(i)) TO '/in.parquet' (ROW_GROUP_SIZE 4096)", nil))
	replicas := func() []string {
		paths, err := filepath.Glob(filepath.Join(c.NodeDir("*"), "blocks", "??", "*_*"))
		c.Must(err)
		return paths
	}
	input := replicas()
	// ask loses all that a query has stored while its last stage runs, and tries until that was in time.
	ask := func(query string) (answer oracle.Answer, failure error) {
		daemontest.Eventually(t, func() error {
			ctx, giveUp := context.WithTimeout(t.Context(), time.Minute)
			defer giveUp()
			var struck string
			answer, failure = oracle.Ask(ctx, c.Client, query, &client.QueryOptions{Settings: tpcSettings, Progress: func(job *client.Job) {
				if struck != "" || job.Stages[len(job.Stages)-1].Running == 0 {
					return
				}
				struck = job.ID
				c.Must(c.StopServer())
				for _, path := range replicas() {
					if !slices.Contains(input, path) {
						_ = os.Remove(path) // the node may be removing it too
					}
				}
				c.Must(c.StartServer(t.Context()))
			}})
			if job, err := c.Client.Job(t.Context(), struck); failure == nil && (err != nil || job.Stages[0].Failed == 0) {
				return errors.New("no scan ran again")
			}
			return nil
		})
		return answer, failure
	}
	const pause = "sleep_ms(300 * (median(s) > '')::INT)"

	answer, err := ask("SELECT count(*), sum(i), " + pause + " FROM '/in.parquet'")
	c.Must(err)
	if got := fmt.Sprint(*answer.Rows[0][0], " ", *answer.Rows[0][1]); got != "100000 4999950000" {
		t.Errorf("the count and the sum are %s", got)
	}

	// The median of the first draw must not meet the rows of a second.
	_, err = ask(`WITH r AS MATERIALIZED (SELECT s, random() x FROM '/in.parquet')
		SELECT count(*), ` + pause + ` FROM r WHERE x >= (SELECT median(x) FROM r WHERE s > '')`)
	if err == nil || !strings.Contains(err.Error(), "would come out otherwise") {
		t.Errorf("losing random rows gave %v", err)
	}
}

func TestIdleWorkerGivesTheTenantItsMemory(t *testing.T) {
	c := daemontest.Start(t, 1, daemon.ServerConfig{})
	firstRow(t, c, "SELECT 1")
	if len(offspring(t, "fallow-sql-worker")) == 0 {
		t.Fatal("no worker waits for another task")
	}
	c.SetUsage("n1", tenancy.Usage{Memory: 0.95})
	// By itself it would go after 30 s.
	deadline := time.Now().Add(20 * time.Second)
	daemontest.Eventually(t, func() error {
		if len(offspring(t, "fallow-sql-worker")) == 0 {
			return nil
		} else if time.Now().After(deadline) {
			t.Fatal("the worker has stayed")
		}
		return errors.New("the worker is still there")
	})
}
