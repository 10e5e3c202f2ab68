package workspace_test

import (
	"errors"
	"fmt"
	"testing"

	"google.golang.org/grpc/metadata"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// try makes one try of a call that submits a job, as a client does that has lost any earlier reply.
func (s site) try(at *daemontest.Router, call, stages string, again bool) (string, error) {
	cred, err := auth.Load(at.Admin())
	s.Must(err)
	conn, err := rpc.DialLeader(cred, 0)
	s.Must(err)
	defer conn.Close() //nolint:errcheck // fails only if closed
	ctx := metadata.AppendToOutgoingContext(s.t.Context(), "fallow-call", call)
	if again {
		ctx = metadata.AppendToOutgoingContext(ctx, "fallow-doubt", "yes")
	}
	ref, err := wire.NewJobsClient(conn).Submit(ctx, &wire.SubmitRequest{File: "job.yaml", Spec: []byte("stages: [" + stages + "]")})
	return ref.GetId(), err
}

func TestSubmissionThatIsTriedAgainMakesOneJob(t *testing.T) {
	s, ctx := newLongSite(t), t.Context()
	s.put("/east/in", "x\n")
	s.Must(s.Subclusters["main"].StopNode("main-1"))
	s.awaitNodes(0, 1, 1)
	// The first would now be refused for its output. The others would go to west without east.
	jobs := []string{"{name: a, input: /east/in, run: cat, output: /west/out}", "{name: a, run: 'true'}", "{name: a, input: /in, run: cat}"}
	s.put("/in/empty", "")
	var ids []string
	for i, stages := range jobs {
		id, err := s.try(s.Router, fmt.Sprint("call-", i), stages, false)
		if s.Must(err); s.await(id) != "east" {
			t.Fatalf("%s has run as %s", stages, id)
		}
		ids = append(ids, id)
	}
	other := s.AddRouter()
	s.Router.Stop()
	same := func() {
		for i, stages := range jobs {
			var id string
			daemontest.Eventually(t, func() (err error) {
				id, err = s.try(other, fmt.Sprint("call-", i), stages, true)
				return err
			})
			if id != ids[i] {
				t.Errorf("%s is %s, and then %s", stages, ids[i], id)
			}
		}
	}
	same()
	s.Must(s.Subclusters["east"].StopServer())
	for i, stages := range jobs {
		if id, err := s.try(other, fmt.Sprint("call-", i), stages, true); !errors.Is(err, client.ErrUnavailable) {
			t.Errorf("with east down, %s is %q: %v", stages, id, err)
		}
	}
	s.Must(s.Subclusters["east"].StartServer(ctx))
	same()
}

func TestJobThatWaitsForTheTableCanBeCancelled(t *testing.T) {
	s, ctx := newLongSite(t), t.Context()
	s.put("/east/in", "x\n")
	reached, resume := s.pause("/cancelled", record.Operation_COPYING)
	id := s.submit("{name: a, input: /east/in, run: cat, output: /cancelled}")
	<-reached
	s.Must(s.Subclusters["main"].StopServer())
	resume()
	s.Must(s.Subclusters["east"].Client.Cancel(ctx, id))
	s.Must(s.Subclusters["main"].StartServer(ctx))
	s.absent("/cancelled")
	s.put("/cancelled", "not frozen")
}

func TestSlotThatWaitsHoldsUpNoOther(t *testing.T) {
	s, ctx := newLongSite(t), t.Context()
	s.put("/east/in", "more\n")
	s.put("/west/in", "w\n")
	for _, spec := range []string{"name: far\nstages: [{name: a, input: /*st/in, run: cat}]", "name: near\nstages: [{name: a, input: /east/in, run: cat}]"} {
		_, err := s.Client.Submit(ctx, "job.yaml", []byte("schedule: '@every 1s'\n"+spec))
		s.Must(err)
	}
	east := s.Subclusters["east"].Client
	advance := func(name string, slots int) {
		before, err := east.Schedule(ctx, name)
		s.Must(err)
		daemontest.Eventually(t, func() error {
			now, err := east.Schedule(ctx, name)
			if s.Must(err); now.Fired < before.Fired+slots || now.LastState != client.Succeeded {
				return fmt.Errorf("the schedule is at %+v", now)
			}
			return nil
		})
	}
	s.Must(s.Subclusters["west"].StopServer())
	advance("near", 4) // which would take minutes if each waited for the other
	s.Must(s.Subclusters["west"].StartServer(ctx))
	advance("far", 1)
}
